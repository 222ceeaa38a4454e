!> The median, in linear time whatever the values.
module medians
  use, intrinsic :: iso_fortran_env, only: real32
  implicit none
  private
  public :: median

contains

  !> Of values that are not negative; of an even number of them, the upper of the middle two.
  !> Such values sort as their bits do, so two histograms of 16 bits each find it.
  pure real(real32) function median(values)
    real(real32), intent(in) :: values(:)
    integer, allocatable :: histogram(:)
    integer :: rank, found, shift, bits, bin, i

    allocate (histogram(0:2**16 - 1))
    rank = size(values)/2 + 1
    found = 0
    do shift = 16, 0, -16
      histogram(:) = 0
      do i = 1, size(values)
        bits = shiftr(transfer(abs(values(i)), bits), shift)
        if (shiftr(bits, 16) /= found) cycle
        bin = iand(bits, 2**16 - 1)
        histogram(bin) = histogram(bin) + 1
      end do
      do bin = 0, ubound(histogram, 1) - 1
        if (histogram(bin) >= rank) exit
        rank = rank - histogram(bin)
      end do
      found = ior(shiftl(found, 16), bin)
    end do
    median = transfer(found, median)
  end function median

end module medians
