!> The command line's keyword=value pairs, kept and handed out by MIRIAD's key routines.
module keywords
  use, intrinsic :: iso_c_binding, only: c_size_t
  use, intrinsic :: iso_fortran_env, only: real64
  use keyword_files, only: expanded, text_of_file
  use messages, only: fatal, task, warn
  use mirlib, only: keya, keya_len, keyfin, keyinit, keyprsnt, keyput
  use strings, only: append, excerpt, from_c, lower, parse_number, string, to_c
  implicit none
  private
  public :: argument, open_keywords, close_keywords, has_more, next_word, next_number

  !> The assignments as the user gave them, for the history.
  type(string), allocatable, public, protected :: assignments(:)
  !> Room for the longest value.
  character(:), allocatable :: buffer

contains

  subroutine open_keywords()
    character(:), allocatable :: word
    integer :: i

    call keyinit(to_c(task))
    allocate (assignments(0))
    buffer = ' '
    i = 1
    do while (i <= command_argument_count())
      word = argument(i)
      if (word == '-f') then
        i = i + 1
        if (i > command_argument_count()) call fatal('-f needs the name of a keyword file.')
        call put_lines(text_of_file(argument(i)))
      else if (word == '-?' .or. word == '-h' .or. word == '--help') then
        call show_help()
      else if (index(word, '-') == 1) then
        call warn('The flag '//excerpt(word)//' is not understood.')
      else
        call put(word)
      end if
      i = i + 1
    end do
  end subroutine open_keywords

  !> Warns of every value that was not asked for.
  subroutine close_keywords()
    call keyfin()
  end subroutine close_keywords

  function argument(i)
    integer, intent(in) :: i
    character(:), allocatable :: argument
    integer :: length

    call get_command_argument(i, length=length)
    allocate (character(length) :: argument)
    if (length > 0) call get_command_argument(i, argument)
  end function argument

  subroutine show_help()
    integer :: status

    call execute_command_line('command -v mirhelp > /dev/null && exec mirhelp '//task// &
                              ' || echo "Usage: '//task//' map=Q,U beam=BEAM out=QMODEL,UMODEL'// &
                              ' [cutoff= niters= region= ...]"', cmdstat=status)
    stop
  end subroutine show_help

  subroutine put_lines(text)
    character(*), intent(in) :: text
    integer :: first, length

    first = 1
    do while (first <= len(text))
      length = index(text(first:), achar(10)) - 1
      if (length < 0) length = len(text) - first + 1
      call put(trim(adjustl(text(first:first + length - 1))))
      first = first + length + 1
    end do
  end subroutine put_lines

  !> As in MIRIAD's Fortran tasks, the first of two assignments to a keyword holds.
  subroutine put(assignment)
    character(*), intent(in) :: assignment
    character(*), parameter :: letters = 'abcdefghijklmnopqrstuvwxyz0123456789'
    integer, parameter :: longest = 8
    character(:), allocatable :: keyword, values, pair

    if (len_trim(assignment) == 0) return
    keyword = assignment(:verify(lower(assignment)//'=', letters) - 1)
    values = assignment(len(keyword) + 1:)
    if (len(keyword) == 0 .or. len(keyword) > longest .or. scan(values//' ', ' =') /= 1) then
      call warn(excerpt(assignment)//' is not of the form keyword=value, and is ignored.')
    else if (has_more(keyword)) then
      call warn('The keyword '//keyword//' is given again. Its first value holds.')
    else
      values = expanded(values(verify(values//'.', ' ='):))
      if (len(values) == 0) then
        call warn('The keyword '//keyword//' has no value.')
        return
      end if
      if (len(values) >= len(buffer)) buffer = values//' '
      pair = to_c(keyword//'='//values)
      call keyput(to_c(task), pair)
      call append(assignments, assignment)
    end if
  end subroutine put

  logical function has_more(keyword)
    character(*), intent(in) :: keyword

    has_more = keyprsnt(to_c(keyword)) /= 0
  end function has_more

  !> The keyword's next value, or no text if it has no more.
  function next_word(keyword) result(word)
    character(*), intent(in) :: keyword
    character(:), allocatable :: word

#ifdef HAVE_KEYA_LEN
    call keya_len(to_c(keyword), buffer, len(buffer, c_size_t), to_c(''))
#else
    call keya(to_c(keyword), buffer, to_c(''))
#endif
    word = from_c(buffer(:index(buffer, achar(0))))
  end function next_word

  !> The library's keyd_c is not used, because it reads "2mJy" as 2.
  real(real64) function next_number(keyword, default) result(number)
    character(*), intent(in) :: keyword
    real(real64), intent(in) :: default
    character(:), allocatable :: word
    logical :: ok

    number = default
    if (.not. has_more(keyword)) return
    word = next_word(keyword)
    call parse_number(word, number, ok)
    if (.not. ok) call fatal(keyword//' needs a plain number, not '//excerpt(word)//'.')
  end function next_number

end module keywords
