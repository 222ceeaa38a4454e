!> The sidelobes that a beam under twice the map's size cannot subtract.
!>
!> A component's sidelobes stay in the residual wherever its shifted beam does not reach. Taking
!> them for sources makes CLEAN stall or diverge, and taking them for noise overstates sigma. Their
!> variance is about that of the beam's rim times the squared flux of the components out of reach.
module edge_guard
  use, intrinsic :: iso_fortran_env, only: int64, real32, real64
  use beams, only: dirty_beam
  use component_lists, only: components, components_of
  use medians, only: median
  use noise, only: median_sigma, noise_meter
  use planes, only: plane
  implicit none
  private
  public :: guard, make_guard

  type :: guard
    real(real64) :: rim_variance = 0
    !> The side of a block within which components add coherently.
    integer :: block = 1
    !> How much |R|**2 the sidelobes can add at each pixel.
    real(real32), allocatable :: margin(:, :)
  contains
    procedure :: renew
  end type guard

  !> A pixel must stand this many times the sidelobes' rms clear of the threshold, in quadrature.
  real(real64), parameter :: clearance = 4
  !> The measured variance is believed up to this many times the predicted one.
  real(real64), parameter :: underestimate = 4

contains

  !> There is no margin if the beam leaves nothing behind.
  subroutine make_guard(beam, n, new)
    type(dirty_beam), intent(in) :: beam
    integer, intent(in) :: n(2)
    type(guard), intent(out) :: new

    new%rim_variance = rim_variance(beam, n)
    if (new%rim_variance <= 0) return
    new%block = max(1, nint(beam%lobe_width()))
    allocate (new%margin(n(1), n(2)))
  end subroutine make_guard

  !> The mean B**2 in the outer eighth of each side on which the beam falls short of the map.
  pure real(real64) function rim_variance(beam, n)
    type(dirty_beam), intent(in) :: beam
    integer, intent(in) :: n(2)
    integer :: low(2), high(2)
    logical :: short(4)
    real(real64) :: rims(4)

    low = lbound(beam%pixels)
    high = ubound(beam%pixels)
    short = [-low, high] < [n, n] - 1
    rims(1) = mean_square(beam%pixels(:low(1) - low(1)/8, :))
    rims(2) = mean_square(beam%pixels(:, :low(2) - low(2)/8))
    rims(3) = mean_square(beam%pixels(high(1) - high(1)/8:, :))
    rims(4) = mean_square(beam%pixels(:, high(2) - high(2)/8:))
    rim_variance = sum(rims, mask=short)/max(count(short), 1)
  end function rim_variance

  pure real(real64) function mean_square(pixels)
    real(real32), intent(in) :: pixels(:, :)

    mean_square = sum(real(pixels, real64)**2)/size(pixels, kind=int64)
  end function mean_square

  !> Renew the margin, and `sigma` from the less affected half of the samples if it is `tracked`.
  subroutine renew(edge, image, meter, tracked, sigma)
    class(guard), intent(inout) :: edge
    type(plane), intent(in) :: image
    type(noise_meter), intent(in) :: meter
    logical, intent(in) :: tracked
    real(real64), intent(inout) :: sigma
    real(real32), allocatable :: unreached(:)
    logical, allocatable :: affected(:)
    real(real64) :: excess, share
    integer(int64) :: nx
    integer :: i

    call map_unreached_flux(image, edge%block, edge%margin)
    nx = size(edge%margin, 1)
    allocate (unreached(size(meter%samples)))
    do i = 1, size(unreached)
      unreached(i) = edge%margin(mod(meter%samples(i), nx) + 1, meter%samples(i)/nx + 1)
    end do
    if (tracked) then
      ! The prediction has plateaus, which rounding must not split.
      sigma = meter%estimate(image, pack(meter%samples, unreached <= 1.01*median(unreached)))
    end if
    allocate (affected, source=unreached > maxval(unreached)/4)
    ! The multiple of the predicted variance that the residual bears out.
    share = 1
    if (any(affected)) then
      excess = 2*(median_sigma(image, pack(meter%samples, affected))**2 - sigma**2)
      share = excess/(edge%rim_variance*median(pack(unreached, affected)))
      share = min(max(share, 0.0_real64), underestimate)
    end if
    edge%margin(:, :) = edge%margin*real(clearance**2*edge%rim_variance*share, real32)
  end subroutine renew

  !> At each pixel, the squared flux of the components whose beam does not cover it. Going up the
  !> map, each row of components starts to cover a span of columns, and later ceases to.
  subroutine map_unreached_flux(image, block, unreached)
    type(plane), intent(in) :: image
    integer, intent(in) :: block
    real(real32), contiguous, intent(out) :: unreached(:, :)
    type(components) :: list
    real(real64), allocatable :: power(:), steps(:), covered(:)
    real(real64) :: total
    integer :: low(2), high(2), nx, x, y
    logical :: stale

    call components_of(image%model, list)
    allocate (power, source=coherent_power(list, block, shape(unreached)))
    total = sum(power)*(1 - 1e-6_real64)
    low = lbound(image%psf%beam%pixels)
    high = ubound(image%psf%beam%pixels)
    nx = size(unreached, 1)
    allocate (steps(nx + 1), covered(0:nx), source=0.0_real64)
    stale = .false.
    do y = 1 + low(2), size(unreached, 2)
      call add_spans(y - low(2), +1)
      call add_spans(y - high(2) - 1, -1)
      if (y < 1) cycle
      do x = 1, merge(nx, 0, stale)
        covered(x) = covered(x - 1) + steps(x)
      end do
      stale = .false.
      unreached(:, y) = real(max(total - covered(1:), 0.0_real64), real32)
    end do

  contains

    subroutine add_spans(row, sign)
      integer, intent(in) :: row, sign
      integer(int64) :: i
      integer :: first, beyond

      if (row < 1 .or. row > size(unreached, 2)) return
      do i = list%first(row), list%first(row + 1) - 1
        first = max(list%x(i) + low(1), 1)
        beyond = min(list%x(i) + high(1), nx) + 1
        steps(first) = steps(first) + sign*power(i)
        steps(beyond) = steps(beyond) - sign*power(i)
        stale = .true.
      end do
    end subroutine add_spans

  end subroutine map_unreached_flux

  !> Components within a beam add coherently and others in power, so each counts as its own flux
  !> times the net flux of its block.
  pure function coherent_power(list, block, n) result(power)
    type(components), intent(in) :: list
    integer, intent(in) :: block, n(2)
    real(real64) :: power(list%total())
    complex(real64), allocatable :: net(:)
    integer(int64) :: i, first, last
    integer :: y

    allocate (net(0:n(1)/block))
    do y = 1, n(2), block
      first = list%first(y)
      last = list%first(min(y + block, n(2) + 1)) - 1
      net(:) = 0
      do i = first, last
        net((list%x(i) - 1)/block) = net((list%x(i) - 1)/block) + list%flux(i)
      end do
      power(first:last) = abs(list%flux(first:last))*abs(net((list%x(first:last) - 1)/block))
    end do
  end function coherent_power

end module edge_guard
