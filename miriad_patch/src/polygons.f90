!> The pixels of a polygon whose vertices are pixels. Its outline belongs to it, and each row's
!> span is rounded to the nearest pixel at both ends.
module polygons
  use, intrinsic :: iso_fortran_env, only: int64, real64
  implicit none
  private
  public :: fill_polygon, is_degenerate

contains

  !> Whether all vertices lie on one line.
  pure logical function is_degenerate(vertices)
    integer, intent(in) :: vertices(:, :)
    integer(int64) :: direction(2), step(2)
    integer :: i

    is_degenerate = .true.
    direction = 0
    do i = 2, size(vertices, 2)
      step = int(vertices(:, i), int64) - vertices(:, 1)
      if (all(direction == 0)) direction = step
      if (direction(1)*step(2) /= direction(2)*step(1)) is_degenerate = .false.
    end do
  end function is_degenerate

  !> Each row is filled as seen from just above and from just below, which between them take in
  !> the vertices and the level edges.
  pure subroutine fill_polygon(vertices, selected)
    integer, intent(in) :: vertices(:, :)
    logical(1), intent(inout) :: selected(:, :)
    integer, allocatable :: crossings(:)
    integer :: y, side, x
    logical :: inside

    allocate (crossings(minval(vertices(1, :)):maxval(vertices(1, :))))
    do y = minval(vertices(2, :)), maxval(vertices(2, :))
      do side = 0, 1
        call count_crossings(vertices, y, side, crossings)
        inside = .false.
        do x = lbound(crossings, 1), ubound(crossings, 1)
          if (inside .or. crossings(x) > 0) selected(x, y) = .true.
          if (mod(crossings(x), 2) == 1) inside = .not. inside
        end do
      end do
    end do
  end subroutine fill_polygon

  !> How many edges pass through each pixel of row y, on their way up (side 0) or down (side 1).
  pure subroutine count_crossings(vertices, y, side, crossings)
    integer, intent(in) :: vertices(:, :), y, side
    integer, allocatable, intent(inout) :: crossings(:)
    integer :: a(2), b(2), i, x

    crossings(:) = 0
    b = vertices(:, size(vertices, 2))
    do i = 1, size(vertices, 2)
      a = b
      b = vertices(:, i)
      if ((a(2) + side <= y) .eqv. (b(2) + side <= y)) cycle
      x = nint(a(1) + real(y - a(2), real64)*(b(1) - a(1))/(b(2) - a(2)))
      crossings(x) = crossings(x) + 1
    end do
  end subroutine count_crossings

end module polygons
