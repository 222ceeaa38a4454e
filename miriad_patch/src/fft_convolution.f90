!> Linear convolution by pruned FFTs. Only the rows that hold components are transformed, and only
!> the map's rows are transformed back. In between, each strip of columns goes forward, is
!> multiplied by the beam's transform and comes back while it is in the cache.
module fft_convolution
  use, intrinsic :: iso_fortran_env, only: int64, real32
  use beams, only: dirty_beam
  use boxes, only: box
  use component_lists, only: components
  use fftw, only: aligned_array, execute, fast_length, plan_transform, transform
  use omp_lib, only: omp_get_max_threads, omp_get_thread_num
  implicit none
  private
  public :: fft_convolver, prepare_fft, convolve_by_fft, padded_size

  !> Columns in a strip: two cache lines, and a factor of every padded size.
  integer, parameter :: strip = 16
  !> Each thread's scratch lines: a strip, and one more.
  integer, parameter :: lines = strip + 1

  type :: fft_convolver
    integer :: width = 0, height = 0
    !> The offsets of the beam that are in use.
    integer :: low(2) = 0, high(2) = 0
    type(transform) :: along_x, along_y
    !> The beam's transform (ky, kx), for kx up to width/2. The rest is its mirrored conjugate.
    complex(real32), pointer, contiguous :: kernel(:, :) => null()
    !> (kx, y): the map, transformed along x only.
    complex(real32), pointer, contiguous :: rows(:, :) => null()
    complex(real32), pointer, contiguous :: scratch(:, :) => null()
  end type fft_convolver

