! The procedures that headfirst.F90 needs for each type of element. Before it includes this file,
! it names them and the type.

  subroutine ALLOCATE_TYPED(client, block, array, shape, wait, stat, errmsg)
    class(hf_client), intent(in) :: client
    type(hf_block), intent(out) :: block
    ELEMENT, pointer, intent(out) :: array(..)
    integer, intent(in) :: shape(:)
    real, intent(in), optional :: wait
    integer, intent(out), optional :: stat
    character(*), intent(inout), optional :: errmsg
    integer(c_int) :: code
    ! As with Fortran's own allocate, a negative extent makes an empty array.
    code = hf_allocate_array(client%handle, DTYPE, size(shape, kind=c_int), &
                             int(max(shape, 0), c_int64_t), HF_ORDER_F, seconds(wait), block%handle)
    call report(code, stat, errmsg)
    if (code /= HF_OK) return
    call block%pointer(array, stat=stat, errmsg=errmsg)
    if (.not. present(stat)) return
    if (stat /= HF_OK) call block%free()
  end subroutine

  subroutine POINTER_TYPED(block, array, transposed, stat, errmsg)
    class(hf_block), intent(in) :: block
    ELEMENT, pointer, intent(out) :: array(..)
    logical, intent(in), optional :: transposed
    integer, intent(out), optional :: stat
    character(*), intent(inout), optional :: errmsg
    type(hf_array) :: found
    if (.not. locate(block, DTYPE, rank(array), transposed, found, stat, errmsg)) return
    select rank (array)
    rank (1)
      call c_f_pointer(found%data, array, found%shape(:1))
    rank (2)
      call c_f_pointer(found%data, array, found%shape(:2))
    rank (3)
      call c_f_pointer(found%data, array, found%shape(:3))
    rank (4)
      call c_f_pointer(found%data, array, found%shape(:4))
    rank (5)
      call c_f_pointer(found%data, array, found%shape(:5))
    rank (6)
      call c_f_pointer(found%data, array, found%shape(:6))
    rank (7)
      call c_f_pointer(found%data, array, found%shape(:7))
    end select
  end subroutine

  subroutine SEND_TYPED(pipe, array, timeout, stat, errmsg)
    class(hf_pipe), intent(in) :: pipe
    ELEMENT, contiguous, intent(in) :: array(..)
    real, intent(in), optional :: timeout
    integer, intent(out), optional :: stat
    character(*), intent(inout), optional :: errmsg
    call copy_elements(pipe, .true., array, storage_size(array), timeout, stat, errmsg)
  end subroutine

  subroutine RECEIVE_TYPED(pipe, array, timeout, stat, errmsg)
    class(hf_pipe), intent(in) :: pipe
    ELEMENT, contiguous, intent(inout) :: array(..)
    real, intent(in), optional :: timeout
    integer, intent(out), optional :: stat
    character(*), intent(inout), optional :: errmsg
    call copy_elements(pipe, .false., array, storage_size(array), timeout, stat, errmsg)
  end subroutine

#undef ALLOCATE_TYPED
#undef POINTER_TYPED
#undef SEND_TYPED
#undef RECEIVE_TYPED
#undef ELEMENT
#undef DTYPE
