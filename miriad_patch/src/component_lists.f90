!> Clean components, Q + iU, listed row by row.
module component_lists
  use, intrinsic :: iso_fortran_env, only: int64, real32
  implicit none
  private
  public :: components, components_of, is_nonzero

  !> Row y holds the components first(y) to first(y + 1) - 1.
  type :: components
    integer(int64), allocatable :: first(:)
    integer, allocatable :: x(:)
    complex(real32), allocatable :: flux(:)
  contains
    procedure :: reserve, total
  end type components

contains

  !> Make room for counts(y) components in row y. The memory is kept from one cycle to the next.
  pure subroutine reserve(list, counts)
    class(components), intent(inout) :: list
    integer, intent(in) :: counts(:)
    integer :: y

    if (.not. allocated(list%first)) then
      allocate (list%first(size(counts) + 1), list%x(0), list%flux(0))
    end if
    list%first(1) = 1
    do y = 1, size(counts)
      list%first(y + 1) = list%first(y) + counts(y)
    end do
    if (list%total() <= size(list%x, kind=int64)) return
    deallocate (list%x, list%flux)
    allocate (list%x(list%total()), list%flux(list%total()))
  end subroutine reserve

  pure integer(int64) function total(list)
    class(components), intent(in) :: list

    total = list%first(size(list%first)) - 1
  end function total

  pure subroutine components_of(model, list)
    complex(real32), intent(in) :: model(:, :)
    type(components), intent(out) :: list
    integer(int64) :: i
    integer :: x, y

    call list%reserve([(count(is_nonzero(model(:, y))), y=1, size(model, 2))])
    do y = 1, size(model, 2)
      i = list%first(y)
      do x = 1, size(model, 1)
        if (i == list%first(y + 1)) exit
        if (.not. is_nonzero(model(x, y))) cycle
        list%x(i) = x
        list%flux(i) = model(x, y)
        i = i + 1
      end do
    end do
  end subroutine components_of

  elemental logical function is_nonzero(p)
    complex(real32), intent(in) :: p

    is_nonzero = abs(real(p)) + abs(aimag(p)) > 0
  end function is_nonzero

end module component_lists
