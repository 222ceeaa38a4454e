!> One-dimensional single-precision transforms by FFTW, and aligned memory for them.
module fftw
  use, intrinsic :: iso_c_binding
  use messages, only: fatal
  implicit none
  private
  public :: transform, plan_transform, fast_length, aligned_array, execute

  !> Out-of-place plans, which any thread may execute on any aligned columns.
  type :: transform
    type(c_ptr) :: forward = c_null_ptr, backward = c_null_ptr
  end type transform

  !> FFTW_ESTIMATE: measuring takes longer than a whole clean, and its choice varies between runs.
  integer(c_int), parameter :: estimate = 64

  interface
    type(c_ptr) function plan_1d(n, input, output, sign, flags) bind(c, name='fftwf_plan_dft_1d')
      import
      integer(c_int), value :: n, sign, flags
      complex(c_float_complex), intent(inout) :: input(*), output(*)
    end function plan_1d

    subroutine execute(plan, input, output) bind(c, name='fftwf_execute_dft')
      import
      type(c_ptr), value :: plan
      complex(c_float_complex), intent(in) :: input(*)
      complex(c_float_complex), intent(inout) :: output(*)
    end subroutine execute

    type(c_ptr) function alloc_complex(n) bind(c, name='fftwf_alloc_complex')
      import
      integer(c_size_t), value :: n
    end function alloc_complex

    subroutine fftw_free(memory) bind(c, name='fftwf_free')
      import
      type(c_ptr), value :: memory
    end subroutine fftw_free

    subroutine destroy_plan(plan) bind(c, name='fftwf_destroy_plan')
      import
      type(c_ptr), value :: plan
    end subroutine destroy_plan
  end interface

contains

  !> The smallest multiple of 16 from `least` on that has no prime factor above 7.
  elemental integer function fast_length(least) result(n)
    integer, intent(in) :: least
    integer, parameter :: primes(*) = [2, 3, 5, 7]
    integer :: rest, i

    n = (least - 1)/16*16
    do
      n = n + 16
      rest = n
      do i = 1, size(primes)
        do while (mod(rest, primes(i)) == 0)
          rest = rest/primes(i)
        end do
      end do
      if (rest == 1) return
    end do
  end function fast_length

  subroutine plan_transform(n, plans)
    integer, intent(in) :: n
    type(transform), intent(inout) :: plans
    complex(c_float_complex), pointer, contiguous :: lines(:, :)

    if (c_associated(plans%forward)) call destroy_plan(plans%forward)
    if (c_associated(plans%backward)) call destroy_plan(plans%backward)
    nullify (lines)
    call aligned_array(n, 2, lines)
    plans%forward = plan_1d(n, lines(:, 1), lines(:, 2), -1, estimate)
    plans%backward = plan_1d(n, lines(:, 1), lines(:, 2), +1, estimate)
    call fftw_free(c_loc(lines))
  end subroutine plan_transform

  !> Replace `array` by one of `count` lines. Each is a cache line longer than `length`, because
  !> lines a power of two apart would compete for the same few places in the cache.
  subroutine aligned_array(length, count, array)
    integer, intent(in) :: length, count
    complex(c_float_complex), pointer, contiguous, intent(inout) :: array(:, :)
    type(c_ptr) :: memory

    if (associated(array)) call fftw_free(c_loc(array))
    memory = alloc_complex(int(length + 8, c_size_t)*count)
    if (.not. c_associated(memory)) call fatal('There is not enough memory for the FFTs.')
    call c_f_pointer(memory, array, [length + 8, count])
  end subroutine aligned_array

end module fftw
