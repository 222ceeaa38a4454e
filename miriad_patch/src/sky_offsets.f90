!> From MIRIAD's offset world coordinates to pixels. The C library has no coordinate routines.
!> The projections are those of Calabretta & Greisen 2002, A&A 395, 1077.
module sky_offsets
  use, intrinsic :: iso_fortran_env, only: real64
  use datasets, only: dataset
  use messages, only: fatal
  use strings, only: str
  implicit none
  private
  public :: reference_pixel, pixel_at_offset

  real(real64), parameter :: pi = acos(-1.0_real64), arcsecond = pi/180/3600, zero = 0

contains

  function reference_pixel(image) result(pixel)
    type(dataset), intent(in) :: image
    real(real64) :: pixel(2)
    integer :: axis

    do axis = 1, 2
      pixel(axis) = image%number('crpix'//str(axis), real(image%n(axis)/2 + 1, real64))
    end do
  end function reference_pixel

  !> The offsets are (longitude - its reference) cos(reference latitude) and latitude - its
  !> reference, in the order of the image's axes. A point off the projection gives a huge pixel.
  function pixel_at_offset(image, arcseconds) result(pixel)
    type(dataset), intent(in) :: image
    real(real64), intent(in) :: arcseconds(2)
    real(real64) :: pixel(2), offset(2), plane(2), cell(2), latitude, angle
    integer :: axes(2)

    axes = celestial_axes(image)
    latitude = image%number('crval'//str(axes(2)), zero)
    offset = arcseconds(axes)*arcsecond
    plane = projected(image, offset(1)/cos(latitude), latitude + offset(2), latitude)
    angle = image%number('llrot', zero)
    plane = [plane(1)*cos(angle) + plane(2)*sin(angle), plane(2)*cos(angle) - plane(1)*sin(angle)]
    cell = [image%number('cdelt1', zero), image%number('cdelt2', zero)]
    pixel = reference_pixel(image) + plane(axes)/cell
  end function pixel_at_offset

  !> The axes of longitude and of latitude.
  function celestial_axes(image) result(axes)
    type(dataset), intent(in) :: image
    integer :: axes(2)
    character(4) :: first, second

    first = image%text('ctype1')
    second = image%text('ctype2')
    axes = [1, 2]
    if (is_pair(first, second)) return
    axes = [2, 1]
    if (is_pair(second, first)) return
    call refuse(image, 'first two axes are not on the sky')

  contains

    pure logical function is_pair(longitude, latitude)
      character(4), intent(in) :: longitude, latitude

      is_pair = (longitude(:2) == 'RA' .and. latitude(:3) == 'DEC') .or. &
                (longitude(2:) == 'LON' .and. latitude(2:) == 'LAT')
    end function is_pair

  end function celestial_axes

  !> Radians east and north in the plane of the image.
  function projected(image, longitude, latitude, latitude0) result(plane)
    type(dataset), intent(in) :: image
    !> `longitude` is counted from the reference.
    real(real64), intent(in) :: longitude, latitude, latitude0
    real(real64) :: plane(2), lm(2), n
    character(8) :: axis_type

    axis_type = image%text('ctype1')
    lm(1) = cos(latitude)*sin(longitude)
    lm(2) = sin(latitude)*cos(latitude0) - cos(latitude)*sin(latitude0)*cos(longitude)
    n = sin(latitude)*sin(latitude0) + cos(latitude)*cos(latitude0)*cos(longitude)
    plane = 1e30_real64
    select case (axis_type(6:))
    case ('')
      plane = [longitude, latitude - latitude0]
    case ('GLS')
      plane = [longitude*cos(latitude), latitude - latitude0]
    case ('CAR')
      plane = [atan2(lm(1), n), asin(lm(2))]
    case ('SFL')
      plane = [atan2(lm(1), n)*sqrt(1 - lm(2)**2), asin(lm(2))]
    case ('SIN')
      if (n > 0) plane = lm + (1 - n)*[image%number('pv1', zero), image%number('pv2', zero)]
    case ('NCP')
      if (n > 0) plane = lm + (1 - n)*[zero, 1/tan(latitude0)]
    case ('TAN')
      if (n > 0) plane = lm/n
    case ('STG')
      plane = lm*2/(1 + n)
    case ('ZEA')
      plane = lm*sqrt(2/(1 + n))
    case ('ARC')
      plane = lm*atan2(norm2(lm), n)/max(norm2(lm), tiny(n))
    case default
      call refuse(image, 'projection is '//axis_type(6:))
    end select
    call check_north_is_up(image, axis_type(6:), latitude0)
  end function projected

  !> The formulae above hold only for the default native pole and reference point.
  subroutine check_north_is_up(image, projection, latitude0)
    type(dataset), intent(in) :: image
    character(*), intent(in) :: projection
    real(real64), intent(in) :: latitude0
    real(real64) :: theta0, lonpole, differences(3)

    select case (projection)
    case ('', 'GLS')
      return
    case ('CAR', 'SFL')
      theta0 = 0
    case default
      theta0 = 90
    end select
    lonpole = 180
    if (theta0 < 1 .and. latitude0 >= 0) lonpole = 0
    differences(1) = image%number('phi0', zero)
    differences(2) = image%number('theta0', theta0) - theta0
    differences(3) = abs(image%number('lonpole', merge(zero, lonpole, latitude0 >= pi/2))) - lonpole
    if (any(abs(differences) > 1e-6_real64)) call refuse(image, 'projection is oblique')
  end subroutine check_north_is_up

  subroutine refuse(image, reason)
    type(dataset), intent(in) :: image
    character(*), intent(in) :: reason

    call fatal('A region in arcsec is not supported for '//image%name//', whose '//reason// &
               '. Give it in pixels.')
  end subroutine refuse

end module sky_offsets
