!> One plane being cleaned: its residual R, its model C, and the way back to its best state.
module planes
  use, intrinsic :: iso_fortran_env, only: int64, real32, real64
  use component_lists, only: components, components_of
  use convolution, only: convolver
  implicit none
  private
  public :: plane, allocate_plane

  type :: plane
    !> Jy per unit of the images: a power of two near the dirty peak, so that |R|**2 neither
    !> overflows nor vanishes and the scaling loses no bit.
    real(real64) :: unit = 1
    !> Q + iU. The residual is zero where it is not `good`.
    complex(real32), allocatable :: residual(:, :), model(:, :)
    !> D: the latest components, convolved with the beam.
    complex(real32), allocatable :: response(:, :)
    !> The pixels that are not blanked, and of those the ones where components may go.
    logical(1), allocatable :: good(:, :), allowed(:, :)
    logical :: has_blanks = .false.
    type(convolver) :: psf
    complex(real32), allocatable, private :: best_model(:, :)
    !> The rows in which the model may differ from the best one.
    logical, allocatable, private :: changed(:)
  contains
    procedure :: begin, respond_to, correlate, move_to_model, checkpoint, roll_back
  end type plane

contains

  subroutine allocate_plane(n, image)
    integer, intent(in) :: n(2)
    type(plane), intent(inout) :: image

    allocate (image%residual(n(1), n(2)), image%good(n(1), n(2)), image%changed(n(2)))
    allocate (image%model, image%response, image%best_model, mold=image%residual)
    allocate (image%allowed, mold=image%good)
  end subroutine allocate_plane

  !> Given the dirty map as `residual`, subtract the initial model from it.
  subroutine begin(image)
    class(plane), intent(inout) :: image
    type(components) :: initial

    image%changed = .true.
    call components_of(image%model, initial)
    if (initial%total() == 0) return
    call image%respond_to(initial)
    call subtract_response(image, (1.0, 0.0))
  end subroutine begin

  subroutine respond_to(image, list)
    class(plane), intent(inout) :: image
    type(components), intent(in) :: list
    integer :: y

    call image%psf%convolve(list, image%response)
    if (.not. image%has_blanks) return
    !$omp parallel do
    do y = 1, size(image%response, 2)
      where (.not. image%good(:, y)) image%response(:, y) = 0
    end do
  end subroutine respond_to

  !> The sums of R conj(D) and of |D|**2. They are the same for any number of threads.
  subroutine correlate(image, overlap, norm)
    class(plane), intent(in) :: image
    complex(real64), intent(out) :: overlap
    real(real64), intent(out) :: norm
    real(real64), allocatable :: sums(:, :)
    integer :: y

    allocate (sums(3, size(image%residual, 2)))
    !$omp parallel do
    do y = 1, size(sums, 2)
      sums(:, y) = row_sums(image%residual(:, y), image%response(:, y))
    end do
    overlap = cmplx(sum(sums(1, :)), sum(sums(2, :)), real64)
    norm = sum(sums(3, :))
  end subroutine correlate

  function row_sums(r, d) result(sums)
    complex(real32), contiguous, intent(in) :: r(:), d(:)
    real(real64) :: sums(3)
    real(real32) :: along, across, norm
    integer :: x

    along = 0
    across = 0
    norm = 0
    !$omp simd reduction(+:along, across, norm)
    do x = 1, size(r)
      along = along + (r(x)%re*d(x)%re + r(x)%im*d(x)%im)
      across = across + (r(x)%im*d(x)%re - r(x)%re*d(x)%im)
      norm = norm + (d(x)%re**2 + d(x)%im**2)
    end do
    sums = [along, across, norm]
  end function row_sums

  !> C += step M and R -= step D, where D is the response to the components M.
  subroutine move_to_model(image, list, step)
    class(plane), intent(inout) :: image
    type(components), intent(in) :: list
    complex(real32), intent(in) :: step
    integer(int64) :: i
    integer :: y

    do y = 1, size(image%model, 2)
      do i = list%first(y), list%first(y + 1) - 1
        image%model(list%x(i), y) = image%model(list%x(i), y) + step*list%flux(i)
        image%changed(y) = .true.
      end do
    end do
    call subtract_response(image, step)
  end subroutine move_to_model

  subroutine subtract_response(image, step)
    type(plane), intent(inout) :: image
    complex(real32), value :: step
    integer :: y

    !$omp parallel do firstprivate(step)
    do y = 1, size(image%residual, 2)
      image%residual(:, y) = image%residual(:, y) - step*image%response(:, y)
    end do
  end subroutine subtract_response

  !> Make the present state the one that roll_back returns to.
  subroutine checkpoint(image)
    class(plane), intent(inout) :: image
    integer :: y

    do y = 1, size(image%changed)
      if (image%changed(y)) image%best_model(:, y) = image%model(:, y)
    end do
    image%changed = .false.
  end subroutine checkpoint

  subroutine roll_back(image)
    class(plane), intent(inout) :: image
    type(components) :: undone

    image%model(:, :) = image%model - image%best_model
    call components_of(image%model, undone)
    call image%respond_to(undone)
    call subtract_response(image, (-1.0, 0.0))
    image%model(:, :) = image%best_model
  end subroutine roll_back

end module planes
