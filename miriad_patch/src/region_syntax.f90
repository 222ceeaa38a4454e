!> One subcommand of MIRIAD's region keyword, such as box(1,1,20,20)(3,4), taken apart.
module region_syntax
  use, intrinsic :: iso_fortran_env, only: real64
  use messages, only: fatal
  use strings, only: abbreviates, excerpt, lower, parse_number
  implicit none
  private
  public :: region_command, parse_command, refuse

  type :: region_command
    character(:), allocatable :: text
    !> One of `names`.
    character(:), allocatable :: name
    !> Coordinates or percentages, and then no, one or two plane numbers.
    real(real64), allocatable :: numbers(:), planes(:)
    !> The image that mask() names.
    character(:), allocatable :: file
  end type region_command

  !> An abbreviation means the first that it fits, which is the one that MIRIAD takes.
  character(*), parameter :: names(*) = [character(10) :: 'percentage', 'polygon', 'boxes', &
    'quarter', 'images', 'mask', 'arcsec', 'abspixel', 'relcenter', 'relpixel']

contains

  subroutine parse_command(text, command)
    character(*), intent(in) :: text
    type(region_command), intent(out) :: command
    character(:), allocatable :: rest

    command%text = text
    allocate (command%numbers(0), command%planes(0))
    rest = trim(adjustl(text))
    call take_name(command, rest)
    select case (command%name)
    case ('mask')
      call take_file(command, rest)
    case ('boxes', 'polygon', 'percentage')
      call take_numbers(text, rest, command%numbers)
      if (len(rest) > 0) call take_numbers(text, rest, command%planes)
    case ('images', 'quarter')
      if (len(rest) > 0) call take_numbers(text, rest, command%planes)
    end select
    if (len(rest) > 0) call refuse(command%text, 'it should end before '//excerpt(rest))
    call check_counts(command)
  end subroutine parse_command

  subroutine refuse(text, reason)
    character(*), intent(in) :: text, reason

    call fatal('Bad region '//excerpt(text)//': '//reason//'.')
  end subroutine refuse

  subroutine take_name(command, rest)
    type(region_command), intent(inout) :: command
    character(:), allocatable, intent(inout) :: rest
    character(:), allocatable :: word
    integer :: i

    word = rest(:verify(lower(rest)//'(', 'abcdefghijklmnopqrstuvwxyz') - 1)
    rest = rest(len(word) + 1:)
    do i = 1, size(names)
      command%name = trim(names(i))
      if (abbreviates(word, command%name)) return
    end do
    call refuse(command%text, excerpt(word)//' is not supported. Use box, polygon, quarter,'// &
                ' percentage, images or mask, in abspix, relpix, relcenter or arcsec')
  end subroutine take_name

  subroutine take_file(command, rest)
    type(region_command), intent(inout) :: command
    character(:), allocatable, intent(inout) :: rest

    if (len(rest) < 3 .or. index(rest, '(') /= 1 .or. scan(rest, ')', .true.) < len(rest)) then
      call refuse(command%text, 'mask needs the name of an image in brackets')
    end if
    command%file = rest(2:len(rest) - 1)
    rest = ''
  end subroutine take_file

  subroutine take_numbers(text, rest, numbers)
    character(*), intent(in) :: text
    character(:), allocatable, intent(inout) :: rest
    real(real64), allocatable, intent(out) :: numbers(:)
    integer :: closing, first, last, i
    logical :: ok

    closing = index(rest, ')')
    if (index(rest, '(') /= 1 .or. closing == 0) call refuse(text, 'it needs numbers in brackets')
    allocate (numbers(1 + count([(rest(i:i) == ',', i=1, closing)])))
    first = 2
    do i = 1, size(numbers)
      last = first + scan(rest(first:), ',)') - 2
      call parse_number(rest(first:last), numbers(i), ok)
      if (.not. ok) call refuse(text, excerpt(rest(first:last))//' is not a number')
      first = last + 2
    end do
    rest = rest(closing + 1:)
  end subroutine take_numbers

  subroutine check_counts(command)
    type(region_command), intent(in) :: command
    integer :: n

    n = size(command%numbers)
    if (size(command%planes) > 2) then
      call refuse(command%text, 'planes are given as (first) or (first,last)')
    end if
    select case (command%name)
    case ('boxes')
      if (n /= 1 .and. n /= 4) call refuse(command%text, 'a box is (xmin,ymin,xmax,ymax)')
    case ('polygon')
      if (n < 6 .or. mod(n, 2) /= 0) then
        call refuse(command%text, 'a polygon needs three or more x,y pairs')
      end if
    case ('percentage')
      if (n > 2) then
        call refuse(command%text, 'percentage takes one number, or one for x and one for y')
      end if
    end select
  end subroutine check_counts

end module region_syntax
