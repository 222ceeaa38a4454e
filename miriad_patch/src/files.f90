!> Files and their names, with a way round the short buffers that MIRIAD's library keeps names in.
module files
  use, intrinsic :: iso_c_binding, only: c_associated, c_char, c_int, c_int64_t, c_ptr, c_size_t
  use messages, only: fatal
  use mirlib, only: byte_type, haccess, hdaccess, hio, hsize, no_dataset
  use posix, only: c_access, c_dirfd, c_opendir, c_readlink
  use strings, only: excerpt, str, to_c
  implicit none
  private
  public :: exists, is_directory, folder_of, name_of, short_path, bytes_of, most_bytes

  !> Only a wrong file is longer than this.
  integer, parameter :: most_bytes = 2**24
  !> The library has 128 bytes for a dataset's name and an item's, and does not check.
  integer, parameter :: longest_safe = 100

contains

  !> True also for a link to nothing.
  logical function exists(path)
    character(*), intent(in) :: path
    character(c_char) :: ignored(1)

    exists = c_access(to_c(path), 0) == 0
    if (.not. exists) exists = c_readlink(to_c(path), ignored, 1_c_size_t) >= 0
  end function exists

  logical function is_directory(path)
    character(*), intent(in) :: path

    is_directory = c_access(to_c(path//'/.'), 0) == 0
  end function is_directory

  !> All up to and with the slash before the last name.
  pure function folder_of(path) result(folder)
    character(*), intent(in) :: path
    character(:), allocatable :: folder

    folder = path(:index(path(:verify(path, '/', back=.true.)), '/', back=.true.))
    if (len(folder) == 0) folder = './'
  end function folder_of

  pure function name_of(path) result(name)
    character(*), intent(in) :: path
    character(:), allocatable :: name

    name = path(:verify(path, '/', back=.true.))
    name = name(index(name, '/', back=.true.) + 1:)
  end function name_of

  !> A name for an existing file or directory that the library can hold.
  function short_path(path) result(short)
    character(*), intent(in) :: path
    character(:), allocatable :: short

    if (len(path) <= longest_safe) then
      short = path
    else if (is_directory(path)) then
      short = by_descriptor(path)
    else
      short = by_descriptor(folder_of(path))//'/'//name_of(path)
    end if
    if (len(short) <= longest_safe) then
      if (exists(short)) return
    end if
    call fatal('The name '//path//' is too long for MIRIAD. Use a shorter one, or a link.')
  end function short_path

  !> Linux's name for an open directory, which is left open.
  function by_descriptor(path) result(alias)
    character(*), intent(in) :: path
    character(:), allocatable :: alias
    type(c_ptr) :: directory

    directory = c_opendir(to_c(path))
    if (.not. c_associated(directory)) call fatal('Cannot open the directory '//path//'.')
    alias = '/proc/self/fd/'//str(c_dirfd(directory))
  end function by_descriptor

  function bytes_of(path) result(text)
    character(*), intent(in) :: path
    character(:), allocatable :: text
    integer(c_int) :: item, status

    if (.not. exists(path)) call fatal('The file '//excerpt(path)//' does not exist.')
    if (is_directory(path)) call fatal(path//' is a directory, where a file is needed.')
    call haccess(no_dataset, item, to_c(short_path(path)), to_c('read'), status)
    if (status /= 0) call fatal('Cannot open the file '//path//'.')
    if (hsize(item) < 0) call fatal(path//' is a pipe, where an ordinary file is needed.')
    if (hsize(item) > most_bytes) then
      call fatal(path//' is too large to be a header or a file of keywords.')
    end if
    allocate (character(hsize(item)) :: text)
    if (len(text) > 0) call hio(item, 0, byte_type, text, 0_c_int64_t, len(text, c_size_t), status)
    if (status /= 0) call fatal('Cannot read the file '//path//'.')
    call hdaccess(item, status)
  end function bytes_of

end module files