contains

  !> The smallest fast size at which no component in `sources` wraps round into a map of size `n`.
  pure function padded_size(beam, sources, n)
    type(dirty_beam), intent(in) :: beam
    type(box), intent(in) :: sources
    integer, intent(in) :: n(2)
    integer :: padded_size(2), low(2), high(2)

    call offsets_in_use(beam, sources, n, low, high)
    padded_size = fast_length(max(n, n + 1 - sources%blc(:2) - low, sources%trc(:2) + high))
  end function padded_size

  pure subroutine offsets_in_use(beam, sources, n, low, high)
    type(dirty_beam), intent(in) :: beam
    type(box), intent(in) :: sources
    integer, intent(in) :: n(2)
    integer, intent(out) :: low(2), high(2)

    low = max(lbound(beam%pixels), 1 - sources%trc(:2))
    high = min(ubound(beam%pixels), n - sources%blc(:2))
  end subroutine offsets_in_use

  !> Transform the beam. Plans and memory are kept if another beam had the same padded size.
  subroutine prepare_fft(beam, sources, n, fft)
    type(dirty_beam), intent(in) :: beam
    type(box), intent(in) :: sources
    integer, intent(in) :: n(2)
    type(fft_convolver), intent(inout) :: fft
    integer :: padded(2), i

    call offsets_in_use(beam, sources, n, fft%low, fft%high)
    padded = padded_size(beam, sources, n)
    if (any(padded /= [fft%width, fft%height])) then
      fft%width = padded(1)
      fft%height = padded(2)
      call plan_transform(fft%width, fft%along_x)
      call plan_transform(fft%height, fft%along_y)
      call aligned_array(fft%height, fft%width/2 + 1, fft%kernel)
      call aligned_array(fft%width, n(2), fft%rows)
      call aligned_array(maxval(padded), lines*omp_get_max_threads(), fft%scratch)
    end if
    !$omp parallel
    !$omp do
    do i = 1, fft%height, strip
      call transform_beam_rows(fft, beam, i, fft%scratch(:, mine():mine() + strip))
    end do
    !$omp do
    do i = 1, size(fft%kernel, 2)
      call transform_beam_column(fft, fft%kernel(:fft%height, i), fft%scratch(:fft%height, mine()))
    end do
    !$omp end parallel
  end subroutine prepare_fft

  !> The first of this thread's scratch lines.
  integer function mine()
    mine = lines*omp_get_thread_num() + 1
  end function mine

  !> A strip of rows of the padded beam, whose peak is at its first pixel.
  subroutine transform_beam_rows(fft, beam, first, work)
    type(fft_convolver), intent(in) :: fft
    type(dirty_beam), intent(in) :: beam
    integer, intent(in) :: first
    complex(real32), contiguous, intent(inout) :: work(:, :)
    integer :: j, dy, kx

    work(:, lines) = 0
    do j = 1, strip
      dy = first + j - 2
      if (dy > fft%high(2)) dy = dy - fft%height
      if (dy < fft%low(2)) then
        work(:, j) = 0
      else
        work(:fft%high(1) + 1, lines) = beam%pixels(0:fft%high(1), dy)
        work(fft%width + fft%low(1) + 1:fft%width, lines) = beam%pixels(fft%low(1):-1, dy)
        call execute(fft%along_x%forward, work(:, lines), work(:, j))
      end if
    end do
    do kx = 1, size(fft%kernel, 2)
      fft%kernel(first:first + strip - 1, kx) = work(kx, :strip)
    end do
  end subroutine transform_beam_rows

  subroutine transform_beam_column(fft, column, line)
    type(fft_convolver), intent(in) :: fft
    complex(real32), contiguous, intent(inout) :: column(:), line(:)

    line = column*(1/(real(fft%width)*real(fft%height)))
    call execute(fft%along_y%forward, line, column)
  end subroutine transform_beam_column

  subroutine convolve_by_fft(fft, list, response)
    type(fft_convolver), intent(in) :: fft
    type(components), intent(in) :: list
    complex(real32), contiguous, intent(out) :: response(:, :)
    integer, allocatable :: occupied(:)
    integer :: i, ny, first

    ny = size(response, 2)
    allocate (occupied, source=pack([(i, i=1, ny)], list%first(2:) > list%first(:ny)))
    !$omp parallel
    !$omp do schedule(dynamic, 16)
    do i = 1, size(occupied)
      call transform_row(fft, list, occupied(i), fft%scratch(:fft%width, mine()))
    end do
    ! A strip's mirror image comes next, because it needs the same part of the kernel.
    !$omp do schedule(dynamic, 4) private(first)
    do i = 0, fft%width/strip - 1
      first = 1 + merge(i/2*strip, fft%width - (i/2 + 1)*strip, mod(i, 2) == 0)
      call filter_strip(fft, occupied, first, fft%rows, fft%scratch(:, mine():mine() + strip))
    end do
    !$omp do schedule(dynamic, 16)
    do i = 1, ny
      call invert_row(fft, i, fft%scratch(:, mine()), response(:, i))
    end do
    !$omp end parallel
  end subroutine convolve_by_fft

  subroutine transform_row(fft, list, y, line)
    type(fft_convolver), intent(in) :: fft
    type(components), intent(in) :: list
    integer, intent(in) :: y
    complex(real32), contiguous, intent(inout) :: line(:)
    integer(int64) :: i

    line = 0
    do i = list%first(y), list%first(y + 1) - 1
      line(list%x(i)) = list%flux(i)
    end do
    call execute(fft%along_x%forward, line, fft%rows(:, y))
  end subroutine transform_row

  subroutine filter_strip(fft, occupied, first, rows, work)
    type(fft_convolver), intent(in) :: fft
    integer, intent(in) :: occupied(:), first
    complex(real32), contiguous, intent(inout) :: rows(:, :), work(:, :)
    integer :: i, j, kx

    work(:fft%height, :strip) = 0
    do i = 1, size(occupied)
      work(occupied(i), :strip) = rows(first:first + strip - 1, occupied(i))
    end do
    do j = 1, strip
      kx = first + j - 2
      call execute(fft%along_y%forward, work(:, j), work(:, lines))
      call multiply(work(:fft%height, lines), fft%kernel(:, min(kx, fft%width - kx) + 1), &
                    mirrored=kx > fft%width/2)
      call execute(fft%along_y%backward, work(:, lines), work(:, j))
    end do
    do i = 1, size(rows, 2)
      rows(first:first + strip - 1, i) = work(i, :strip)
    end do
  end subroutine filter_strip

  pure subroutine multiply(column, kernel, mirrored)
    complex(real32), contiguous, intent(inout) :: column(:)
    complex(real32), contiguous, intent(in) :: kernel(:)
    logical, intent(in) :: mirrored
    integer :: n

    n = size(column)
    if (mirrored) then
      column(1) = column(1)*conjg(kernel(1))
      column(2:) = column(2:)*conjg(kernel(n:2:-1))
    else
      column = column*kernel(:n)
    end if
  end subroutine multiply

  subroutine invert_row(fft, y, line, row)
    type(fft_convolver), intent(in) :: fft
    integer, intent(in) :: y
    complex(real32), contiguous, intent(inout) :: line(:)
    complex(real32), contiguous, intent(out) :: row(:)

    call execute(fft%along_x%backward, fft%rows(:, y), line)
    row = line(:size(row))
  end subroutine invert_row

end module fft_convolution
