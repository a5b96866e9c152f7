! The procedures of hf_simulation, for headfirst.F90.

  ! For the ranks of an MPI communicator, give comm=hf_mpi(...) of headfirst_mpi.f90.
  subroutine open_simulation(sim, every, stat, errmsg, comm)
    class(hf_simulation), intent(out) :: sim
    class(*), intent(in), optional :: every
    class(*), intent(inout), optional :: stat
    character(*), intent(inout), optional :: errmsg
    type(hf_communicator), intent(in), optional :: comm
    integer(c_int32_t) :: steps
    allocate (sim%files(0))
    if (.not. is_count(every, "every", steps, stat, errmsg)) return
    if (present(comm)) then
      call report(hf_simulation_open_on(comm, int(steps, c_int64_t), sim%handle), stat, errmsg)
    else
      call report(hf_simulation_open(int(steps, c_int64_t), sim%handle), stat, errmsg)
    end if
    sim%rank = hf_simulation_rank(sim%handle)
    sim%ranks = hf_simulation_ranks(sim%handle)
    sim%client%handle = hf_simulation_client(sim%handle)
  end subroutine

  subroutine close_simulation(sim)
    class(hf_simulation), intent(inout) :: sim
    call hf_simulation_close(sim%handle)
    sim%handle = c_null_ptr
    sim%client%handle = c_null_ptr
  end subroutine

  ! This rank's share of 1 to n is `first` to `last`.
  subroutine part(sim, n, first, last)
    class(hf_simulation), intent(in) :: sim
    class(*), intent(in) :: n
    class(*), intent(inout) :: first, last
    integer(c_int64_t) :: before, upto
    call hf_simulation_part(sim%handle, whole(n, "n must be an integer"), before, upto)
    call set_integer(first, "first", before + 1)
    call set_integer(last, "last", upto)
  end subroutine

  type(c_ptr) function shared_zeros(sim, name, dtype, ndim, shape, stat, errmsg) result(data)
    type(hf_simulation), intent(in) :: sim
    character(*), intent(in) :: name
    integer(c_int), intent(in) :: dtype
    integer, intent(in) :: ndim
    integer(c_int64_t), intent(in) :: shape(:)
    class(*), intent(inout), optional :: stat
    character(*), intent(inout), optional :: errmsg
    character(FAULT_LENGTH) :: fault
    data = c_null_ptr
    fault = shape_fault(shape, ndim)
    if (fault /= "") then
      call refuse(trim(fault), stat, errmsg)
    else
      call report(hf_simulation_zeros(sim%handle, c_text(name), dtype, int(ndim, c_int), &
                                      max(shape, 0_c_int64_t), HF_ORDER_F, data), stat, errmsg)
    end if
  end function

  ! `array` comes last, as in copy_elements.
  logical function is_in_one_piece(what, stat, errmsg, array)
    character(*), intent(in) :: what
    class(*), intent(inout), optional :: stat
    character(*), intent(inout), optional :: errmsg
    type(*), intent(in) :: array(..)
    is_in_one_piece = size(array, kind=c_size_t) >= 0 .and. is_contiguous(array)
    if (.not. is_in_one_piece) call refuse(what // " has gaps between its elements, or an " // &
      "assumed size: give a whole array, or a section such as a(:n)", stat, errmsg)
  end function

  ! `variable` is plain data of any type and rank, with the attribute `target`. It must not be an
  ! array of components, such as cells%mass: gfortran passes a copy of that, and nothing shows it.
  subroutine protect(sim, name, variable, stat, errmsg)
    class(hf_simulation), intent(in) :: sim
    character(*), intent(in) :: name
    type(*), target, intent(inout) :: variable(..)
    class(*), intent(inout), optional :: stat
    character(*), intent(inout), optional :: errmsg
    integer(c_int64_t), allocatable :: extents(:)
    integer(c_int) :: dtype
    if (.not. is_in_one_piece(trim(name), stat, errmsg, variable)) return
    extents = shape(variable, c_int64_t)
    dtype = dtype_of(variable)
    if (dtype == 0) then
      dtype = HF_UINT8
      extents = [int(element_bytes(variable), c_int64_t), extents]
    end if
    call report(hf_simulation_protect_array(sim%handle, c_text(name), address_of(variable), dtype, &
                                            int(size(extents), c_int), extents, HF_ORDER_F), &
                stat, errmsg)
  end subroutine

  ! With form="unformatted", the unit takes bytes, with no record marks.
  subroutine open_file(sim, path, unit, form, stat, errmsg)
    class(hf_simulation), intent(inout) :: sim
    character(*), intent(in) :: path
    class(*), intent(inout) :: unit
    character(*), intent(in), optional :: form
    class(*), intent(inout), optional :: stat
    character(*), intent(inout), optional :: errmsg
    type(output_file) :: file
    type(c_ptr) :: prepared
    character(kind=c_char), pointer :: letters(:)
    call report(hf_simulation_prepare_file(sim%handle, c_text(path), prepared), stat, errmsg)
    if (.not. c_associated(prepared)) return
    call c_f_pointer(prepared, letters, [strlen(prepared)])
    file%path = trim(path)
    file%prepared = transfer(letters, repeat(" ", size(letters)))
    file%form = "formatted"
    if (present(form)) file%form = form
    open (newunit=file%unit, file=file%prepared, form=file%form, access="stream", &
          action="write", position="append")
    call forget_closed_files(sim)
    sim%files = [pack(sim%files, sim%files%unit /= file%unit), file]
    call set_integer(unit, "unit", int(file%unit, int64))
  end subroutine

  ! The program may have closed a unit, and have got its number again for another file.
  subroutine forget_closed_files(sim)
    type(hf_simulation), intent(inout) :: sim
    logical :: is_open(size(sim%files))
    character(4096) :: name
    integer :: i, failure
    do i = 1, size(sim%files)
      name = ""
      inquire (unit=sim%files(i)%unit, opened=is_open(i), name=name, iostat=failure)
      is_open(i) = failure == 0 .and. is_open(i) .and. name == sim%files(i)%prepared
    end do
    if (.not. all(is_open)) sim%files = pack(sim%files, is_open)
  end subroutine

  subroutine flush_files(sim)
    type(hf_simulation), intent(inout) :: sim
    integer :: i
    if (.not. allocated(sim%files)) return
    call forget_closed_files(sim)
    do i = 1, size(sim%files)
      flush (sim%files(i)%unit)
    end do
  end subroutine

  ! `step` becomes the number of finished steps. If the loop's number of `steps` is given, its last
  ! step is always saved.
  subroutine resume(sim, step, steps, stat, errmsg)
    class(hf_simulation), intent(inout) :: sim
    class(*), intent(inout), optional :: step
    class(*), intent(in), optional :: steps
    class(*), intent(inout), optional :: stat
    character(*), intent(inout), optional :: errmsg
    integer(c_int64_t) :: total, finished
    integer(c_int) :: code
    total = -1
    finished = 0
    if (present(steps)) total = max(whole(steps, "steps must be an integer"), 0_int64)
    call flush_files(sim)
    code = hf_simulation_resume(sim%handle, total, finished)
    call report(code, stat, errmsg)
    if (present(step)) call set_integer(step, "step", finished)
    if (code == HF_OK) call reopen_files(sim)
  end subroutine

  ! A unit remembers its position, so one that has written to a stand-in must be opened anew.
  subroutine reopen_files(sim)
    type(hf_simulation), intent(inout) :: sim
    type(c_ptr) :: prepared
    character(kind=c_char), pointer :: letters(:)
    character(:), allocatable :: real_path
    integer :: i
    do i = 1, size(sim%files)
      associate (file => sim%files(i))
        if (index(file%prepared, "/proc/self/fd/") /= 1) cycle
        call report(hf_simulation_prepare_file(sim%handle, c_text(file%path), prepared))
        call c_f_pointer(prepared, letters, [strlen(prepared)])
        real_path = transfer(letters, repeat(" ", size(letters)))
        file%prepared = real_path
        open (unit=file%unit, file=real_path, form=file%form, access="stream", action="write", &
              position="append")
      end associate
    end do
  end subroutine

  logical function checkpoint_due(sim)
    class(hf_simulation), intent(in) :: sim
    checkpoint_due = hf_simulation_checkpoint_due(sim%handle) /= 0
  end function

  subroutine end_step(sim, stat, errmsg)
    class(hf_simulation), intent(inout) :: sim
    class(*), intent(inout), optional :: stat
    character(*), intent(inout), optional :: errmsg
    if (sim%checkpoint_due()) call flush_files(sim)
    call report(hf_simulation_end_step(sim%handle), stat, errmsg)
  end subroutine

  subroutine meet_ranks(sim, stat, errmsg)
    class(hf_simulation), intent(in) :: sim
    class(*), intent(inout), optional :: stat
    character(*), intent(inout), optional :: errmsg
    call report(hf_simulation_barrier(sim%handle), stat, errmsg)
  end subroutine

  ! Each of the next four replaces a number or a contiguous array with the result, as co_sum does.
  subroutine sum_over_ranks(sim, values, stat, errmsg)
    class(hf_simulation), intent(in) :: sim
    type(*), target, intent(inout) :: values(..)
    class(*), intent(inout), optional :: stat
    character(*), intent(inout), optional :: errmsg
    if (.not. is_in_one_piece("the argument of sum", stat, errmsg, values)) return
    call report(hf_simulation_sum(sim%handle, address_of(values), dtype_of(values), &
                                  size(values, kind=c_size_t)), stat, errmsg)
  end subroutine

  subroutine min_over_ranks(sim, values, stat, errmsg)
    class(hf_simulation), intent(in) :: sim
    type(*), target, intent(inout) :: values(..)
    class(*), intent(inout), optional :: stat
    character(*), intent(inout), optional :: errmsg
    if (.not. is_in_one_piece("the argument of min", stat, errmsg, values)) return
    call report(hf_simulation_min(sim%handle, address_of(values), dtype_of(values), &
                                  size(values, kind=c_size_t)), stat, errmsg)
  end subroutine

  subroutine max_over_ranks(sim, values, stat, errmsg)
    class(hf_simulation), intent(in) :: sim
    type(*), target, intent(inout) :: values(..)
    class(*), intent(inout), optional :: stat
    character(*), intent(inout), optional :: errmsg
    if (.not. is_in_one_piece("the argument of max", stat, errmsg, values)) return
    call report(hf_simulation_max(sim%handle, address_of(values), dtype_of(values), &
                                  size(values, kind=c_size_t)), stat, errmsg)
  end subroutine

  subroutine broadcast(sim, values, root, stat, errmsg)
    class(hf_simulation), intent(in) :: sim
    type(*), target, intent(inout) :: values(..)
    class(*), intent(in), optional :: root
    class(*), intent(inout), optional :: stat
    character(*), intent(inout), optional :: errmsg
    integer(c_int32_t) :: from
    if (.not. is_count(root, "root", from, stat, errmsg)) return
    if (.not. is_in_one_piece("the argument of broadcast", stat, errmsg, values)) return
    if (dtype_of(values) /= 0) then
      call report(hf_simulation_broadcast(sim%handle, address_of(values), dtype_of(values), &
                                          size(values, kind=c_size_t), from), stat, errmsg)
    else
      call report(hf_simulation_broadcast(sim%handle, address_of(values), HF_UINT8, &
                                          size(values, kind=c_size_t) * element_bytes(values), &
                                          from), stat, errmsg)
    end if
  end subroutine
