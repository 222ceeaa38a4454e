!> Text of any length, and its conversion to and from numbers and C.
module strings
  use, intrinsic :: ieee_arithmetic, only: ieee_is_finite
  use, intrinsic :: iso_c_binding, only: c_null_char
  use, intrinsic :: iso_fortran_env, only: int64, real64
  implicit none
  private
  public :: string, append, str, listed, lower, to_c, from_c, parse_number, abbreviates, excerpt

  type :: string
    character(:), allocatable :: text
  end type string

  interface str
    module procedure from_integer, from_long, from_double
  end interface str

contains

  subroutine append(list, text)
    type(string), allocatable, intent(inout) :: list(:)
    character(*), intent(in) :: text
    type(string), allocatable :: longer(:)
    integer :: i

    if (.not. allocated(list)) allocate (list(0))
    allocate (longer(size(list) + 1))
    do i = 1, size(list)
      call move_alloc(list(i)%text, longer(i)%text)
    end do
    longer(size(longer))%text = text
    call move_alloc(longer, list)
  end subroutine append

  pure function from_integer(value) result(text)
    integer, intent(in) :: value
    character(:), allocatable :: text

    text = from_long(int(value, int64))
  end function from_integer

  pure function from_long(value) result(text)
    integer(int64), intent(in) :: value
    character(:), allocatable :: text
    character(20) :: buffer

    write (buffer, '(i0)') value
    text = trim(buffer)
  end function from_long

  pure function from_double(value) result(text)
    real(real64), intent(in) :: value
    character(:), allocatable :: text
    character(12) :: buffer

    write (buffer, '(es12.3)') value
    text = trim(adjustl(buffer))
  end function from_double

  pure function listed(values, separator) result(text)
    integer, intent(in) :: values(:)
    character(*), intent(in) :: separator
    character(:), allocatable :: text
    integer :: i

    text = str(values(1))
    do i = 2, size(values)
      text = text//separator//str(values(i))
    end do
  end function listed

  pure function lower(text)
    character(*), intent(in) :: text
    character(len(text)) :: lower
    integer :: i

    lower = text
    do i = 1, len(text)
      if (lge(text(i:i), 'A') .and. lle(text(i:i), 'Z')) lower(i:i) = achar(iachar(text(i:i)) + 32)
    end do
  end function lower

  pure function to_c(text)
    character(*), intent(in) :: text
    character(len(text) + 1) :: to_c

    to_c = text//c_null_char
  end function to_c

  pure function from_c(buffer) result(text)
    character(*), intent(in) :: buffer
    character(:), allocatable :: text

    text = trim(buffer(:index(buffer//c_null_char, c_null_char) - 1))
  end function from_c

  !> MIRIAD's minimum match.
  pure logical function abbreviates(word, name)
    character(*), intent(in) :: word, name

    abbreviates = len(word) > 0 .and. index(name, lower(word)) == 1
  end function abbreviates

  !> The user's text, quoted and short enough for a message.
  pure function excerpt(text)
    character(*), intent(in) :: text
    character(:), allocatable :: excerpt
    integer, parameter :: longest = 60

    excerpt = '"'//text//'"'
    if (len(text) > longest) excerpt = '"'//text(:longest)//'..."'
  end function excerpt

  !> Read a finite decimal number. Fortran's own reader would also take "1-2", "2*3" and "nan".
  subroutine parse_number(text, value, ok)
    character(*), intent(in) :: text
    real(real64), intent(out) :: value
    logical, intent(out) :: ok
    character(:), allocatable :: word
    integer :: i, status

    value = 0
    word = trim(adjustl(lower(text)))
    ok = verify(word, '0123456789+-.ed') == 0
    ok = ok .and. scan(word(:scan(word//'e', 'ed') - 1), '0123456789') > 0
    do i = 2, len(word)
      if (scan(word(i:i), '+-') > 0 .and. scan(word(i - 1:i - 1), 'ed') == 0) ok = .false.
    end do
    if (.not. ok) return
    read (word, *, iostat=status) value
    ok = status == 0 .and. ieee_is_finite(value)
  end subroutine parse_number

end module strings
