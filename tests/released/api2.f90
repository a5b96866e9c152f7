! Uses every Fortran name of release f663c2c, with its arguments by position, by keyword and left
! out. Never edit it to suit a change: if it fails, so do users' programs. It needs a fresh daemon
! with default flags in $HEADFIRST_DIR.
program api2
  use, intrinsic :: iso_c_binding, only: c_associated
  use, intrinsic :: iso_fortran_env
  use headfirst
  implicit none
  type(hf_client) :: client
  integer :: s
  character(200) :: e

  call expect(all([HF_OK, HF_ERR_INVALID, HF_ERR_NO_ROOM, HF_ERR_NOT_FOUND, HF_ERR_EXISTS, &
                   HF_ERR_PERMISSION, HF_ERR_TIMEOUT, HF_ERR_PEER_DIED, HF_ERR_UNAVAILABLE, &
                   HF_ERR_STATE, HF_ERR_INTERNAL] == [(s, s=0, 10)]), "the numbers of errors")
  call client%connect("", "label", 60., 1., s, e)
  call expect(s == HF_OK .and. c_associated(client%handle), "connect")
  call client%disconnect()
  call client%connect(dir="", label="label", timeout=60., wait=1., stat=s, errmsg=e)
  call client%disconnect()
  call client%connect()
  call types()
  call names()
  call barriers_and_locks()
  call queues()
  print "(a)", "every released name works"

contains

  subroutine expect(holds, what)
    logical, intent(in) :: holds
    character(*), intent(in) :: what
    if (.not. holds) error stop "api2.f90: this no longer holds: " // what
  end subroutine

  subroutine types()
    type(hf_block) :: b
    integer(int8), pointer :: i1(:) => null()
    integer(int16), pointer :: i2(:, :) => null()
    integer(int32), pointer :: i4(:, :, :) => null()
    integer(int64), pointer :: i8(:, :, :, :) => null()
    real(real32), pointer :: r4(:, :, :, :, :) => null()
    real(real64), pointer :: r8(:, :, :, :, :, :) => null()
    complex(real32), pointer :: c4(:, :, :, :, :, :, :) => null()
    complex(real64), pointer :: c8(:) => null()
    call client%allocate(b, i1, [2]); call b%pointer(i1)
    call client%allocate(b, i2, [2, 3]); call b%pointer(i2)
    call client%allocate(b, i4, [2, 3, 4]); call b%pointer(i4)
    call client%allocate(b, i8, [1, 1, 1, 2]); call b%pointer(i8)
    call client%allocate(b, r4, [1, 1, 1, 1, 2]); call b%pointer(r4)
    call client%allocate(b, r8, [1, 1, 1, 1, 1, 2]); call b%pointer(r8)
    call client%allocate(b, c4, [1, 1, 1, 1, 1, 1, 2], 1., s, e); call b%pointer(c4, .false., s, e)
    call client%allocate(block=b, array=c8, shape=[2], wait=1., stat=s, errmsg=e)
    call expect(all(shape(i4) == [2, 3, 4]) .and. size(c4) == 2 .and. size(c8) == 2, "allocate")
    call b%pointer(array=i1, transposed=.false., stat=s, errmsg=e)
    call expect(s == HF_ERR_INVALID .and. e /= "" .and. c_associated(b%handle), "another type")
  end subroutine

  subroutine names()
    type(hf_block) :: b
    integer, pointer :: a(:) => null()
    call client%allocate(b, a, [2])
    a = 7
    call b%publish("name")
    call client%unpublish("name")
    call b%publish("name", .false., .true., s, e)
    call client%unpublish("name", s, e)
    call expect(s == HF_OK, "publish and unpublish")
    call client%unpublish(name="name", stat=s, errmsg=e)
    call expect(s == HF_ERR_NOT_FOUND, "a name that has gone")
    call b%publish(name="name", keep=.true., readonly=.false., stat=s, errmsg=e)
    call b%free()
    call client%open("name", b)
    call b%free(s, e)
    call client%open("name", b, 1., .true., .false., s, e)
    call b%pointer(a)
    call expect(all(a == 7), "keep and take")
    call b%free(stat=s, errmsg=e)
    call client%open(name="name", block=b, wait=0., take=.false., readonly=.true., stat=s, errmsg=e)
    call expect(s == HF_ERR_NOT_FOUND, "a name that was taken")
  end subroutine

  subroutine barriers_and_locks()
    type(hf_barrier) :: barrier
    type(hf_lock) :: lock
    call client%barrier("barrier", 2, barrier, s, e)
    call client%barrier(name="barrier", parties=2, barrier=barrier, stat=s, errmsg=e)
    call barrier%wait(0.005, s, e)
    call expect(s == HF_ERR_TIMEOUT, "a barrier's timeout")
    call expect(hf_last_dead_pid() == 0, "a death that did not happen")
    call barrier%resize(3, s, e)
    call barrier%resize(parties=1, stat=s, errmsg=e)
    call barrier%wait()
    call barrier%wait(timeout=60., stat=s, errmsg=e)
    call expect(s == HF_OK .and. c_associated(barrier%handle), "a barrier of one")
    call barrier%close()

    call client%lock("lock", lock, s, e)
    call client%lock(name="lock", lock=lock, stat=s, errmsg=e)
    call lock%acquire()
    call lock%release()
    call lock%acquire(60., .true., s, e)
    call lock%release(s, e)
    call expect(s == HF_OK .and. c_associated(lock%handle), "recover")
    call lock%acquire(timeout=60., recover=.false., stat=s, errmsg=e)
    call lock%release(stat=s, errmsg=e)
    call expect(s == HF_OK, "acquire")
    call lock%close()
  end subroutine

  subroutine queues()
    type(hf_queue) :: queue
    type(hf_block) :: sent, got
    type(hf_job) :: job
    integer, pointer :: a(:) => null(), b(:) => null()
    call client%queue("queue", queue, 3, s, e)
    call client%queue(name="queue", queue=queue, maxsize=3, stat=s, errmsg=e)
    call client%queue("queue", queue)
    call client%allocate(sent, a, [2])
    call queue%put(sent)
    call queue%put(sent, 60., s, e)
    call queue%put(sent)
    call queue%put(block=sent, timeout=0.005, stat=s, errmsg=e)
    call expect(s == HF_ERR_TIMEOUT, "a full queue")
    call queue%get(got, job)
    call job%requeue()
    call queue%get(got, job, 60., s, e)
    call expect(job%deliveries == 2 .and. c_associated(job%handle), "a job that came back")
    call job%ack(s, e)
    call queue%get(block=got, job=job, timeout=60., stat=s, errmsg=e)
    call job%ack(stat=s, errmsg=e)
    call queue%get(got)
    call got%pointer(b)
    call expect(associated(a, b) .and. c_associated(queue%handle), "an array by reference")
    call queue%get(got, timeout=0., stat=s)
    call expect(s == HF_ERR_TIMEOUT, "an empty queue")
    call queue%close()
  end subroutine
end program
