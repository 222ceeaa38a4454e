!> A block of pixels in a cube.
module boxes
  implicit none
  private
  public :: box, whole, hull, extent, is_empty, bounds_of

  !> The bottom left and top right corners, both included. The default is empty.
  type :: box
    integer :: blc(3) = huge(1), trc(3) = 0
  end type box

contains

  pure type(box) function whole(n)
    integer, intent(in) :: n(3)

    whole = box(1, n)
  end function whole

  pure type(box) function hull(a, b)
    type(box), intent(in) :: a, b

    hull = box(min(a%blc, b%blc), max(a%trc, b%trc))
    if (is_empty(a)) hull = b
    if (is_empty(b)) hull = a
  end function hull

  pure function extent(a)
    type(box), intent(in) :: a
    integer :: extent(3)

    extent = a%trc - a%blc + 1
  end function extent

  pure logical function is_empty(a)
    type(box), intent(in) :: a

    is_empty = any(a%trc < a%blc)
  end function is_empty

  !> The smallest box that holds a row's marked pixels.
  pure type(box) function bounds_of(marked, row, plane) result(bounds)
    logical, intent(in) :: marked(:)
    integer, intent(in) :: row, plane

    bounds = box()
    if (.not. any(marked)) return
    bounds%blc = [findloc(marked, .true., 1), row, plane]
    bounds%trc = [findloc(marked, .true., 1, back=.true.), row, plane]
  end function bounds_of

end module boxes
