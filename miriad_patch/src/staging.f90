!> Outputs are written in hidden directories beside their names, and moved there at the very end.
!> An error or a signal before then removes them, so a dataset is either whole or absent.
module staging
  use, intrinsic :: iso_c_binding
  use messages, only: fatal, task
  use files, only: exists, folder_of, is_directory, name_of, short_path
  use posix
  use strings, only: append, from_c, string, to_c
  implicit none
  private
  public :: check_outputs, stage, publish

  !> The names that the user gave, and what is to be moved to them.
  type(string), allocatable :: finals(:), drafts(:)
  !> C strings, made in advance because a signal handler cannot allocate.
  type(string), allocatable :: contents(:), directories(:)

  integer(c_int), parameter :: endings(*) = [sighup, sigint, sigpipe, sigterm, sigxcpu]

contains

  subroutine check_outputs(names)
    type(string), intent(in) :: names(:)
    integer :: i

    do i = 1, size(names)
      associate (name => names(i)%text)
        call check_absent(name)
        if (.not. is_directory(folder_of(name))) then
          call fatal('Cannot create '//name//': there is no directory '//folder_of(name)//'.')
        end if
      end associate
    end do
  end subroutine check_outputs

  subroutine check_absent(name)
    character(*), intent(in) :: name

    if (exists(folder_of(name)//name_of(name))) then
      call fatal('The output '//name//' already exists. Remove it, or choose another name.')
    end if
  end subroutine check_absent

  !> Returns where to create each of `names`. `items` is all that they may come to hold.
  function stage(names, items) result(places)
    type(string), intent(in) :: names(:), items(:)
    type(string), allocatable :: places(:)
    integer :: i, j

    finals = names
    allocate (drafts(0), contents(0), directories(0), places(0))
    if (c_atexit(c_funloc(discard)) /= 0) call fatal('Cannot arrange to clean up.')
    do i = 1, size(names)
      call append(places, new_draft(names(i)%text))
      do j = 1, size(items)
        call append(contents, to_c(drafts(i)%text//'/'//items(j)%text))
      end do
    end do
    call check_distinct()
    call catch_signals()
  end function stage

  function new_draft(name) result(place)
    character(*), intent(in) :: name
    character(:), allocatable :: place, folder

    folder = to_c(folder_of(name)//'.'//task//'-XXXXXX')
    if (.not. c_associated(c_mkdtemp(folder))) then
      call fatal('Cannot create '//name//': the directory '//folder_of(name)//' is not writable.')
    end if
    folder = from_c(folder)
    call append(drafts, folder//'/new')
    call append(directories, to_c(folder//'/new'))
    call append(directories, to_c(folder))
    place = short_path(folder)//'/new'
  end function new_draft

  !> Two paths lead to one directory if one's hidden directory can be seen through the other.
  subroutine check_distinct()
    integer :: i, j

    do i = 2, size(finals)
      do j = 1, i - 1
        if (name_of(finals(i)%text) /= name_of(finals(j)%text)) cycle
        if (exists(folder_of(finals(i)%text)//name_of(folder_of(drafts(j)%text)))) then
          call fatal('Two outputs have the name '//finals(i)%text//'. Each needs its own.')
        end if
      end do
    end do
  end subroutine check_distinct

  subroutine catch_signals()
    integer(c_intptr_t) :: before
    type(c_funptr) :: handler
    integer :: i

    handler = c_funloc(interrupted)
    do i = 1, size(endings)
      before = c_signal(endings(i), transfer(handler, before))
      ! nohup, and a job in the background, ignore some.
      if (before == ignore_signal) before = c_signal(endings(i), ignore_signal)
    end do
    ! A file past the size limit then fails as it does on a full disk.
    before = c_signal(sigxfsz, ignore_signal)
  end subroutine catch_signals

  !> Give all drafts their names, or none.
  subroutine publish()
    integer(c_intptr_t) :: before
    integer :: i, j, status

    do i = 1, size(endings)
      before = c_signal(endings(i), ignore_signal)
    end do
    call check_outputs(finals)
    do i = 1, size(finals)
      ! rename() cannot replace a dataset that has appeared since: it is not an empty directory.
      if (c_rename(to_c(drafts(i)%text), to_c(finals(i)%text)) == 0) cycle
      do j = 1, i - 1
        status = c_rename(to_c(finals(j)%text), to_c(drafts(j)%text))
      end do
      call fatal('Cannot create the output '//finals(i)%text//'.')
    end do
  end subroutine publish

  subroutine discard() bind(c, name='')
    integer :: i, status

    do i = 1, size(contents)
      status = c_unlink(contents(i)%text)
    end do
    do i = 1, size(directories)
      status = c_rmdir(directories(i)%text)
    end do
  end subroutine discard

  subroutine interrupted(number) bind(c, name='')
    integer(c_int), value :: number
    integer(c_intptr_t) :: ignored

    call discard()
    ignored = c_signal(number, default_action)
    ignored = c_raise(number)
  end subroutine interrupted

end module staging
