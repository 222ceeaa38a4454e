!> Whether a plane fits in the memory that this process may have.
module memory
  use, intrinsic :: iso_fortran_env, only: int8, int64, real64
  use messages, only: fatal
  use strings, only: listed, str
  implicit none
  private
  public :: check_memory

  !> Residual, model, best model, response, power, margin and five images of flags.
  real(real64), parameter :: bytes_per_pixel = 4*8 + 2*4 + 5
  real(real64), parameter :: mebibyte = 2**20, unlimited = 2.0_real64**62

contains

  !> Refuse at once a plane that cannot fit.
  subroutine check_memory(map, beam)
    integer, intent(in) :: map(2), beam(2)
    real(real64) :: pixels, padded(2), needed

    pixels = product(real(map, real64))
    padded = 1.05_real64*(map + min(map, beam/2))
    ! The beam is held twice while it is cut, and the FFTs keep its transform and the map's rows.
    needed = bytes_per_pixel*pixels + 4*product(real(beam, real64)) + &
             4*product(real(min(beam, 2*map), real64)) + padded(1)*(4*padded(2) + 8.0_real64*map(2))
    if (.not. fits(needed)) then
      call fatal('A map of '//listed(map, ' x ')//' pixels with a beam of '//listed(beam, ' x ')// &
                 ' needs '//str(ceiling(needed/mebibyte, int64))// &
                 ' MiB of memory, which is more than this process may have.')
    end if
  end subroutine check_memory

  !> Asking for the memory finds a ulimit. The other limits show only when the memory is used.
  logical function fits(bytes)
    real(real64), intent(in) :: bytes
    integer(int8), allocatable, volatile :: trial(:)
    real(real64) :: limits(2)
    integer :: status

    limits(1) = 1024*number_after('/proc/meminfo', 'MemTotal:')
    limits(2) = control_group_limit()
    fits = bytes < minval(limits)
    if (.not. fits) return
    allocate (trial(int(bytes, int64)), stat=status)
    fits = status == 0
  end function fits

  !> The tightest limit of this process's cgroup and its parents, as containers and Slurm set it.
  real(real64) function control_group_limit() result(limit)
    character(:), allocatable :: group

    limit = number_after('/sys/fs/cgroup/memory/memory.limit_in_bytes', '')
    group = text_after('/proc/self/cgroup', '0::')//'/'
    do while (len(group) > 0)
      limit = min(limit, number_after('/sys/fs/cgroup'//group//'memory.max', ''))
      group = group(:index(group(:len(group) - 1), '/', back=.true.))
    end do
  end function control_group_limit

  real(real64) function number_after(path, label) result(number)
    character(*), intent(in) :: path, label
    character(:), allocatable :: text
    integer :: status

    text = text_after(path, label)
    read (text, *, iostat=status) number
    if (status /= 0) number = unlimited
  end function number_after

  !> The rest of the first line of a system file that starts with `label`, if there is one.
  function text_after(path, label) result(text)
    character(*), intent(in) :: path, label
    character(:), allocatable :: text
    character(4096) :: line
    integer :: file, status

    text = ''
    open (newunit=file, file=path, action='read', status='old', iostat=status)
    if (status /= 0) return
    do
      read (file, '(a)', iostat=status) line
      if (status /= 0) exit
      if (line(:len(label)) /= label) cycle
      text = trim(line(len(label) + 1:))
      exit
    end do
    close (file)
  end function text_after

end module memory
