! Turns optional arguments into those of the C functions, and their results into `stat`.
module headfirst_calls
  use, intrinsic :: iso_fortran_env, only: error_unit
  use headfirst_c
  implicit none
  private
  public :: c_text, flag, seconds, report, refuse, layout_fault

contains

  ! Without its trailing blanks, which Fortran pads with.
  function c_text(text)
    character(*), intent(in), optional :: text
    character(:, kind=c_char), allocatable :: c_text
    c_text = c_null_char
    if (present(text)) c_text = trim(text) // c_null_char
  end function

  integer(c_int) function flag(wanted, bit)
    logical, intent(in), optional :: wanted
    integer(c_int), intent(in) :: bit
    flag = 0
    if (present(wanted)) flag = merge(bit, 0_c_int, wanted)
  end function

  real(c_double) function seconds(given, usual)
    real, intent(in), optional :: given
    real(c_double), intent(in), optional :: usual
    seconds = 0
    if (present(usual)) seconds = usual
    if (present(given)) seconds = real(given, c_double)
  end function

  ! Passes on the result of a C function, with that function's message.
  subroutine report(code, stat, errmsg)
    integer(c_int), intent(in) :: code
    integer, intent(out), optional :: stat
    character(*), intent(inout), optional :: errmsg
    character(kind=c_char), pointer :: letters(:)
    if (present(stat)) stat = HF_OK
    if (code == HF_OK) return
    call c_f_pointer(hf_last_error(), letters, [strlen(hf_last_error())])
    call refuse(transfer(letters, repeat(" ", size(letters))), stat, errmsg)
    if (present(stat)) stat = code
  end subroutine

  subroutine refuse(message, stat, errmsg)
    character(*), intent(in) :: message
    integer, intent(out), optional :: stat
    character(*), intent(inout), optional :: errmsg
    if (.not. present(stat)) then
      write (error_unit, "(2a)") "headfirst: ", message
      stop 1, quiet=.true.
    end if
    stat = HF_ERR_INVALID
    if (present(errmsg)) errmsg = message
  end subroutine

  ! Why a pointer of this type and rank cannot stand for the array, or "" if it can.
  function layout_fault(array, dtype, ndim, transposed) result(fault)
    type(hf_array), intent(in) :: array
    integer(c_int), intent(in) :: dtype
    integer, intent(in) :: ndim
    logical, intent(in) :: transposed
    character(:), allocatable :: fault
    character(10), parameter :: names(13) = [character(10) :: &
      "bool", "int8", "int16", "int32", "int64", "uint8", "uint16", "uint32", "uint64", &
      "float32", "float64", "complex64", "complex128"]
    character(200) :: text

    text = ""
    if (array%dtype /= dtype .or. array%ndim /= ndim) then
      write (text, "(2(3a, i0), a)") "the array is ", trim(names(array%dtype)), " of rank ", &
        array%ndim, ", but the pointer is ", trim(names(dtype)), " of rank ", ndim, &
        ": declare one to match the other"
    else if (ndim < 1 .or. ndim > 7) then
      text = "a pointer must have a rank from 1 to 7: reshape the array"
    else if (array%orders == 0) then
      text = "the array is a view with gaps between its elements: share a contiguous one"
    else if (transposed .and. iand(array%orders, HF_ORDER_C) == 0) then
      text = "the array is in Fortran's order already: leave out transposed"
    else if (.not. transposed .and. iand(array%orders, HF_ORDER_F) == 0) then
      text = "the array is in C's order: make it with order=""F"", or pass transposed=.true. " // &
             "to get it with its indices reversed"
    end if
    fault = trim(text)
  end function
end module
