!> What is said of a run, on the screen and in the history.
module reports
  use, intrinsic :: iso_fortran_env, only: real64
  use boxes, only: box
  use keywords, only: assignments
  use messages, only: say, task, version, warn
  use planes, only: plane
  use sdi, only: outcome
  use stopping, only: at_niters, at_threshold, diverged
  use strings, only: append, listed, str, string
  implicit none
  private
  public :: banner, start_history, report_clip, report_plane

  character(*), parameter :: banner = task//': Version '//version

contains

  subroutine start_history(bounds, history)
    type(box), intent(in) :: bounds
    type(string), allocatable, intent(out) :: history(:)
    character(8) :: date
    character(10) :: time
    character(5) :: zone
    integer :: i

    call date_and_time(date, time, zone)
    call append(history, 'Miriad '//banner)
    call append(history, 'Executed on: '//date(:4)//'-'//date(5:6)//'-'//date(7:)//'T'// &
                time(:2)//':'//time(3:4)//':'//time(5:6)//zone)
    call append(history, 'Command line inputs follow:')
    do i = 1, size(assignments)
      call append(history, '  '//assignments(i)%text)
    end do
    call append(history, 'Bounding region is Blc = ('//listed(bounds%blc, ',')//'), Trc = ('// &
                listed(bounds%trc, ',')//')')
  end subroutine start_history

  subroutine report_clip(clip, history)
    real(real64), intent(in) :: clip
    type(string), allocatable, intent(inout) :: history(:)
    character(6) :: level

    write (level, '(f6.3)') clip
    call say('Steer Clip Level:'//level)
    call append(history, 'Steer Clip Level = '//level)
  end subroutine report_clip

  subroutine report_plane(z, image, ending, history)
    integer, intent(in) :: z
    type(plane), intent(in) :: image
    type(outcome), intent(in) :: ending
    type(string), allocatable, intent(inout) :: history(:)
    character(:), allocatable :: reason, figures
    complex(real64) :: flux

    select case (ending%reason)
    case (at_threshold)
      reason = 'Clean cutoff limit reached'
    case (at_niters)
      reason = 'Maximum iterations performed'
    case default
      reason = 'The clean '//trim(merge('diverged', 'stalled ', ending%reason == diverged))
      call warn(reason//' in plane '//str(z)//', and its best state was kept.'// &
                ' Try a smaller region, a higher cutoff, a lower gain or a larger beam.')
    end select
    if (ending%hidden > 0) then
      call warn(str(ending%hidden)//' pixels above the cutoff in plane '//str(z)//' were passed'// &
                ' over: they could be sidelobes that the beam is too small to subtract.')
    end if
    figures = str(ending%components)//' components in '//str(ending%cycles)//' cycles; peak '// &
              str(ending%peak)//', cutoff '//str(ending%threshold)//', sigma '//str(ending%sigma)
    flux = sum(cmplx(image%model, kind=real64))*image%unit
    call say(' Total CLEANed qflux: '//str(real(flux)))
    call say(' Total CLEANed uflux: '//str(aimag(flux)))
    call say(' '//figures)
    call say(' Stopping -- '//reason)
    call append(history, 'Plane '//str(z)//': '//reason)
    call append(history, '  '//figures)
  end subroutine report_plane

end module reports
