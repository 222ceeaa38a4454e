!> How many OpenMP threads there are, and how they wait.
module threads
  use, intrinsic :: iso_c_binding, only: c_loc, c_null_ptr, c_ptr, c_size_t
  use, intrinsic :: iso_fortran_env, only: real64
  use keywords, only: argument
  use omp_lib, only: omp_get_max_threads, omp_set_num_threads
  use posix, only: c_execv, c_readlink, c_setenv
  use strings, only: string, to_c
  implicit none
  private
  public :: limit_threads, shorten_waits

  !> Fewer pixels are not worth waking a thread for.
  real(real64), parameter :: pixels_per_thread = 2**15

contains

  subroutine limit_threads(n)
    integer, intent(in) :: n(2)
    real(real64) :: useful

    useful = product(real(n, real64))/pixels_per_thread
    call omp_set_num_threads(ceiling(min(real(omp_get_max_threads(), real64), useful)))
  end subroutine limit_threads

  !> By default a thread spins for milliseconds at each barrier, which on a busy machine makes two
  !> threads several times slower than one. OpenMP reads its policy only as the program loads, so
  !> the program sets it and starts again. Where that cannot be done, it just goes on.
  subroutine shorten_waits()
    type(string), allocatable, target :: arguments(:)
    type(c_ptr), allocatable :: pointers(:)
    character(4096) :: program
    integer :: length, status, i

    if (omp_get_max_threads() == 1) return
    if (is_set('OMP_WAIT_POLICY')) return
    if (is_set('GOMP_SPINCOUNT')) return
    length = int(c_readlink(to_c('/proc/self/exe'), program, len(program, c_size_t)))
    if (index(program(:max(length, 0)), 'csdiclean') == 0) return
    if (c_setenv(to_c('GOMP_SPINCOUNT'), to_c('2000'), 0) /= 0) return
    allocate (arguments(0:command_argument_count()), pointers(0:command_argument_count() + 1))
    pointers(:) = c_null_ptr
    do i = 0, command_argument_count()
      arguments(i)%text = to_c(argument(i))
      pointers(i) = c_loc(arguments(i)%text)
    end do
    status = c_execv(to_c(program(:length)), pointers)
  end subroutine shorten_waits

  logical function is_set(variable)
    character(*), intent(in) :: variable
    integer :: status

    call get_environment_variable(variable, status=status)
    is_set = status /= 1
  end function is_set

end module threads
