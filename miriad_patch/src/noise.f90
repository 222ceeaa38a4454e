!> A robust estimate of sigma, the noise of Q or U alone. It looks only at |R|, so a rotation in
!> the Q-U plane leaves it as it is.
module noise
  use, intrinsic :: iso_fortran_env, only: int64, real32, real64
  use component_lists, only: is_nonzero
  use planes, only: plane
  implicit none
  private
  public :: choose_samples, sampled_power, robust_sigma, median, least_sigma

  !> Below this, in the plane's units, a residual is rounding error.
  real(real64), parameter :: least_sigma = 4*epsilon(1.0_real32)
  !> With a few pixels per beam, this many give sigma to better than 1%.
  integer, parameter :: enough_samples = 2**15

contains

  !> (x, y) of evenly spread pixels of the dirty map that hold a measurement.
  subroutine choose_samples(image, samples)
    type(plane), intent(in) :: image
    integer, allocatable, intent(out) :: samples(:, :)
    logical(1), allocatable :: measured(:, :)
    integer :: step, n, x, y

    allocate (measured, mold=image%good)
    measured(:, :) = is_nonzero(image%residual)
    ! Some writers pad with zeros where they have no data. Mostly zeros is a noiseless model.
    if (20*count(measured, kind=int64) < count(image%good, kind=int64)) measured(:, :) = image%good
    step = max(1, int(sqrt(real(count(measured, kind=int64)/enough_samples, real64))))
    if (.not. any(measured(::step, ::step))) step = 1
    allocate (samples(2, count(measured(::step, ::step))))
    n = 0
    do y = 1, size(measured, 2), step
      do x = 1, size(measured, 1), step
        if (.not. measured(x, y)) cycle
        n = n + 1
        samples(:, n) = [x, y]
      end do
    end do
  end subroutine choose_samples

  pure function sampled_power(image, samples) result(power)
    type(plane), intent(in) :: image
    integer, intent(in) :: samples(:, :)
    real(real32) :: power(size(samples, 2))
    integer :: i

    do i = 1, size(power)
      associate (p => image%residual(samples(1, i), samples(2, i)))
        power(i) = real(p)**2 + aimag(p)**2
      end associate
    end do
  end function sampled_power

  !> For Gaussian noise, the median of |R|**2 is 2 ln(2) sigma**2.
  pure real(real64) function robust_sigma(power)
    real(real32), intent(in) :: power(:)

    robust_sigma = sqrt(median(power)/(2*log(2.0_real64)))
  end function robust_sigma

  !> Of values that are not negative; of an even number of them, the upper of the middle two.
  !> Such values sort as their bits do, so two histograms of 16 bits each find it in linear time.
  pure real(real32) function median(values)
    real(real32), intent(in) :: values(:)
    integer, allocatable :: histogram(:)
    integer :: rank, found, shift, bits, bin, i

    allocate (histogram(0:2**16 - 1))
    rank = size(values)/2 + 1
    found = 0
    do shift = 16, 0, -16
      histogram(:) = 0
      do i = 1, size(values)
        bits = shiftr(transfer(abs(values(i)), bits), shift)
        if (shiftr(bits, 16) /= found) cycle
        bin = iand(bits, 2**16 - 1)
        histogram(bin) = histogram(bin) + 1
      end do
      do bin = 0, ubound(histogram, 1) - 1
        if (histogram(bin) >= rank) exit
        rank = rank - histogram(bin)
      end do
      found = ior(shiftl(found, 16), bin)
    end do
    median = transfer(found, median)
  end function median

end module noise
