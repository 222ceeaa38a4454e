!> The task's keywords, with cclean's meanings and defaults.
module settings
  use, intrinsic :: iso_fortran_env, only: int64, real64
  use keywords, only: close_keywords, has_more, next_number, next_word, open_keywords
  use messages, only: fatal, warn
  use region_syntax, only: parse_command, region_command
  use strings, only: abbreviates, excerpt, lower, string
  implicit none
  private
  public :: clean_settings, task_settings, read_settings

  !> How a plane is cleaned.
  type :: clean_settings
    real(real64) :: gain = 0.1_real64
    !> 0 until the beam has set the default.
    real(real64) :: clip = 0
    logical :: taper = .false.
    !> The depth of the first pass and of the deep one, in Jy/beam and in sigma. 0 is none.
    real(real64) :: cutoff(2) = 0, nsigma(2) = 0
    !> The most components in a plane.
    integer(int64) :: niters = 250
  end type clean_settings

  type :: task_settings
    !> The names of Q and of U. `model` and `resid` may have none.
    type(string), allocatable :: map(:), model(:), out(:), resid(:)
    character(:), allocatable :: beam
    type(region_command), allocatable :: region(:)
    type(clean_settings) :: clean
  end type task_settings

  !> A ramp from the beam's default level, near 1, would be as abrupt as a step.
  real(real64), parameter :: tapered_clip = 0.6_real64

contains

  subroutine read_settings(chosen)
    type(task_settings), intent(out) :: chosen

    call open_keywords()
    call read_pair('map', .true., chosen%map)
    chosen%beam = next_word('beam')
    if (chosen%beam == '') call fatal('The dirty beam is missing. Give beam=NAME.')
    call read_pair('model', .false., chosen%model)
    call read_pair('out', .true., chosen%out)
    call read_pair('resid', .false., chosen%resid)
    call read_region(chosen%region)
    call read_mode()
    call read_options(chosen%clean)
    call read_step(chosen%clean)
    call read_niters(chosen%clean)
    call read_depths('cutoff', chosen%clean%cutoff)
    call read_depths('nsigma', chosen%clean%nsigma)
    call skip_clark_keywords()
    call close_keywords()
  end subroutine read_settings

  subroutine read_pair(keyword, required, names)
    character(*), intent(in) :: keyword
    logical, intent(in) :: required
    type(string), allocatable, intent(out) :: names(:)
    integer :: i

    allocate (names(merge(2, 0, has_more(keyword))))
    if (size(names) == 0 .and. required) call refuse()
    do i = 1, size(names)
      names(i)%text = next_word(keyword)
      if (names(i)%text == '') call refuse()
    end do
    if (has_more(keyword)) call refuse()

  contains

    subroutine refuse()
      call fatal(keyword//' needs two names, for Stokes Q and U: '//keyword//'=NAME.q,NAME.u')
    end subroutine refuse

  end subroutine read_pair

  subroutine read_region(commands)
    type(region_command), allocatable, intent(out) :: commands(:)
    type(region_command), allocatable :: more(:)
    integer :: n

    allocate (commands(4))
    n = 0
    do while (has_more('region'))
      if (n == size(commands)) then
        allocate (more(2*n))
        more(:n) = commands
        call move_alloc(more, commands)
      end if
      n = n + 1
      call parse_command(next_word('region'), commands(n))
    end do
    more = commands(:n)
    call move_alloc(more, commands)
  end subroutine read_region

  subroutine read_mode()
    character(:), allocatable :: mode

    mode = next_word('mode')
    if (mode == '' .or. abbreviates(mode, 'steer') .or. abbreviates(mode, 'any')) return
    call fatal('The mode '//excerpt(mode)//' is not available: this task has only steer'// &
               ' (or any). For hogbom and clark, use cclean.')
  end subroutine read_mode

  subroutine read_options(clean)
    type(clean_settings), intent(inout) :: clean
    character(:), allocatable :: option

    do while (has_more('options'))
      option = lower(next_word('options'))
      if (abbreviates(option, 'taper')) then
        clean%taper = .true.
      else if (abbreviates(option, 'asym') .or. abbreviates(option, 'pad')) then
        ! Both always hold: the convolution is linear, and assumes no symmetry.
      else
        call fatal('Unrecognised option '//excerpt(option)//'. Choose from asym, pad and taper.')
      end if
    end do
  end subroutine read_options

  subroutine read_step(clean)
    type(clean_settings), intent(inout) :: clean

    clean%gain = next_number('gain', clean%gain)
    if (clean%gain <= 0 .or. clean%gain > 1) call fatal('gain must be above 0 and at most 1.')
    clean%clip = next_number('clip', clean%clip)
    if (clean%clip < 0 .or. clean%clip > 1) call fatal('clip must be between 0 and 1.')
    if (.not. clean%taper) return
    if (clean%clip >= 1) call fatal('options=taper needs a clip below 1, where its ramp starts.')
    if (clean%clip <= 0) clean%clip = tapered_clip
  end subroutine read_step

  subroutine read_niters(clean)
    type(clean_settings), intent(inout) :: clean
    real(real64) :: number

    number = next_number('niters', real(clean%niters, real64))
    if (number < 0.5_real64) call fatal('niters must be positive.')
    clean%niters = nint(min(number, 1e18_real64), int64)
    ! cclean's second value asks for a report that often. Every cycle is reported anyway.
    number = next_number('niters', number)
  end subroutine read_niters

  subroutine read_depths(keyword, depths)
    character(*), intent(in) :: keyword
    real(real64), intent(inout) :: depths(2)

    depths(1) = next_number(keyword, depths(1))
    depths(2) = next_number(keyword, depths(2))
    if (any(depths < 0)) call fatal(keyword//' cannot be negative.')
    if (depths(1) > 0 .and. depths(2) > depths(1)) then
      call warn('The second '//keyword//' should be less than the first, and is ignored.')
      depths(2) = 0
    end if
  end subroutine read_depths

  !> cclean takes these without complaint, and they have no effect on its Steer mode.
  subroutine skip_clark_keywords()
    real(real64) :: ignored

    ignored = next_number('minpatch', 0.0_real64)
    ignored = next_number('phat', 0.0_real64)
    ignored = next_number('speed', 0.0_real64)
  end subroutine skip_clark_keywords

end module settings
