!> When to stop. The best state is the one with the lowest peak so far. Peaks are rotation
!> invariant, and so are these rules.
module stopping
  use, intrinsic :: iso_fortran_env, only: int64, real64
  use planes, only: plane
  use searches, only: search
  implicit none
  private
  public :: stopper, go_on, at_threshold, at_niters, diverged, stalled

  integer, parameter :: go_on = 0, at_threshold = 1, at_niters = 2, diverged = 3, stalled = 4

  !> Diverged: the peak is this many times its lowest value.
  real(real64), parameter :: divergence = 2
  !> Stalled: this many cycles have not lowered the best peak by `progress` times the gain.
  integer, parameter :: patience = 100
  real(real64), parameter :: progress = 0.01_real64
  real(real64), parameter :: no_peak_yet = huge(1.0_real64)/4

  type :: stopper
    integer(int64) :: niters = 0
    real(real64) :: gain = 0
    !> The components in the model, and the cycles that found them.
    integer(int64) :: components = 0, cycles = 0
    integer(int64), private :: best_components = 0, best_cycles = 0
    real(real64), private :: best = no_peak_yet, milestone = no_peak_yet
    integer, private :: idle = 0
    !> How often a pixel that the edge guard has just uncovered may yet raise the peak.
    integer, private :: excuses = 50
  contains
    procedure :: begin_pass, check
  end type stopper

contains

  !> Forget the best peak, because what is searched has changed.
  pure subroutine begin_pass(rules)
    class(stopper), intent(inout) :: rules

    rules%best = no_peak_yet
    rules%milestone = no_peak_yet
    rules%idle = 0
  end subroutine begin_pass

  !> Why to stop, or go_on. After a divergence or a stall, the best state is back.
  integer function check(rules, finder, image) result(reason)
    class(stopper), intent(inout) :: rules
    type(search), intent(in) :: finder
    type(plane), intent(inout) :: image

    if (finder%uncovered .and. finder%peak > rules%best .and. rules%excuses > 0) then
      rules%excuses = rules%excuses - 1
      call rules%begin_pass()
    end if
    if (finder%peak <= finder%limit()) then
      reason = at_threshold
    else if (.not. finder%peak <= divergence*rules%best) then
      reason = diverged
    else if (rules%components >= rules%niters) then
      reason = at_niters
    else
      call note_progress(rules, finder%peak, image)
      reason = merge(stalled, go_on, rules%idle >= patience)
    end if
    if (reason /= diverged .and. reason /= stalled) return
    call image%roll_back()
    rules%components = rules%best_components
    rules%cycles = rules%best_cycles
  end function check

  subroutine note_progress(rules, peak, image)
    type(stopper), intent(inout) :: rules
    real(real64), intent(in) :: peak
    type(plane), intent(inout) :: image

    if (peak < rules%best) then
      rules%best = peak
      rules%best_components = rules%components
      rules%best_cycles = rules%cycles
      call image%checkpoint()
    end if
    rules%idle = rules%idle + 1
    if (peak < rules%milestone*(1 - progress*rules%gain)) then
      rules%milestone = peak
      rules%idle = 0
    end if
  end subroutine note_progress

end module stopping
