!> Keyword files (-f) and value files (@name), read by the rules of MIRIAD's Fortran tasks.
!> The C library's own reader keeps trailing comments and commas, and splits long lines.
module keyword_files
  use messages, only: fatal
  use files, only: bytes_of, most_bytes
  use strings, only: excerpt, str
  implicit none
  private
  public :: text_of_file, expanded

  character, parameter :: newline = achar(10)
  !> Only files that name each other go this deep.
  integer, parameter :: deepest_nesting = 8

contains

  !> A file's lines without their comments.
  function text_of_file(path) result(text)
    character(*), intent(in) :: path
    character(:), allocatable :: text

    text = bytes_of(path)
    if (index(text, achar(0)) > 0) call fatal(path//' is not a text file.')
    call blank_comments(text)
  end function text_of_file

  pure subroutine blank_comments(text)
    character(*), intent(inout) :: text
    character :: quote
    logical :: in_comment
    integer :: i

    quote = ' '
    in_comment = .false.
    do i = 1, len(text)
      if (text(i:i) == newline) then
        quote = ' '
        in_comment = .false.
      else
        call follow_quotes(text(i:i), quote)
        in_comment = in_comment .or. (text(i:i) == '#' .and. quote == ' ')
        if (in_comment .or. llt(text(i:i), ' ')) text(i:i) = ' '
      end if
    end do
  end subroutine blank_comments

  !> `quote` is the quotation mark now open, or a blank.
  pure subroutine follow_quotes(letter, quote)
    character, intent(in) :: letter
    character, intent(inout) :: quote

    if (quote /= ' ') then
      if (letter == quote) quote = ' '
    else if (letter == '"' .or. letter == "'") then
      quote = letter
    end if
  end subroutine follow_quotes

  !> A keyword's values with one comma between them, and each @name replaced by that file's.
  function expanded(text) result(values)
    character(*), intent(in) :: text
    character(:), allocatable :: values
    integer :: length, bytes_read

    values = ''
    length = 0
    bytes_read = 0
    call expand(text, 0)
    values = values(:length - 1)

  contains

    recursive subroutine expand(part, depth)
      character(*), intent(in) :: part
      integer, intent(in) :: depth
      character(:), allocatable :: field, content
      integer :: first, last

      first = 1
      do while (first <= len(part))
        last = end_of_field(part, first)
        field = unquoted(part(first:last))
        if (len(field) > 1 .and. index(field, '@') == 1) then
          if (depth == deepest_nesting) call fatal('The file '//field(2:)//' includes itself.')
          content = text_of_file(field(2:))
          ! Opening a file costs as much as reading a page of it, however short it is.
          bytes_read = bytes_read + max(len(content), 1024)
          if (bytes_read > most_bytes) then
            call fatal('The @ files of one keyword hold more than '//str(most_bytes)//' bytes.')
          end if
          call expand(content, depth + 1)
        else if (len(field) > 0) then
          call add(part(first:last)//',')
        end if
        first = last + 2
      end do
    end subroutine expand

    subroutine add(piece)
      character(*), intent(in) :: piece

      if (length + len(piece) > len(values)) values = values//repeat(' ', length + len(piece))
      values(length + 1:length + len(piece)) = piece
      length = length + len(piece)
    end subroutine add

  end function expanded

  !> A field ends before a comma or a blank that is outside all brackets and quotes.
  integer function end_of_field(text, first) result(last)
    character(*), intent(in) :: text
    integer, intent(in) :: first
    character :: quote, letter
    integer :: depth

    quote = ' '
    depth = 0
    do last = first, len(text)
      letter = text(last:last)
      call follow_quotes(letter, quote)
      if (quote /= ' ') cycle
      if (letter == '(') depth = depth + 1
      if (letter == ')') depth = depth - 1
      if (depth < 0 .or. (depth == 0 .and. (letter == ',' .or. lle(letter, ' ')))) exit
    end do
    if (depth /= 0 .or. quote /= ' ') then
      call fatal('Brackets or quotes do not match in '//excerpt(text(first:))//'.')
    end if
    last = last - 1
  end function end_of_field

  pure function unquoted(field)
    character(*), intent(in) :: field
    character(:), allocatable :: unquoted
    integer :: n

    n = len(field)
    unquoted = field
    if (n < 2) return
    if (scan(field(1:1), '"''') > 0 .and. field(n:n) == field(1:1)) unquoted = field(2:n - 1)
  end function unquoted

end module keyword_files
