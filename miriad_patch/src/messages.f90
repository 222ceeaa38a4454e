!> What the user reads: progress on standard output, and MIRIAD's warnings and fatal errors.
module messages
  use, intrinsic :: iso_fortran_env, only: output_unit
  use mirlib, only: bug
  use strings, only: to_c
  implicit none
  private
  public :: task, version, say, warn, fatal

  character(*), parameter :: task = 'csdiclean'
  !> polclean's version.
  character(*), parameter :: version = '0.3.0'

contains

  subroutine say(line)
    character(*), intent(in) :: line
    integer :: status

    write (output_unit, '(a)', iostat=status) line
    flush (output_unit, iostat=status)
  end subroutine say

  subroutine warn(message)
    character(*), intent(in) :: message

    call bug('w', to_c(message))
  end subroutine warn

  !> Ends the program with status 1.
  subroutine fatal(message)
    character(*), intent(in) :: message

    call bug('f', to_c(message))
    error stop 1
  end subroutine fatal

end module messages
