! The bytes of a scalar, an array or a section of any type, and their way through a pipe.
!
! This module is part of headfirst.F90, so that those who compile the sources need not name it.
module headfirst_bytes
  use, intrinsic :: iso_c_binding
  use headfirst_c
  implicit none
  private
  public :: element_bytes, is_intrinsic, is_assumed_size, send_elements, receive_elements, &
            address_of, dtype_of

  ! The start of a C descriptor. The standard fixes the first three members. The others are
  ! gfortran's, and mean nothing under another compiler.
  type, bind(c) :: descriptor_start
    type(c_ptr) :: base_addr
    integer(c_size_t) :: elem_len
    integer(c_int) :: version
    integer(c_int8_t) :: rank, attribute
    integer(c_int16_t) :: type
  end type

  interface
    ! An argument of assumed rank reaches C as the address of its descriptor.
    subroutine copy_descriptor(start, array, bytes) bind(c, name="memcpy")
      import
      type(descriptor_start), intent(out) :: start
      type(*), intent(in) :: array(..)
      integer(c_size_t), value :: bytes
    end subroutine
  end interface

  abstract interface
    ! send_packed or receive_packed as C would call it: with a descriptor that may have gaps.
    integer(c_int) function unpacked_call(pipe, array, bytes, timeout) bind(c)
      import
      type(c_ptr), value :: pipe
      type(*), target :: array(..)
      integer(c_size_t), value :: bytes
      real(c_double), value :: timeout
    end function
  end interface

contains

  type(descriptor_start) function descriptor(array)
    type(*), intent(in) :: array(..)
    call copy_descriptor(descriptor, array, c_sizeof(descriptor))
  end function

  ! The size of one element. gfortran gives a wrong one for a text such as "abc" or line(:3).
  integer(c_size_t) function element_bytes(array)
    type(*), intent(in) :: array(..)
    type(descriptor_start) :: start
    start = descriptor(array)
    element_bytes = start%elem_len
  end function

  ! Whether the type is known to be an intrinsic one, which it is only under gfortran.
  logical function is_intrinsic(array)
    type(*), intent(in) :: array(..)
#ifdef __GFORTRAN__
    integer, parameter :: DERIVED(*) = [6, 7, 8]  ! CFI_type_struct, _cptr and _cfunptr.
    type(descriptor_start) :: start
    start = descriptor(array)
    is_intrinsic = all(start%type /= DERIVED)
#else
    is_intrinsic = .false.
#endif
  end function

  ! That of its first element, which is null if it is not allocated.
  type(c_ptr) function address_of(array)
    type(*), intent(in) :: array(..)
    type(descriptor_start) :: start
    start = descriptor(array)
    address_of = start%base_addr
  end function

  ! Such as HF_FLOAT64. It is 0 for any other type, and under another compiler than gfortran.
  integer(c_int) function dtype_of(array)
    type(*), intent(in) :: array(..)
#ifdef __GFORTRAN__
    ! gfortran's code for a type is 1 for integer, 3 for real or 4 for complex, plus 256 * kind.
    integer, parameter :: CODES(*) = [1, 1, 1, 1, 3, 3, 4, 4] + 256 * [1, 2, 4, 8, 4, 8, 4, 8]
    integer(c_int), parameter :: DTYPES(0:8) = [integer(c_int) :: 0, HF_INT8, HF_INT16, HF_INT32, &
      HF_INT64, HF_FLOAT32, HF_FLOAT64, HF_COMPLEX64, HF_COMPLEX128]
    type(descriptor_start) :: start
    start = descriptor(array)
    dtype_of = DTYPES(findloc(CODES, start%type, 1))
#else
    dtype_of = 0
#endif
  end function

  ! An assumed size shows as a last extent of -1. gfortran gives the empty section a(3:1) that
  ! extent too, and only gaps tell such a section from an array of assumed size.
  logical function is_assumed_size(array)
    type(*), intent(in) :: array(..)
    is_assumed_size = size(array, kind=c_size_t) < 0 .and. is_contiguous(array)
  end function

  ! A bind(c) procedure with a contiguous argument must itself pack an array that comes with gaps,
  ! and gfortran does that on the heap. Call these two only as `unpacked_call`. A caller that saw
  ! `contiguous` would do the packing, which ends gfortran 12 with an internal error.
  integer(c_int) function send_packed(pipe, array, bytes, timeout) bind(c, name="")
    type(c_ptr), value :: pipe
    type(*), contiguous, target, intent(in) :: array(..)
    integer(c_size_t), value :: bytes
    real(c_double), value :: timeout
    send_packed = hf_pipe_send(pipe, c_loc(array), bytes, timeout)
  end function

  integer(c_int) function receive_packed(pipe, array, bytes, timeout) bind(c, name="")
    type(c_ptr), value :: pipe
    type(*), contiguous, target, intent(inout) :: array(..)
    integer(c_size_t), value :: bytes
    real(c_double), value :: timeout
    receive_packed = hf_pipe_receive(pipe, c_loc(array), bytes, timeout, c_null_ptr)
  end function

  ! These two give the result of the C function. `bytes` is the size of all the elements.
  integer(c_int) function send_elements(pipe, array, bytes, timeout) result(code)
    type(c_ptr), intent(in) :: pipe
    type(*), target :: array(..)
    integer(c_size_t), intent(in) :: bytes
    real(c_double), intent(in) :: timeout
    procedure(unpacked_call), pointer :: send
    if (bytes == 0) then
      code = hf_pipe_send(pipe, c_null_ptr, bytes, timeout)
    else
      call c_f_procpointer(c_funloc(send_packed), send)
      code = send(pipe, array, bytes, timeout)
    end if
  end function

  integer(c_int) function receive_elements(pipe, array, bytes, timeout) result(code)
    type(c_ptr), intent(in) :: pipe
    type(*), target :: array(..)
    integer(c_size_t), intent(in) :: bytes
    real(c_double), intent(in) :: timeout
    procedure(unpacked_call), pointer :: receive
    if (bytes == 0) then
      code = hf_pipe_receive(pipe, c_null_ptr, bytes, timeout, c_null_ptr)
    else
      call c_f_procpointer(c_funloc(receive_packed), receive)
      code = receive(pipe, array, bytes, timeout)
    end if
  end function
end module
