!> Complex Steer-Dewdney-Ito CLEAN (Pratley & Johnston-Hollitt 2016). Each cycle:
!>
!>     M = R where |R| >= clip max|R|, else 0
!>     D = M convolved with B
!>     eta = sum(R conj(D)) / sum(|D|**2), with |eta| at least 0.02
!>     C += gain eta M;  R -= gain eta D
module sdi
  use, intrinsic :: iso_fortran_env, only: int64, real32, real64
  use component_lists, only: components, is_nonzero
  use messages, only: say
  use planes, only: plane
  use searches, only: begin_search, search
  use settings, only: clean_settings
  use stopping, only: at_threshold, go_on, stopper
  use strings, only: str
  implicit none
  private
  public :: outcome, clean_plane

  !> Fluxes are in Jy/beam.
  type :: outcome
    integer :: reason
    integer(int64) :: components, cycles
    real(real64) :: peak, threshold, sigma
    !> The pixels above the threshold that the edge guard passed over.
    integer(int64) :: hidden = 0
  end type outcome

  real(real64), parameter :: least_damping = 0.02_real64

contains

  !> `image` comes with the dirty map as its residual.
  subroutine clean_plane(image, chosen, ending)
    type(plane), intent(inout) :: image
    type(clean_settings), intent(in) :: chosen
    type(outcome), intent(out) :: ending
    type(search) :: finder
    type(stopper) :: rules

    call begin_search(image, finder)
    call image%begin()
    rules%niters = chosen%niters
    rules%gain = chosen%gain
    call clean_pass(1)
    call finder%renew_noise(image)
    if (ending%reason == at_threshold .and. wants_deep_pass()) then
      call say(' Starting deep cleaning phase')
      image%allowed(:, :) = image%allowed .and. is_nonzero(image%model)
      ! What is left inside the mask is no longer noise alone.
      finder%tracks_noise = .false.
      call clean_pass(2)
    end if
    call finder%find_peak(image)
    ending = outcome(ending%reason, rules%components, rules%cycles, finder%peak*image%unit, &
                     finder%limit()*image%unit, finder%sigma*image%unit)
    if (allocated(finder%hidden)) ending%hidden = count(finder%hidden, kind=int64)

  contains

    subroutine clean_pass(pass)
      integer, intent(in) :: pass
      type(components) :: clipped

      finder%cutoff = chosen%cutoff(pass)/image%unit
      finder%nsigma = chosen%nsigma(pass)
      call rules%begin_pass()
      call finder%find_peak(image)
      do
        ending%reason = rules%check(finder, image)
        if (ending%reason /= go_on) exit
        call finder%clip(image, chosen%clip, chosen%taper, clipped)
        call image%respond_to(clipped)
        call image%move_to_model(clipped, cmplx(chosen%gain*damping(image), kind=real32))
        rules%components = rules%components + clipped%total()
        rules%cycles = rules%cycles + 1
        call finder%find_peak(image)
        call say(' Steer  Iterations: '//str(rules%components))
        call say(' P Residual: '//str(finder%peak*image%unit))
      end do
    end subroutine clean_pass

    pure logical function wants_deep_pass()
      real(real64) :: deep

      deep = max(chosen%cutoff(2)/image%unit, chosen%nsigma(2)*finder%sigma)
      wants_deep_pass = deep > 0 .and. deep < finder%limit() .and. any(is_nonzero(image%model))
    end function wants_deep_pass

  end subroutine clean_plane

  !> eta. Where the sum is zero and so has no phase, the floor is taken as real.
  complex(real64) function damping(image)
    type(plane), intent(in) :: image
    complex(real64) :: overlap
    real(real64) :: norm

    call image%correlate(overlap, norm)
    damping = least_damping
    if (abs(overlap) > 0 .and. norm > 0) then
      damping = max(least_damping, abs(overlap)/norm)*(overlap/abs(overlap))
    end if
  end function damping

end module sdi
