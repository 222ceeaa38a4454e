!> Linear convolution of components with the beam: directly when they are few, else by FFT.
module convolution
  use, intrinsic :: iso_fortran_env, only: int64, real32, real64
  use beams, only: dirty_beam, make_beam
  use boxes, only: box
  use component_lists, only: components
  use fft_convolution, only: convolve_by_fft, fft_convolver, padded_size, prepare_fft
  implicit none
  private
  public :: convolver

  type :: convolver
    type(dirty_beam) :: beam
    !> Where components can be. Set it once, before the first convolution.
    type(box) :: sources
    type(fft_convolver), private :: fft
    logical, private :: is_transformed = .false.
  contains
    procedure :: set_beam, convolve
  end type convolver

  !> What an FFT convolution costs per padded pixel, in direct updates of one pixel.
  real(real64), parameter :: fft_cost = 20

contains

  !> As make_beam. The transform is made when it is first needed, and kept.
  subroutine set_beam(psf, image, n)
    class(convolver), intent(inout) :: psf
    real(real32), allocatable, intent(inout) :: image(:, :)
    integer, intent(in) :: n(2)

    call make_beam(image, n, psf%beam)
    psf%is_transformed = .false.
  end subroutine set_beam

  subroutine convolve(psf, list, response)
    class(convolver), intent(inout) :: psf
    type(components), intent(in) :: list
    complex(real32), contiguous, intent(out) :: response(:, :)
    real(real64) :: footprint, padded
    integer :: y

    footprint = product(real(min(shape(response), shape(psf%beam%pixels)), real64))
    padded = product(real(padded_size(psf%beam, psf%sources, shape(response)), real64))
    if (list%total()*footprint <= fft_cost*padded) then
      !$omp parallel do schedule(dynamic, 16)
      do y = 1, size(response, 2)
        call sum_shifted_beams(psf%beam, list, y, response(:, y))
      end do
    else
      if (.not. psf%is_transformed) then
        call prepare_fft(psf%beam, psf%sources, shape(response), psf%fft)
      end if
      psf%is_transformed = .true.
      call convolve_by_fft(psf%fft, list, response)
    end if
  end subroutine convolve

  !> Row y of the response, summed while it stays in the cache.
  pure subroutine sum_shifted_beams(beam, list, y, row)
    type(dirty_beam), intent(in) :: beam
    type(components), intent(in) :: list
    integer, intent(in) :: y
    complex(real32), contiguous, intent(out) :: row(:)
    real(real32), allocatable :: q(:), u(:)
    integer(int64) :: i
    integer :: low(2), high(2), y0, x0, first, last

    allocate (q(size(row)), u(size(row)), source=0.0)
    low = lbound(beam%pixels)
    high = ubound(beam%pixels)
    do y0 = max(y - high(2), 1), min(y - low(2), size(list%first) - 1)
      do i = list%first(y0), list%first(y0 + 1) - 1
        x0 = list%x(i)
        first = max(x0 + low(1), 1)
        last = min(x0 + high(1), size(row))
        call accumulate(last - first + 1, list%flux(i), beam%pixels(first - x0:last - x0, y - y0), &
                        q(first:last), u(first:last))
      end do
    end do
    row = cmplx(q, u, real32)
  end subroutine sum_shifted_beams

  pure subroutine accumulate(n, flux, beam, q, u)
    integer, value :: n
    complex(real32), value :: flux
    real(real32), intent(in) :: beam(n)
    real(real32), intent(inout) :: q(n), u(n)
    integer :: x

    do x = 1, n
      q(x) = q(x) + real(flux)*beam(x)
      u(x) = u(x) + aimag(flux)*beam(x)
    end do
  end subroutine accumulate

end module convolution
