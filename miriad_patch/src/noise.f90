!> A robust estimate of sigma, the noise of Q or U alone. It looks only at moduli, so a rotation
!> in the Q-U plane leaves it as it is.
!>
!> Sigma comes from the median of |R|. Where emission or its sidelobes fill the field, that measures
!> them. They are smoother than noise, so the residual's Laplacian sets an upper limit.
module noise
  use, intrinsic :: iso_fortran_env, only: int64, real32, real64
  use beams, only: dirty_beam
  use component_lists, only: is_nonzero
  use medians, only: median
  use planes, only: plane
  implicit none
  private
  public :: noise_meter, make_meter, median_sigma, least_sigma

  type :: noise_meter
    !> Evenly spread pixels that hold a measurement, counted along the rows from 0.
    integer(int64), allocatable :: samples(:)
    !> The Laplacian's step in pixels, and the least that it can make of noise of sigma 1.
    integer, private :: lag = 1
    real(real64), private :: gain = 0
  contains
    procedure :: estimate
  end type noise_meter

  !> Below this, in the plane's units, a residual is rounding error.
  real(real64), parameter :: least_sigma = 4*epsilon(1.0_real32)
  !> With a few pixels per beam, this many give sigma to better than 1%.
  integer, parameter :: enough_samples = 2**15
  !> The beam widths from which the Laplacian's gain is found, and the allowance for its error.
  real(real64), parameter :: patch_beams = 3.5_real64, allowance = 1.1_real64

contains

  !> `image` must still hold the dirty map.
  subroutine make_meter(image, meter)
    type(plane), intent(in) :: image
    type(noise_meter), intent(out) :: meter

    call choose_samples(image, meter%samples)
    meter%lag = max(1, nint(image%psf%beam%lobe_width()/4))
    meter%gain = laplacian_gain(image%psf%beam, meter%lag)/allowance
  end subroutine make_meter

  subroutine choose_samples(image, samples)
    type(plane), intent(in) :: image
    integer(int64), allocatable, intent(out) :: samples(:)
    logical(1), allocatable :: measured(:, :)
    integer :: step, n, x, y

    allocate (measured, mold=image%good)
    measured(:, :) = is_nonzero(image%residual)
    ! Some writers pad with zeros where they have no data. Mostly zeros is a noiseless model.
    if (20*count(measured, kind=int64) < count(image%good, kind=int64)) measured(:, :) = image%good
    step = max(1, int(sqrt(real(count(measured, kind=int64)/enough_samples, real64))))
    if (.not. any(measured(::step, ::step))) step = 1
    allocate (samples(count(measured(::step, ::step))))
    n = 0
    do y = 1, size(measured, 2), step
      do x = 1, size(measured, 1), step
        if (.not. measured(x, y)) cycle
        n = n + 1
        samples(n) = (y - 1)*size(measured, 1, int64) + x - 1
      end do
    end do
  end subroutine choose_samples

  !> Noise is correlated as B with natural weighting, and as B convolved with B under a pure taper.
  !> Of the two, this takes the one that the Laplacian sees less of.
  pure real(real64) function laplacian_gain(beam, lag) result(gain)
    type(dirty_beam), intent(in) :: beam
    integer, intent(in) :: lag
    real(real64), allocatable :: patch(:, :), twice(:, :), window(:)
    integer :: half, low(2), high(2), i

    half = nint(patch_beams*beam%lobe_width()) + 2
    low = max(lbound(beam%pixels), -half)
    high = min(ubound(beam%pixels), half)
    allocate (patch(-half:half, -half:half), twice(-half:half, -half:half), source=0.0_real64)
    patch(low(1):high(1), low(2):high(2)) = beam%pixels(low(1):high(1), low(2):high(2))
    twice(:, :) = laplacian(laplacian(patch))
    allocate (window, source=[((1 + cos(acos(-1.0_real64)*i/(half + 1)))/2, i=-half, half)])
    patch(:, :) = patch*spread(window, 1, size(window))*spread(window, 2, size(window))
    gain = sqrt(max(min(twice(0, 0), sum(laplacian(patch)**2)/sum(patch**2)), 0.0_real64))

  contains

    pure function laplacian(a)
      real(real64), intent(in) :: a(:, :)
      real(real64) :: laplacian(size(a, 1), size(a, 2))

      laplacian = 4*a - cshift(a, lag, 1) - cshift(a, -lag, 1) - &
                  cshift(a, lag, 2) - cshift(a, -lag, 2)
    end function laplacian

  end function laplacian_gain

  !> Sigma at `pixels`, which are all the samples or some of them.
  pure real(real64) function estimate(meter, image, pixels) result(sigma)
    class(noise_meter), intent(in) :: meter
    type(plane), intent(in) :: image
    integer(int64), intent(in) :: pixels(:)
    integer(int64) :: row
    real(real64) :: rough

    sigma = median_sigma(image, pixels)
    row = size(image%residual, 1)
    associate (few => pixels(::1 + 4*size(pixels)/enough_samples), lag => meter%lag)
      rough = sigma_of(4*at(image, few) - at(image, few + lag) - at(image, few - lag) - &
                       at(image, few + lag*row) - at(image, few - lag*row))
    end associate
    if (meter%gain > 0) sigma = min(sigma, rough/meter%gain)
    sigma = max(sigma, least_sigma)
  end function estimate

  !> The plain estimate, which takes in whatever fills most of the `pixels`.
  pure real(real64) function median_sigma(image, pixels)
    type(plane), intent(in) :: image
    integer(int64), intent(in) :: pixels(:)

    median_sigma = sigma_of(at(image, pixels))
  end function median_sigma

  !> For Gaussian noise, the median of |R|**2 is 2 ln(2) sigma**2.
  pure real(real64) function sigma_of(values)
    complex(real32), intent(in) :: values(:)

    sigma_of = sqrt(median(real(values)**2 + aimag(values)**2)/(2*log(2.0_real64)))
  end function sigma_of

  !> The residual at pixels that are numbered as the samples are.
  pure function at(image, pixels) result(values)
    type(plane), intent(in) :: image
    integer(int64), intent(in) :: pixels(:)
    complex(real32) :: values(size(pixels))

    values = gather(image%residual, size(image%residual, kind=int64))

  contains

    pure function gather(flat, n)
      integer(int64), intent(in) :: n
      complex(real32), intent(in) :: flat(0:n - 1)
      complex(real32) :: gather(size(pixels))

      gather = flat(min(max(pixels, 0_int64), n - 1))
    end function gather

  end function at

end module noise
