! Turns arguments of any kind into those of the C functions, and their results into `stat`.
!
! No function here or in headfirst.F90 may return a text of deferred length. gfortran keeps that
! length in a static variable of the caller, which threads would share.
module headfirst_calls
  use, intrinsic :: iso_fortran_env, only: error_unit, int8, int16, int32, int64, real_kinds
  use headfirst_c
  implicit none
  private
  public :: c_text, flag, seconds, whole, limit, is_count, set_integer, set_logical, report, &
            refuse, halt, shape_fault, layout_fault

  integer, parameter, public :: FAULT_LENGTH = 200

contains

  ! Without its trailing blanks, which Fortran pads with.
  function c_text(text)
    character(*), intent(in) :: text
    character(len_trim(text) + 1, kind=c_char) :: c_text
    c_text = trim(text) // c_null_char
  end function

  integer(c_int) function flag(wanted, bit)
    class(*), intent(in), optional :: wanted
    integer(c_int), intent(in) :: bit
    flag = 0
    if (.not. present(wanted)) return
    select type (wanted)
    type is (logical(int8))
      if (wanted) flag = bit
    type is (logical(int16))
      if (wanted) flag = bit
    type is (logical(int32))
      if (wanted) flag = bit
    type is (logical(int64))
      if (wanted) flag = bit
    class default
      call wrong_type("an option such as keep must be a logical")
    end select
  end function

  real(c_double) function seconds(given, usual)
    class(*), intent(in), optional :: given
    real(c_double), intent(in), optional :: usual
    seconds = 0
    if (present(usual)) seconds = usual
    if (.not. present(given)) return
    select type (given)
    type is (real(c_float))
      seconds = given
    type is (real(c_double))
      seconds = given
    class default
      ! This is double precision under -fdefault-real-8. On some machines it is c_double again.
      select type (given)
      type is (real(maxval(real_kinds)))
        seconds = real(given, c_double)
      class default
        seconds = real(whole(given, "a time must be a real or an integer"), c_double)
      end select
    end select
  end function

  ! `rule` is what to say if it is not an integer.
  integer(int64) function whole(given, rule)
    class(*), intent(in) :: given
    character(*), intent(in) :: rule
    whole = 0
    select type (given)
    type is (integer(int8))
      whole = given
    type is (integer(int16))
      whole = given
    type is (integer(int32))
      whole = given
    type is (integer(int64))
      whole = given
    class default
      call wrong_type(rule)
    end select
  end function

  ! A queue's limit, or 0 if it is negative or left out.
  integer(c_int32_t) function limit(given)
    class(*), intent(in), optional :: given
    integer(int64) :: number
    number = 0
    if (present(given)) number = whole(given, "a queue's limit must be an integer")
    limit = int(min(max(number, 0_int64), int(huge(limit), int64)), c_int32_t)
  end function

  ! Whether the argument `name` is a count of 32 bits. If so, it is in `count`.
  logical function is_count(given, name, count, stat, errmsg)
    class(*), intent(in), optional :: given
    character(*), intent(in) :: name
    integer(c_int32_t), intent(out) :: count
    class(*), intent(inout), optional :: stat
    character(*), intent(inout), optional :: errmsg
    character(FAULT_LENGTH) :: fault
    integer(int64) :: number
    number = 0
    if (present(given)) number = whole(given, name // " must be an integer")
    is_count = number >= 0 .and. number <= huge(count)
    count = int(merge(number, 0_int64, is_count), c_int32_t)
    if (is_count) return
    write (fault, "(2a, i0, a, i0)") name, " cannot be ", number, ": give 0 to ", huge(count)
    call refuse(trim(fault), stat, errmsg)
  end function

  subroutine set_integer(variable, name, number)
    class(*), intent(inout) :: variable
    character(*), intent(in) :: name
    integer(int64), intent(in) :: number
    select type (variable)
    type is (integer(int8))
      variable = int(number, int8)
    type is (integer(int16))
      variable = int(number, int16)
    type is (integer(int32))
      variable = int(number, int32)
    type is (integer(int64))
      variable = number
    class default
      call wrong_type(name // " must be an integer")
    end select
    if (whole(variable, name) /= number) &
      call halt(name // " is too small for its value: declare it integer(int64)")
  end subroutine

  subroutine set_logical(variable, name, truth)
    class(*), intent(inout) :: variable
    character(*), intent(in) :: name
    logical, intent(in) :: truth
    select type (variable)
    type is (logical(int8))
      variable = logical(truth, int8)
    type is (logical(int16))
      variable = logical(truth, int16)
    type is (logical(int32))
      variable = logical(truth, int32)
    type is (logical(int64))
      variable = logical(truth, int64)
    class default
      call wrong_type(name // " must be a logical")
    end select
  end subroutine

  ! Passes on the result of a C function, with that function's message.
  subroutine report(code, stat, errmsg)
    integer(c_int), intent(in) :: code
    class(*), intent(inout), optional :: stat
    character(*), intent(inout), optional :: errmsg
    character(kind=c_char), pointer :: letters(:)
    if (code /= HF_OK) then
      call c_f_pointer(hf_last_error(), letters, [strlen(hf_last_error())])
      call refuse(transfer(letters, repeat(" ", size(letters))), stat, errmsg)
    end if
    if (present(stat)) call set_integer(stat, "stat", int(code, int64))
  end subroutine

  subroutine refuse(message, stat, errmsg)
    character(*), intent(in) :: message
    class(*), intent(inout), optional :: stat
    character(*), intent(inout), optional :: errmsg
    if (.not. present(stat)) call halt(message)
    call set_integer(stat, "stat", int(HF_ERR_INVALID, int64))
    if (present(errmsg)) errmsg = message
  end subroutine

  ! A mistake in the program's text, which `stat` does not catch.
  subroutine wrong_type(rule)
    character(*), intent(in) :: rule
    call halt(rule // ": check the arguments' order, or pass them by keyword")
  end subroutine

  subroutine halt(message)
    character(*), intent(in) :: message
    write (error_unit, "(2a)") "headfirst: ", message
    stop 1, quiet=.true.
  end subroutine

  ! Why a pointer of this rank cannot be given this shape, or "" if it can.
  function shape_fault(shape, ndim) result(fault)
    integer(c_int64_t), intent(in) :: shape(:)
    integer, intent(in) :: ndim
    character(FAULT_LENGTH) :: fault
    ! Bounds that cross give a small negative extent, which Fortran takes as 0. An overflow gives
    ! any, and so nearly always one below this.
    integer(c_int64_t), parameter :: LEAST_EXTENT = -1000000
    fault = ""
    if (size(shape) /= ndim) then
      write (fault, "(2(a, i0), a)") "the shape is of rank ", size(shape), &
        ", but the pointer is of rank ", ndim, ": give one extent for each dimension"
    else if (any(shape < LEAST_EXTENT)) then
      write (fault, "(a, i0, a)") "an extent cannot be ", minval(shape), &
        ": if it has overflowed, compute it in integer(int64)"
    end if
  end function

  ! Why a pointer of this type and rank cannot stand for the array, or "" if it can.
  function layout_fault(array, dtype, ndim, transposed) result(fault)
    type(hf_array), intent(in) :: array
    integer(c_int), intent(in) :: dtype
    integer, intent(in) :: ndim
    logical, intent(in) :: transposed
    character(FAULT_LENGTH) :: fault
    character(10), parameter :: names(13) = [character(10) :: &
      "bool", "int8", "int16", "int32", "int64", "uint8", "uint16", "uint32", "uint64", &
      "float32", "float64", "complex64", "complex128"]

    fault = ""
    if (array%dtype /= dtype .or. array%ndim /= ndim) then
      write (fault, "(2(3a, i0), a)") "the array is ", trim(names(array%dtype)), " of rank ", &
        array%ndim, ", but the pointer is ", trim(names(dtype)), " of rank ", ndim, &
        ": declare one to match the other"
    else if (array%orders == 0) then
      fault = "the array is a view with gaps between its elements: share a contiguous one"
    else if (transposed .and. iand(array%orders, HF_ORDER_C) == 0) then
      fault = "the array is in Fortran's order already: leave out transposed"
    else if (.not. transposed .and. iand(array%orders, HF_ORDER_F) == 0) then
      fault = "the array is in C's order: make it with order=""F"", or pass transposed=.true. " // &
              "to get it with its indices reversed"
    end if
  end function
end module
