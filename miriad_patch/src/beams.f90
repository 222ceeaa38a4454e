!> A dirty beam B, with B = 1 at its centre. It is zero beyond its edges.
module beams
  use, intrinsic :: iso_fortran_env, only: real32, real64
  use boxes, only: box, extent
  implicit none
  private
  public :: dirty_beam, make_beam

  type :: dirty_beam
    !> Indexed by offset from the peak, and cut to the offsets that the map has.
    real(real32), allocatable :: pixels(:, :)
    !> The pixels on the shorter side of the peak, before the cut.
    integer :: half_width(2) = 0
    !> The greatest |B| beside the peak.
    real(real64) :: runner_up = 0
  contains
    procedure :: covers, safe_region, default_clip, lobe_width
  end type dirty_beam

  !> Pixels this close count as equal.
  real(real32), parameter :: tie = 1e-6
  !> Pixels from the peak beyond which the main lobe is not followed.
  integer, parameter :: widest_lobe = 256

contains

  !> `image` needs a positive peak, and is used up. `n` is the map's size.
  subroutine make_beam(image, n, beam)
    real(real32), allocatable, intent(inout) :: image(:, :)
    integer, intent(in) :: n(2)
    type(dirty_beam), intent(out) :: beam
    integer :: centre(2), low(2), high(2)
    real(real32) :: peak

    centre = peak_position(image)
    peak = image(centre(1), centre(2))
    beam%half_width = min(centre - 1, shape(image) - centre)
    low = -min(centre - 1, n - 1)
    high = min(shape(image) - centre, n - 1)
    allocate (beam%pixels(low(1):high(1), low(2):high(2)))
    beam%pixels(:, :) = image(centre(1) + low(1):centre(1) + high(1), &
                              centre(2) + low(2):centre(2) + high(2))/peak
    ! The far wings of a Gaussian would fill the loops with slow subnormal numbers.
    where (abs(beam%pixels) < 1e-20) beam%pixels = 0
    image(centre(1), centre(2)) = 0
    beam%runner_up = maxval(abs(image))/peak
    deallocate (image)
  end subroutine make_beam

  !> A grating lobe can be as high as the peak, so of equals take the nearest to the middle.
  pure function peak_position(image) result(centre)
    real(real32), intent(in) :: image(:, :)
    integer :: centre(2), x, y
    real(real32) :: level
    real(real64) :: distance, nearest

    level = maxval(image)*(1 - tie)
    nearest = huge(nearest)
    centre = 1
    do y = 1, size(image, 2)
      do x = 1, size(image, 1)
        if (image(x, y) < level) cycle
        distance = sum(real([x, y] - (shape(image)/2 + 1), real64)**2)
        if (distance < nearest) centre = [x, y]
        nearest = min(nearest, distance)
      end do
    end do
  end function peak_position

  !> Whether it reaches from any pixel of `area` to any other.
  pure logical function covers(beam, area)
    class(dirty_beam), intent(in) :: beam
    type(box), intent(in) :: area
    integer :: n(3)

    n = extent(area)
    covers = all(beam%half_width >= n(:2) - 1)
  end function covers

  !> The largest central area that the beam covers, on the pixels where cclean puts it.
  pure type(box) function safe_region(beam, n) result(safe)
    class(dirty_beam), intent(in) :: beam
    integer, intent(in) :: n(3)

    safe = box(1, n)
    safe%blc(:2) = max(1, (n(:2) - beam%half_width - 1)/2)
    safe%trc(:2) = min(n(:2), safe%blc(:2) + beam%half_width)
  end function safe_region

  !> cclean's level, which takes only the top pixel of a point source.
  pure real(real64) function default_clip(beam)
    class(dirty_beam), intent(in) :: beam

    default_clip = min(0.2_real64 + 0.8_real64*beam%runner_up, 1.0_real64)
  end function default_clip

  !> The diameter of a disc with the area above half power that lies downhill from the peak.
  pure real(real64) function lobe_width(beam)
    class(dirty_beam), intent(in) :: beam
    logical(1), allocatable :: in_lobe(:, :)
    integer, allocatable :: queue(:, :)
    integer :: low(2), high(2), found, next, x, y

    low = max(lbound(beam%pixels), -widest_lobe)
    high = min(ubound(beam%pixels), widest_lobe)
    allocate (in_lobe(low(1):high(1), low(2):high(2)), queue(2, product(high - low + 1)))
    in_lobe = .false.
    in_lobe(0, 0) = .true.
    queue(:, 1) = 0
    found = 1
    next = 1
    do while (next <= found)
      associate (x0 => queue(1, next), y0 => queue(2, next))
        do y = max(y0 - 1, low(2)), min(y0 + 1, high(2))
          do x = max(x0 - 1, low(1)), min(x0 + 1, high(1))
            if (in_lobe(x, y) .or. beam%pixels(x, y) < 0.5) cycle
            if (beam%pixels(x, y) > beam%pixels(x0, y0) + tie) cycle
            in_lobe(x, y) = .true.
            found = found + 1
            queue(:, found) = [x, y]
          end do
        end do
      end associate
      next = next + 1
    end do
    lobe_width = sqrt(4/acos(-1.0_real64)*found)
  end function lobe_width

end module beams
