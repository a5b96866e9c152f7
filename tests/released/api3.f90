! Uses every Fortran name that release 0659cd3 added to those in api2.f90, with its arguments by
! position, by keyword and left out. Never edit it to suit a change: if it fails, so do users'
! programs. It needs a fresh daemon with default flags in $HEADFIRST_DIR.
program api3
  use, intrinsic :: iso_c_binding, only: c_associated
  use, intrinsic :: iso_fortran_env
  use headfirst
  implicit none
  type(hf_client) :: client, other
  integer :: s
  character(200) :: e

  call expect(all([HF_ERR_END_OF_PIPE, HF_ERR_BROKEN_PIPE, HF_ERR_DAMAGED] == [11, 12, 13]), &
              "the numbers of errors")
  call client%connect()
  call other%connect(timeout=60_int64, wait=1._real64)
  call kinds()
  call ranks()
  call kept_arrays()
  call barriers()
  call queues()
  call pipes()
  print "(a)", "every released name works"

contains

  subroutine expect(holds, what)
    logical, intent(in) :: holds
    character(*), intent(in) :: what
    if (.not. holds) error stop "api3.f90: this no longer holds: " // what
  end subroutine

  subroutine kinds()
    type(hf_block) :: b
    real(real64), pointer :: a(:, :)
    integer(int64) :: wide
    call client%allocate(b, a, [2_int64, 3_int64], 1, wide)
    call expect(wide == HF_OK .and. all(shape(a) == [2, 3]), "extents and stat of 64 bits")
    call b%publish("kinds", keep=logical(.false., int8))
    call client%allocate(b, a, [-2000000, 1], stat=s)
    call expect(s == HF_ERR_INVALID .and. .not. associated(a), "an extent that has overflowed")
  end subroutine

  subroutine ranks()
    real, pointer :: line(:) => null(), grid(:, :) => null()
    call assumed_rank(line)
    call assumed_rank(grid)
    call expect(size(line) == 2 .and. all(shape(grid) == [2, 3]), "an assumed rank, once selected")
  end subroutine

  subroutine assumed_rank(a)
    real, pointer, intent(out) :: a(..)
    type(hf_block) :: b
    select rank (a)
    rank (1)
      call client%allocate(b, a, [2]); call b%pointer(a)
    rank (2)
      call client%open_or_create("grid", b, a, [2, 3]); call b%pointer(a)
    end select
  end subroutine

  subroutine kept_arrays()
    type(hf_block) :: b
    integer(int8), pointer :: i1(:)
    integer(int16), pointer :: i2(:, :)
    integer(int32), pointer :: i4(:, :, :)
    integer(int64), pointer :: i8(:, :, :, :)
    real(real32), pointer :: r4(:, :, :, :, :)
    real(real64), pointer :: r8(:, :, :, :, :, :)
    complex(real32), pointer :: c4(:, :, :, :, :, :, :)
    complex(real64), pointer :: c8(:)
    call client%open_or_create("i1", b, i1, [2])
    call expect(all(i1 == 0), "zeros at first")
    i1 = 7
    call b%free()
    call other%open_or_create("i1", b, i1, [2_int64])
    call expect(all(i1 == 7), "a kept array")
    call client%open_or_create("i2", b, i2, [2, 3])
    call client%open_or_create("i4", b, i4, [2, 3, 4])
    call client%open_or_create("i8", b, i8, [1, 1, 1, 2])
    call client%open_or_create("r4", b, r4, [1, 1, 1, 1, 2])
    call client%open_or_create("r8", b, r8, [1, 1, 1, 1, 1, 2])
    call client%open_or_create("c4", b, c4, [1, 1, 1, 1, 1, 1, 2], s, e)
    call expect(s == HF_OK .and. all(shape(i4) == [2, 3, 4]) .and. size(c4) == 2, "shapes")
    call client%open_or_create(name="i1", block=b, array=c8, shape=[2], stat=s, errmsg=e)
    call expect(s == HF_ERR_INVALID .and. .not. associated(c8), "another type")
  end subroutine

  subroutine barriers()
    type(hf_barrier) :: barrier
    integer :: place
    call client%barrier("barrier", 1_int64, barrier)
    call barrier%abort()
    call barrier%abort(s, e)
    call barrier%abort(stat=s, errmsg=e)
    call barrier%wait_with_index(place, 60., s, e)
    call expect(s == HF_ERR_STATE .and. place == -1, "an aborted barrier")
    call barrier%reset()
    call barrier%reset(s, e)
    call barrier%reset(stat=s, errmsg=e)
    call barrier%wait_with_index(place)
    call barrier%wait_with_index(index=place, timeout=60., stat=s, errmsg=e)
    call expect(s == HF_OK .and. place == 0, "a barrier's index")
    call barrier%close()
  end subroutine

  subroutine queues()
    type(hf_queue) :: queue, failed
    type(hf_block) :: sent, got
    type(hf_job) :: job
    integer, pointer :: a(:), b(:)
    call client%queue("queue", queue, 3, s, e, 1)
    call client%queue("queue", queue, max_deliveries=1)
    call queue%failed(failed)
    call queue%failed(failed, s, e)
    call queue%failed(failed=failed, stat=s, errmsg=e)
    call client%allocate(sent, a, [2])
    call queue%put(sent)
    call queue%get(got, job)
    call queue%join(0.005, s, e)
    call expect(s == HF_ERR_TIMEOUT, "a job that is open")
    call job%requeue()
    call queue%join(timeout=60., stat=s, errmsg=e)
    call expect(s == HF_OK, "a queue whose work is done")
    call queue%join()
    call failed%get(got, timeout=60.)
    call got%pointer(b)
    call expect(associated(a, b), "a job that failed")
  end subroutine

  subroutine pipes()
    type(hf_pipe) :: near, far
    integer(int8) :: i1
    integer(int16) :: i2(2)
    integer(int32) :: i4(2, 3), row(3)
    integer(int64) :: i8
    real(real32) :: r4
    real(real64) :: r8
    complex(real32) :: c4
    complex(real64) :: c8
    integer :: length
    logical :: ready
    call client%pipe("unused", near)
    call near%close()
    call client%pipe("pipe", near, 4096, s, e)
    call other%pipe(name="pipe", pipe=far, size=0, stat=s, errmsg=e)
    call far%poll(ready)
    call expect(c_associated(far%handle) .and. .not. ready, "an empty pipe")
    call far%peek(length, 0.005, s, e)
    call expect(s == HF_ERR_TIMEOUT, "a pipe's timeout")

    i4 = reshape([1, 2, 3, 4, 5, 6], [2, 3])
    call near%send(i4(2, :))
    call far%poll(ready, 60., s, e)
    call far%poll(ready=ready, wait=60., stat=s, errmsg=e)
    call far%peek(length)
    call far%peek(bytes=length, timeout=60., stat=s, errmsg=e)
    call far%receive(i4, 60., s, e)
    call expect(ready .and. length == 12 .and. s == HF_ERR_INVALID, "a message of another size")
    call far%receive(row)
    call expect(all(row == [2, 4, 6]), "a section")

    call near%send(1_int8); call far%receive(i1)
    call near%send([2_int16, 2_int16]); call far%receive(i2)
    call near%send(3_int64); call far%receive(i8)
    call near%send(4._real32); call far%receive(r4)
    call near%send(5._real64); call far%receive(r8)
    call near%send((6._real32, 0._real32), 60., s, e); call far%receive(c4)
    call near%send((7._real64, 0._real64)); call far%receive(c8)
    call expect(i1 == 1 .and. all(i2 == 2) .and. i8 == 3 .and. nint(r4) == 4 .and. &
                nint(r8) == 5 .and. nint(real(c4)) == 6 .and. nint(real(c8)) == 7, "each type")

    call near%close()
    call far%receive(array=row, timeout=60., stat=s, errmsg=e)
    call expect(s == HF_ERR_END_OF_PIPE, "the end of a pipe")
    call far%send(array=row, timeout=60., stat=s, errmsg=e)
    call expect(s == HF_ERR_BROKEN_PIPE, "a broken pipe")
    call far%close()
  end subroutine
end program
