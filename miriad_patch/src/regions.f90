!> The pixels that the region keyword selects: the same ones that it selects in cclean.
module regions
  use, intrinsic :: iso_c_binding, only: c_int
  use, intrinsic :: iso_fortran_env, only: real32, real64
  use boxes, only: bounds_of, box, hull, is_empty
  use datasets, only: dataset, open_dataset
  use messages, only: warn
  use mirlib, only: xyflgrd, xysetpl
  use polygons, only: fill_polygon, is_degenerate
  use region_syntax, only: refuse, region_command
  use sky_offsets, only: pixel_at_offset, reference_pixel
  use strings, only: excerpt, listed
  implicit none
  private
  public :: region, make_region

  !> A box, unless it has vertices or the name of a mask.
  type :: part
    type(box) :: bounds
    integer, allocatable :: vertices(:, :)
    character(:), allocatable :: mask
  end type part

  !> The union of its parts.
  type :: region
    type(box) :: bounds
    type(part), allocatable :: parts(:)
  contains
    procedure :: select => select_pixels
  end type region

contains

  !> `default` is the region if no shape is given, and the area of images().
  subroutine make_region(commands, map, default, area)
    type(region_command), intent(in) :: commands(:)
    type(dataset), intent(in) :: map
    type(box), intent(in) :: default
    type(region), intent(out) :: area
    type(part), allocatable :: parts(:)
    character(:), allocatable :: unit
    integer :: i, n

    allocate (parts(size(commands) + 1))
    parts(1)%bounds = default
    unit = 'abspixel'
    n = 0
    do i = 1, size(commands)
      select case (commands(i)%name)
      case ('abspixel', 'relpixel', 'relcenter', 'arcsec')
        unit = commands(i)%name
      case default
        n = n + 1
        call make_part(commands(i), unit, map, default, parts(n))
      end select
    end do
    area%parts = parts(:max(n, 1))
    do i = 1, size(area%parts)
      area%bounds = hull(area%bounds, area%parts(i)%bounds)
    end do
  end subroutine make_region

  subroutine make_part(command, unit, map, default, new)
    type(region_command), intent(in) :: command
    character(*), intent(in) :: unit
    type(dataset), intent(in) :: map
    type(box), intent(in) :: default
    type(part), intent(out) :: new

    new%bounds = default
    select case (command%name)
    case ('boxes')
      call set_corners(command, unit, map, new%bounds)
    case ('polygon')
      new%vertices = to_pixels(command%numbers, unit, map)
      new%bounds%blc(:2) = minval(new%vertices, 2)
      new%bounds%trc(:2) = maxval(new%vertices, 2)
    case ('quarter')
      new%bounds%blc(:2) = map%n(:2)/4 + 1
      new%bounds%trc(:2) = max(1, map%n(:2)/4 + map%n(:2)/2)
    case ('percentage')
      call set_percentage(command, map%n(:2), new%bounds)
    case ('mask')
      new%mask = command%file
      new%bounds = mask_bounds(command, map)
    end select
    if (size(command%planes) > 0) then
      call set_range(rounded(command%planes), 3, new%bounds)
    end if
    if (is_empty(new%bounds)) call refuse(command%text, 'it selects no pixel')
    if (any(new%bounds%blc < 1) .or. any(new%bounds%trc > map%n)) then
      call refuse(command%text, 'it extends beyond the image, which is '//listed(map%n, ' x '))
    end if
    if (allocated(new%vertices)) then
      if (is_degenerate(new%vertices)) call refuse(command%text, 'its vertices lie on one line')
    end if
  end subroutine make_part

  subroutine set_corners(command, unit, map, bounds)
    type(region_command), intent(in) :: command
    character(*), intent(in) :: unit
    type(dataset), intent(in) :: map
    type(box), intent(inout) :: bounds
    integer :: corners(2, 2), axis

    if (size(command%numbers) == 4) then
      corners = to_pixels(command%numbers, unit, map)
    else
      if (unit == 'abspixel') then
        call refuse(command%text, 'a half-width needs relpix, relcenter or arcsec')
      end if
      corners = to_pixels([-1, -1, 1, 1]*command%numbers(1), unit, map)
    end if
    do axis = 1, 2
      call set_range(corners(axis, :), axis, bounds)
    end do
    if (any(corners == 0) .and. all(corners >= 0)) then
      call warn('Pixels count from 1. In the region '//excerpt(command%text)// &
                ', pixel 0 stands for the edge of the default region, as in cclean.')
    end if
  end subroutine set_corners

  !> To MIRIAD, 0 means that the default stays.
  pure subroutine set_range(ends, axis, bounds)
    integer, intent(in) :: ends(:), axis
    type(box), intent(inout) :: bounds

    if (minval(ends) /= 0) bounds%blc(axis) = minval(ends)
    if (maxval(ends) /= 0) bounds%trc(axis) = maxval(ends)
  end subroutine set_range

  !> Whole percentages and single precision, so that each edge falls where MIRIAD's does.
  subroutine set_percentage(command, n, bounds)
    type(region_command), intent(in) :: command
    integer, intent(in) :: n(2)
    type(box), intent(inout) :: bounds
    real(real32), volatile :: fraction(2)

    fraction = real(rounded(command%numbers([1, size(command%numbers)])), real32)/100
    if (any(fraction < 0 .or. fraction > 1)) then
      call refuse(command%text, 'a percentage is from 1 to 100')
    end if
    bounds%blc(:2) = int(real(n, real32)*(1 - fraction)/2 + 1)
    bounds%trc(:2) = max(1, int(real(n, real32)*(1 + fraction)/2))
  end subroutine set_percentage

  !> x,y pairs as absolute pixels.
  function to_pixels(numbers, unit, map) result(pixels)
    real(real64), intent(in) :: numbers(:)
    character(*), intent(in) :: unit
    type(dataset), intent(in) :: map
    integer :: pixels(2, size(numbers)/2), i

    do i = 1, size(pixels, 2)
      associate (point => numbers(2*i - 1:2*i))
        select case (unit)
        case ('abspixel')
          pixels(:, i) = rounded(point)
        case ('relcenter')
          pixels(:, i) = rounded(point) + map%n(:2)/2 + 1
        case ('relpixel')
          pixels(:, i) = rounded(point + reference_pixel(map))
        case ('arcsec')
          pixels(:, i) = rounded(pixel_at_offset(map, point))
        end select
      end associate
    end do
  end function to_pixels

  !> What no integer can hold, NaN included, becomes a pixel outside any image.
  elemental integer function rounded(number)
    real(real64), intent(in) :: number
    integer, parameter :: far = 2**30

    rounded = far
    if (abs(number) < far) rounded = nint(number)
  end function rounded

  type(box) function mask_bounds(command, map) result(bounds)
    type(region_command), intent(in) :: command
    type(dataset), intent(in) :: map
    type(dataset) :: mask
    integer :: plane, row

    call open_dataset(command%file, mask)
    if (.not. mask%has_mask) then
      call refuse(command%text, 'that image has no mask. Make one with maths or immask')
    end if
    if (any(mask%n /= map%n)) then
      call warn('The mask '//mask%name//' is '//listed(mask%n, ' x ')//' and the map is '// &
                listed(map%n, ' x ')//'. They are matched by pixel number, as in cclean.')
    end if
    bounds = box()
    do plane = 1, mask%n(3)
      do row = 1, mask%n(2)
        bounds = hull(bounds, bounds_of(unflagged(mask, plane, row), row, plane))
      end do
    end do
    call mask%close()
  end function mask_bounds

  function unflagged(mask, plane, row)
    type(dataset), intent(in) :: mask
    integer, intent(in) :: plane, row
    logical, allocatable :: unflagged(:)
    integer(c_int), allocatable :: flags(:)

    allocate (flags(mask%n(1)))
    call xysetpl(mask%handle, 1, [plane])
    call xyflgrd(mask%handle, row, flags)
    unflagged = flags /= 0
  end function unflagged

  subroutine select_pixels(area, plane, selected)
    class(region), intent(in) :: area
    integer, intent(in) :: plane
    logical(1), intent(out) :: selected(:, :)
    integer :: i

    selected = .false.
    do i = 1, size(area%parts)
      associate (piece => area%parts(i), blc => area%parts(i)%bounds%blc, &
                 trc => area%parts(i)%bounds%trc)
        if (plane < blc(3) .or. plane > trc(3)) cycle
        if (allocated(piece%vertices)) then
          call fill_polygon(piece%vertices, selected)
        else if (allocated(piece%mask)) then
          call add_mask(piece, plane, selected)
        else
          selected(blc(1):trc(1), blc(2):trc(2)) = .true.
        end if
      end associate
    end do
  end subroutine select_pixels

  !> The mask is opened each time, because the library can keep only a few images open.
  subroutine add_mask(piece, plane, selected)
    type(part), intent(in) :: piece
    integer, intent(in) :: plane
    logical(1), intent(inout) :: selected(:, :)
    type(dataset) :: mask
    logical, allocatable :: good(:)
    integer :: row, last

    call open_dataset(piece%mask, mask)
    last = piece%bounds%trc(1)
    do row = piece%bounds%blc(2), piece%bounds%trc(2)
      good = unflagged(mask, plane, row)
      where (good(:last)) selected(:last, row) = .true.
    end do
    call mask%close()
  end subroutine add_mask

end module regions
