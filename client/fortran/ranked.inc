! What headfirst.F90 needs for pointers to ELEMENT of rank NDIM.
!
! One procedure of assumed rank would not do: gfortran reads that rank from the pointer, where it is
! undefined if the pointer is a component that was never nullified. Nor would a shape of class(*),
! for which gfortran 12 passes the wrong elements of an array such as axes%extent.

#if defined(CLIENT_BINDINGS)
    procedure, private :: RANKED(allocate32), RANKED(allocate64)
    procedure, private :: RANKED(open_or_create32), RANKED(open_or_create64)
    generic :: allocate => RANKED(allocate32), RANKED(allocate64)
    generic :: open_or_create => RANKED(open_or_create32), RANKED(open_or_create64)
#elif defined(BLOCK_BINDINGS)
    procedure, private :: RANKED(pointer)
    generic :: pointer => RANKED(pointer)
#elif defined(SIMULATION_BINDINGS)
    procedure, private :: RANKED(zeros32), RANKED(zeros64)
    generic :: zeros => RANKED(zeros32), RANKED(zeros64)
#else
  subroutine RANKED(pointer)(block, array, transposed, stat, errmsg)
    class(hf_block), intent(in) :: block
    ELEMENT, pointer, intent(out) :: array(COLONS)
    class(*), intent(in), optional :: transposed
    class(*), intent(inout), optional :: stat
    character(*), intent(inout), optional :: errmsg
    type(hf_array) :: found
    nullify (array)
    if (locate(block, DTYPE, NDIM, transposed, found, stat, errmsg)) &
      call c_f_pointer(found%data, array, found%shape(:NDIM))
  end subroutine

  subroutine RANKED(allocate64)(client, block, array, shape, wait, stat, errmsg)
    class(hf_client), intent(in) :: client
    type(hf_block), intent(out) :: block
    ELEMENT, pointer, intent(out) :: array(COLONS)
    integer(c_int64_t), intent(in) :: shape(:)
    class(*), intent(in), optional :: wait
    class(*), intent(inout), optional :: stat
    character(*), intent(inout), optional :: errmsg
    nullify (array)
    if (provide(client, block, DTYPE, NDIM, shape, stat, errmsg, wait=wait)) &
      call RANKED(pointer)(block, array)
  end subroutine

  subroutine RANKED(allocate32)(client, block, array, shape, wait, stat, errmsg)
    class(hf_client), intent(in) :: client
    type(hf_block), intent(out) :: block
    ELEMENT, pointer, intent(out) :: array(COLONS)
    integer(c_int32_t), intent(in) :: shape(:)
    class(*), intent(in), optional :: wait
    class(*), intent(inout), optional :: stat
    character(*), intent(inout), optional :: errmsg
    call RANKED(allocate64)(client, block, array, int(shape, c_int64_t), wait, stat, errmsg)
  end subroutine

  subroutine RANKED(open_or_create64)(client, name, block, array, shape, stat, errmsg)
    class(hf_client), intent(in) :: client
    character(*), intent(in) :: name
    type(hf_block), intent(out) :: block
    ELEMENT, pointer, intent(out) :: array(COLONS)
    integer(c_int64_t), intent(in) :: shape(:)
    class(*), intent(inout), optional :: stat
    character(*), intent(inout), optional :: errmsg
    nullify (array)
    if (provide(client, block, DTYPE, NDIM, shape, stat, errmsg, name=name)) &
      call RANKED(pointer)(block, array)
  end subroutine

  subroutine RANKED(open_or_create32)(client, name, block, array, shape, stat, errmsg)
    class(hf_client), intent(in) :: client
    character(*), intent(in) :: name
    type(hf_block), intent(out) :: block
    ELEMENT, pointer, intent(out) :: array(COLONS)
    integer(c_int32_t), intent(in) :: shape(:)
    class(*), intent(inout), optional :: stat
    character(*), intent(inout), optional :: errmsg
    call RANKED(open_or_create64)(client, name, block, array, int(shape, c_int64_t), stat, errmsg)
  end subroutine

  subroutine RANKED(zeros64)(sim, name, array, shape, stat, errmsg)
    class(hf_simulation), intent(in) :: sim
    character(*), intent(in) :: name
    ELEMENT, pointer, intent(out) :: array(COLONS)
    integer(c_int64_t), intent(in) :: shape(:)
    class(*), intent(inout), optional :: stat
    character(*), intent(inout), optional :: errmsg
    type(c_ptr) :: data
    nullify (array)
    data = shared_zeros(sim, name, DTYPE, NDIM, shape, stat, errmsg)
    if (c_associated(data)) call c_f_pointer(data, array, max(shape(:NDIM), 0_c_int64_t))
  end subroutine

  subroutine RANKED(zeros32)(sim, name, array, shape, stat, errmsg)
    class(hf_simulation), intent(in) :: sim
    character(*), intent(in) :: name
    ELEMENT, pointer, intent(out) :: array(COLONS)
    integer(c_int32_t), intent(in) :: shape(:)
    class(*), intent(inout), optional :: stat
    character(*), intent(inout), optional :: errmsg
    call RANKED(zeros64)(sim, name, array, int(shape, c_int64_t), stat, errmsg)
  end subroutine
#endif

#undef NDIM
#undef COLONS
