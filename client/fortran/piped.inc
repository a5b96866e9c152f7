! What headfirst.F90 needs to send and receive the type ELEMENT.
!
! `array` must not be declared contiguous. The caller would then copy a section itself, and under
! -Ofast to its stack.

#ifdef PIPE_BINDINGS
    procedure, private :: TYPED(send), TYPED(receive)
    generic :: send => TYPED(send)
    generic :: receive => TYPED(receive)
#else
  subroutine TYPED(send)(pipe, array, timeout, stat, errmsg)
    class(hf_pipe), intent(in) :: pipe
    ELEMENT, intent(in) :: array(..)
    class(*), intent(in), optional :: timeout
    class(*), intent(inout), optional :: stat
    character(*), intent(inout), optional :: errmsg
    call copy_elements(pipe, .true., timeout, stat, errmsg, array, &
                       storage_size(array, c_size_t) / 8)
  end subroutine

  subroutine TYPED(receive)(pipe, array, timeout, stat, errmsg)
    class(hf_pipe), intent(in) :: pipe
    ELEMENT, intent(inout) :: array(..)
    class(*), intent(in), optional :: timeout
    class(*), intent(inout), optional :: stat
    character(*), intent(inout), optional :: errmsg
    call copy_elements(pipe, .false., timeout, stat, errmsg, array, &
                       storage_size(array, c_size_t) / 8)
  end subroutine
#endif

#undef SUFFIX
#undef ELEMENT
