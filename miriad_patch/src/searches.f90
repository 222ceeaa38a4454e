!> What counts as significant: the threshold, the peak of |R| and the pixels above the clip.
!> All fluxes are in the plane's units.
module searches
  use, intrinsic :: iso_fortran_env, only: int64, real32, real64
  use component_lists, only: components
  use edge_guard, only: guard, make_guard
  use noise, only: least_sigma, make_meter, noise_meter
  use planes, only: plane
  implicit none
  private
  public :: search, begin_search

  type :: search
    !> The threshold is the larger of `cutoff` and `nsigma` times `sigma`.
    real(real64) :: cutoff = 0, nsigma = 0, sigma = least_sigma
    !> Whether sigma follows the residual from cycle to cycle.
    logical :: tracks_noise = .true.
    real(real64) :: peak = 0
    !> Whether the edge guard hid the peak's pixel in the cycle before.
    logical :: uncovered = .false.
    !> The pixels above the threshold that the edge guard hides, if it is at work.
    logical(1), allocatable :: hidden(:, :)
    !> |R|**2, and zero wherever a component may not go.
    real(real32), allocatable, private :: power(:, :), row_peaks(:)
    type(noise_meter), private :: meter
    type(guard), private :: edge
    logical(1), allocatable, private :: was_hidden(:, :)
  contains
    procedure :: limit, find_peak, renew_noise, clip
  end type search

contains

  !> Call this before an initial model is subtracted, while the map's own zeros can be seen.
  subroutine begin_search(image, new)
    type(plane), intent(in) :: image
    type(search), intent(out) :: new

    allocate (new%power(size(image%good, 1), size(image%good, 2)))
    allocate (new%row_peaks(size(image%good, 2)))
    call make_meter(image, new%meter)
    call make_guard(image%psf%beam, shape(image%good), new%edge)
    ! In a safe region there is nothing to hide, and the guard only steers the noise estimate.
    if (image%psf%beam%covers(image%psf%sources) .or. .not. allocated(new%edge%margin)) return
    allocate (new%hidden, new%was_hidden, mold=image%good)
    new%hidden = .false.
  end subroutine begin_search

  pure real(real64) function limit(finder)
    class(search), intent(in) :: finder

    limit = max(finder%cutoff, finder%nsigma*finder%sigma)
  end function limit

  subroutine renew_noise(finder, image)
    class(search), intent(inout) :: finder
    type(plane), intent(in) :: image

    if (allocated(finder%edge%margin)) then
      call finder%edge%renew(image, finder%meter, finder%tracks_noise, finder%sigma)
    else if (finder%tracks_noise) then
      finder%sigma = finder%meter%estimate(image, finder%meter%samples)
    end if
  end subroutine renew_noise

  subroutine find_peak(finder, image)
    class(search), intent(inout) :: finder
    type(plane), intent(in) :: image
    integer :: y

    if (allocated(finder%hidden) .or. (finder%nsigma > 0 .and. finder%tracks_noise)) then
      call finder%renew_noise(image)
    end if
    !$omp parallel do
    do y = 1, size(finder%power, 2)
      call measure_row(image%residual(:, y), image%allowed(:, y), finder%power(:, y))
      finder%row_peaks(y) = highest(finder%power(:, y))
    end do
    if (allocated(finder%hidden)) call hide_sidelobes(finder)
    finder%peak = sqrt(real(maxval(finder%row_peaks), real64))
  end subroutine find_peak

  pure subroutine measure_row(residual, allowed, power)
    complex(real32), contiguous, intent(in) :: residual(:)
    logical(1), contiguous, intent(in) :: allowed(:)
    real(real32), contiguous, intent(out) :: power(:)

    power = (real(residual)**2 + aimag(residual)**2)*merge(1, 0, allowed)
  end subroutine measure_row

  !> maxval, which the compiler does not vectorise.
  real(real32) function highest(power)
    real(real32), contiguous, intent(in) :: power(:)
    integer :: x

    highest = 0
    !$omp simd reduction(max:highest)
    do x = 1, size(power)
      highest = max(highest, power(x))
    end do
  end function highest

  subroutine hide_sidelobes(finder)
    type(search), intent(inout) :: finder
    real(real32) :: level
    integer :: y

    level = real(min(finder%limit(), 1e15_real64)**2, real32)
    !$omp parallel do
    do y = 1, size(finder%power, 2)
      finder%was_hidden(:, y) = finder%hidden(:, y)
      call hide_in_row(finder%power(:, y), finder%edge%margin(:, y), level, finder%hidden(:, y))
      finder%row_peaks(y) = highest(finder%power(:, y))
    end do
    y = maxloc(finder%row_peaks, 1)
    finder%uncovered = finder%was_hidden(maxloc(finder%power(:, y), 1), y)
  end subroutine hide_sidelobes

  !> Pass over the pixels that do not exceed the threshold by their margin. One that is below the
  !> threshold and has a small margin is left, so that the last cycles can take it as usual.
  pure subroutine hide_in_row(power, margin, level, hidden)
    real(real32), contiguous, intent(inout) :: power(:)
    real(real32), contiguous, intent(in) :: margin(:)
    real(real32), value :: level
    logical(1), contiguous, intent(out) :: hidden(:)

    hidden = power > level .and. power <= level + margin
    power = merge(0.0, power, (power > level .or. margin > level/4) .and. power <= level + margin)
  end subroutine hide_in_row

  !> M = R where |R| is at least `level` times the peak. With `taper`, that is multiplied by a
  !> ramp from 0 at the level to 1 at the peak.
  subroutine clip(finder, image, level, taper, list)
    class(search), intent(in) :: finder
    type(plane), intent(in) :: image
    real(real64), intent(in) :: level
    logical, intent(in) :: taper
    type(components), intent(inout) :: list
    integer, allocatable :: counts(:)
    real(real32) :: least
    real(real64) :: ramp
    integer(int64) :: i
    integer :: x, y

    least = min(max(real((level*finder%peak)**2, real32), tiny(least)), maxval(finder%row_peaks))
    allocate (counts(size(finder%row_peaks)), source=0)
    do y = 1, size(counts)
      if (finder%row_peaks(y) >= least) counts(y) = count(finder%power(:, y) >= least)
    end do
    call list%reserve(counts)
    do y = 1, size(counts)
      if (counts(y) == 0) cycle
      i = list%first(y)
      do x = 1, size(finder%power, 1)
        if (finder%power(x, y) < least) cycle
        ramp = 1
        if (taper) ramp = (sqrt(real(finder%power(x, y), real64))/finder%peak - level)/(1 - level)
        list%x(i) = x
        list%flux(i) = image%residual(x, y)*real(max(ramp, 0.0_real64), real32)
        i = i + 1
      end do
    end do
  end subroutine clip

end module searches
