!> The few C library calls that Fortran has no word for.
module posix
  use, intrinsic :: iso_c_binding
  implicit none
  public

  !> These numbers are the same on Linux, macOS and the BSDs.
  integer(c_int), parameter :: sighup = 1, sigint = 2, sigpipe = 13, sigterm = 15, sigxcpu = 24
  integer(c_int), parameter :: sigxfsz = 25
  integer(c_intptr_t), parameter :: default_action = 0, ignore_signal = 1

  abstract interface
    integer(c_int) function takes_path(path) bind(c)
      import
      character(c_char), intent(in) :: path(*)
    end function takes_path
  end interface

  procedure(takes_path), bind(c, name='unlink') :: c_unlink
  procedure(takes_path), bind(c, name='rmdir') :: c_rmdir

  interface
    integer(c_int) function c_rename(old, new) bind(c, name='rename')
      import
      character(c_char), intent(in) :: old(*), new(*)
    end function c_rename

    integer(c_int) function c_access(path, mode) bind(c, name='access')
      import
      character(c_char), intent(in) :: path(*)
      integer(c_int), value :: mode
    end function c_access

    integer(c_intptr_t) function c_readlink(path, buffer, length) bind(c, name='readlink')
      import
      character(c_char), intent(in) :: path(*)
      character(c_char), intent(out) :: buffer(*)
      integer(c_size_t), value :: length
    end function c_readlink

    type(c_ptr) function c_mkdtemp(template) bind(c, name='mkdtemp')
      import
      character(c_char), intent(inout) :: template(*)
    end function c_mkdtemp

    type(c_ptr) function c_opendir(path) bind(c, name='opendir')
      import
      character(c_char), intent(in) :: path(*)
    end function c_opendir

    integer(c_int) function c_dirfd(directory) bind(c, name='dirfd')
      import
      type(c_ptr), value :: directory
    end function c_dirfd

    integer(c_int) function c_setenv(name, text, overwrite) bind(c, name='setenv')
      import
      character(c_char), intent(in) :: name(*), text(*)
      integer(c_int), value :: overwrite
    end function c_setenv

    integer(c_int) function c_execv(path, arguments) bind(c, name='execv')
      import
      character(c_char), intent(in) :: path(*)
      type(c_ptr), intent(in) :: arguments(*)
    end function c_execv

    integer(c_int) function c_atexit(handler) bind(c, name='atexit')
      import
      type(c_funptr), value :: handler
    end function c_atexit

    integer(c_intptr_t) function c_signal(number, handler) bind(c, name='signal')
      import
      integer(c_int), value :: number
      integer(c_intptr_t), value :: handler
    end function c_signal

    integer(c_int) function c_raise(number) bind(c, name='raise')
      import
      integer(c_int), value :: number
    end function c_raise
  end interface

end module posix
