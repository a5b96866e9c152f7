! The Fortran client of headfirstd: arrays in shared memory, as ordinary pointers.
!
! A procedure that can fail takes `stat` and `errmsg`, as allocate does. Without `stat`, a failure
! prints its cause and stops the program. Times are in seconds. A `timeout` that is left out sets no
! limit, and a `wait` that is left out is 0. A handle is ended once, by its own procedure or by the
! end of the process. A copy of it is the same handle.
module headfirst
  use headfirst_c
  use headfirst_calls
  implicit none
  private
  public :: HF_OK, HF_ERR_INVALID, HF_ERR_NO_ROOM, HF_ERR_NOT_FOUND, HF_ERR_EXISTS, &
            HF_ERR_PERMISSION, HF_ERR_TIMEOUT, HF_ERR_PEER_DIED, HF_ERR_UNAVAILABLE, &
            HF_ERR_STATE, HF_ERR_INTERNAL, HF_ERR_END_OF_PIPE, HF_ERR_BROKEN_PIPE, &
            HF_ERR_DAMAGED, hf_last_dead_pid

  ! An owner, whose blocks return to the heap when its process ends in any way.
  type, public :: hf_client
    type(c_ptr) :: handle = c_null_ptr  ! For the functions of headfirst.h, as in the other types.
  contains
    procedure :: connect, disconnect, unpublish
    procedure :: open => open_block
    procedure :: barrier => open_barrier
    procedure :: lock => open_lock
    procedure :: queue => open_queue
    procedure :: pipe => open_pipe
    ! allocate(block, array, shape, wait) makes an array in Fortran's order, and does not clear it.
    procedure, private :: allocate_i1, allocate_i2, allocate_i4, allocate_i8
    procedure, private :: allocate_r4, allocate_r8, allocate_c4, allocate_c8
    generic :: allocate => allocate_i1, allocate_i2, allocate_i4, allocate_i8, &
                           allocate_r4, allocate_r8, allocate_c4, allocate_c8
  end type

  ! The bytes of one array. Its pointers are valid until it is freed.
  type, public :: hf_block
    type(c_ptr) :: handle = c_null_ptr
  contains
    procedure :: publish, free
    ! pointer(array, transposed) points `array` at it. An array in C's order needs `transposed`,
    ! and comes with its indices reversed.
    procedure, private :: pointer_i1, pointer_i2, pointer_i4, pointer_i8
    procedure, private :: pointer_r4, pointer_r8, pointer_c4, pointer_c8
    generic :: pointer => pointer_i1, pointer_i2, pointer_i4, pointer_i8, &
                          pointer_r4, pointer_r8, pointer_c4, pointer_c8
  end type

  type, public :: hf_barrier
    type(c_ptr) :: handle = c_null_ptr
  contains
    procedure :: wait => wait_at_barrier
    procedure :: wait_with_index
    procedure :: abort => abort_barrier
    procedure :: reset => reset_barrier
    procedure :: resize
    procedure :: close => close_barrier
  end type

  type, public :: hf_lock
    type(c_ptr) :: handle = c_null_ptr
  contains
    procedure :: acquire, release
    procedure :: close => close_lock
  end type

  ! Each of its messages is one array, which goes by reference.
  type, public :: hf_queue
    type(c_ptr) :: handle = c_null_ptr
  contains
    procedure :: put, get, join
    procedure :: failed => open_failed
    procedure :: close => close_queue
  end type

  ! A message that goes back to the front of its queue if the process ends before `ack`.
  type, public :: hf_job
    type(c_ptr) :: handle = c_null_ptr
    integer :: deliveries = 0  ! 1 the first time, and one more each time that it has come back.
  contains
    procedure :: ack, requeue
  end type

  ! One end of a pipe. Each message is a copy of the elements of an array, a section or a scalar, as
  ! plain bytes with no type or shape.
  type, public :: hf_pipe
    type(c_ptr) :: handle = c_null_ptr
  contains
    procedure :: peek, poll
    procedure :: close => close_pipe
    ! send(array, timeout) waits while the ring is full.
    procedure, private :: send_i1, send_i2, send_i4, send_i8
    procedure, private :: send_r4, send_r8, send_c4, send_c8
    generic :: send => send_i1, send_i2, send_i4, send_i8, &
                       send_r4, send_r8, send_c4, send_c8
    ! receive(array, timeout) refuses a message of another size, which stays in the pipe.
    procedure, private :: receive_i1, receive_i2, receive_i4, receive_i8
    procedure, private :: receive_r4, receive_r8, receive_c4, receive_c8
    generic :: receive => receive_i1, receive_i2, receive_i4, receive_i8, &
                          receive_r4, receive_r8, receive_c4, receive_c8
  end type

contains

  ! `timeout` is how long each later call waits for the daemon, by default 30.
  subroutine connect(client, dir, label, timeout, wait, stat, errmsg)
    class(hf_client), intent(out) :: client
    character(*), intent(in), optional :: dir, label
    real, intent(in), optional :: timeout, wait
    integer, intent(out), optional :: stat
    character(*), intent(inout), optional :: errmsg
    call report(hf_connect_with(c_text(dir), c_text(label), seconds(timeout), seconds(wait), &
                                0_c_int, client%handle), stat, errmsg)
  end subroutine

  subroutine disconnect(client)
    class(hf_client), intent(inout) :: client
    call hf_disconnect(client%handle)
    client%handle = c_null_ptr
  end subroutine

  subroutine publish(block, name, keep, readonly, stat, errmsg)
    class(hf_block), intent(in) :: block
    character(*), intent(in) :: name
    logical, intent(in), optional :: keep, readonly
    integer, intent(out), optional :: stat
    character(*), intent(inout), optional :: errmsg
    call report(hf_publish(block%handle, c_text(name), &
                           flag(keep, HF_KEEP) + flag(readonly, HF_READONLY)), stat, errmsg)
  end subroutine

  subroutine open_block(client, name, block, wait, take, readonly, stat, errmsg)
    class(hf_client), intent(in) :: client
    character(*), intent(in) :: name
    type(hf_block), intent(out) :: block
    real, intent(in), optional :: wait
    logical, intent(in), optional :: take, readonly
    integer, intent(out), optional :: stat
    character(*), intent(inout), optional :: errmsg
    integer(c_int) :: flags
    flags = flag(take, HF_TAKE) + flag(readonly, HF_READONLY)
    call report(hf_open(client%handle, c_text(name), flags, seconds(wait), block%handle), &
                stat, errmsg)
  end subroutine

  subroutine unpublish(client, name, stat, errmsg)
    class(hf_client), intent(in) :: client
    character(*), intent(in) :: name
    integer, intent(out), optional :: stat
    character(*), intent(inout), optional :: errmsg
    call report(hf_unpublish(client%handle, c_text(name)), stat, errmsg)
  end subroutine

  subroutine free(block, stat, errmsg)
    class(hf_block), intent(inout) :: block
    integer, intent(out), optional :: stat
    character(*), intent(inout), optional :: errmsg
    call report(hf_free(block%handle), stat, errmsg)
    block%handle = c_null_ptr
  end subroutine

  ! Whether a pointer of this type and rank can stand for the block's array. If so, `found` has the
  ! shape to give it.
  logical function locate(block, dtype, ndim, transposed, found, stat, errmsg)
    type(hf_block), intent(in) :: block
    integer(c_int), intent(in) :: dtype
    integer, intent(in) :: ndim
    logical, intent(in), optional :: transposed
    type(hf_array), intent(out) :: found
    integer, intent(out), optional :: stat
    character(*), intent(inout), optional :: errmsg
    character(:), allocatable :: fault
    integer(c_int) :: code
    logical :: reversed
    locate = .false.
    code = hf_block_array(block%handle, found)
    call report(code, stat, errmsg)
    if (code /= HF_OK) return
    reversed = flag(transposed, HF_ORDER_C) /= 0
    fault = layout_fault(found, dtype, ndim, reversed)
    locate = fault == ""
    if (.not. locate) call refuse(fault, stat, errmsg)
    if (locate .and. reversed) found%shape(:ndim) = found%shape(ndim:1:-1)
  end function

#define ALLOCATE_TYPED allocate_i1
#define POINTER_TYPED pointer_i1
#define SEND_TYPED send_i1
#define RECEIVE_TYPED receive_i1
#define ELEMENT integer(c_int8_t)
#define DTYPE HF_INT8
#include "typed.inc"

#define ALLOCATE_TYPED allocate_i2
#define POINTER_TYPED pointer_i2
#define SEND_TYPED send_i2
#define RECEIVE_TYPED receive_i2
#define ELEMENT integer(c_int16_t)
#define DTYPE HF_INT16
#include "typed.inc"

#define ALLOCATE_TYPED allocate_i4
#define POINTER_TYPED pointer_i4
#define SEND_TYPED send_i4
#define RECEIVE_TYPED receive_i4
#define ELEMENT integer(c_int32_t)
#define DTYPE HF_INT32
#include "typed.inc"

#define ALLOCATE_TYPED allocate_i8
#define POINTER_TYPED pointer_i8
#define SEND_TYPED send_i8
#define RECEIVE_TYPED receive_i8
#define ELEMENT integer(c_int64_t)
#define DTYPE HF_INT64
#include "typed.inc"

#define ALLOCATE_TYPED allocate_r4
#define POINTER_TYPED pointer_r4
#define SEND_TYPED send_r4
#define RECEIVE_TYPED receive_r4
#define ELEMENT real(c_float)
#define DTYPE HF_FLOAT32
#include "typed.inc"

#define ALLOCATE_TYPED allocate_r8
#define POINTER_TYPED pointer_r8
#define SEND_TYPED send_r8
#define RECEIVE_TYPED receive_r8
#define ELEMENT real(c_double)
#define DTYPE HF_FLOAT64
#include "typed.inc"

#define ALLOCATE_TYPED allocate_c4
#define POINTER_TYPED pointer_c4
#define SEND_TYPED send_c4
#define RECEIVE_TYPED receive_c4
#define ELEMENT complex(c_float_complex)
#define DTYPE HF_COMPLEX64
#include "typed.inc"

#define ALLOCATE_TYPED allocate_c8
#define POINTER_TYPED pointer_c8
#define SEND_TYPED send_c8
#define RECEIVE_TYPED receive_c8
#define ELEMENT complex(c_double_complex)
#define DTYPE HF_COMPLEX128
#include "typed.inc"

  subroutine open_barrier(client, name, parties, barrier, stat, errmsg)
    class(hf_client), intent(in) :: client
    character(*), intent(in) :: name
    integer, intent(in) :: parties
    type(hf_barrier), intent(out) :: barrier
    integer, intent(out), optional :: stat
    character(*), intent(inout), optional :: errmsg
    call report(hf_barrier_open(client%handle, c_text(name), parties, barrier%handle), stat, errmsg)
  end subroutine

  subroutine wait_at_barrier(barrier, timeout, stat, errmsg)
    class(hf_barrier), intent(in) :: barrier
    real, intent(in), optional :: timeout
    integer, intent(out), optional :: stat
    character(*), intent(inout), optional :: errmsg
    call report(hf_barrier_wait(barrier%handle, seconds(timeout, HF_FOREVER)), stat, errmsg)
  end subroutine

  ! Each thread of the round gets a different index, counting from 0. After an error it is -1.
  subroutine wait_with_index(barrier, index, timeout, stat, errmsg)
    class(hf_barrier), intent(in) :: barrier
    integer, intent(out) :: index
    real, intent(in), optional :: timeout
    integer, intent(out), optional :: stat
    character(*), intent(inout), optional :: errmsg
    index = -1
    call report(hf_barrier_wait_with_index(barrier%handle, seconds(timeout, HF_FOREVER), index), &
                stat, errmsg)
  end subroutine

  subroutine abort_barrier(barrier, stat, errmsg)
    class(hf_barrier), intent(in) :: barrier
    integer, intent(out), optional :: stat
    character(*), intent(inout), optional :: errmsg
    call report(hf_barrier_abort(barrier%handle), stat, errmsg)
  end subroutine

  subroutine reset_barrier(barrier, stat, errmsg)
    class(hf_barrier), intent(in) :: barrier
    integer, intent(out), optional :: stat
    character(*), intent(inout), optional :: errmsg
    call report(hf_barrier_reset(barrier%handle), stat, errmsg)
  end subroutine

  subroutine resize(barrier, parties, stat, errmsg)
    class(hf_barrier), intent(in) :: barrier
    integer, intent(in) :: parties
    integer, intent(out), optional :: stat
    character(*), intent(inout), optional :: errmsg
    call report(hf_barrier_resize(barrier%handle, parties), stat, errmsg)
  end subroutine

  subroutine close_barrier(barrier)
    class(hf_barrier), intent(inout) :: barrier
    call hf_barrier_close(barrier%handle)
    barrier%handle = c_null_ptr
  end subroutine

  subroutine open_lock(client, name, lock, stat, errmsg)
    class(hf_client), intent(in) :: client
    character(*), intent(in) :: name
    type(hf_lock), intent(out) :: lock
    integer, intent(out), optional :: stat
    character(*), intent(inout), optional :: errmsg
    call report(hf_lock_open(client%handle, c_text(name), lock%handle), stat, errmsg)
  end subroutine

  ! With `recover`, it takes the lock even from a holder that has died.
  subroutine acquire(lock, timeout, recover, stat, errmsg)
    class(hf_lock), intent(in) :: lock
    real, intent(in), optional :: timeout
    logical, intent(in), optional :: recover
    integer, intent(out), optional :: stat
    character(*), intent(inout), optional :: errmsg
    if (flag(recover, 1_c_int) /= 0) then
      call report(hf_lock_recover(lock%handle, seconds(timeout, HF_FOREVER)), stat, errmsg)
    else
      call report(hf_lock_acquire(lock%handle, seconds(timeout, HF_FOREVER)), stat, errmsg)
    end if
  end subroutine

  subroutine release(lock, stat, errmsg)
    class(hf_lock), intent(in) :: lock
    integer, intent(out), optional :: stat
    character(*), intent(inout), optional :: errmsg
    call report(hf_lock_release(lock%handle), stat, errmsg)
  end subroutine

  subroutine close_lock(lock)
    class(hf_lock), intent(inout) :: lock
    call hf_lock_close(lock%handle)
    lock%handle = c_null_ptr
  end subroutine

  ! A job that has been delivered `max_deliveries` times and comes back moves to `queue%failed`.
  subroutine open_queue(client, name, queue, maxsize, stat, errmsg, max_deliveries)
    class(hf_client), intent(in) :: client
    character(*), intent(in) :: name
    type(hf_queue), intent(out) :: queue
    integer, intent(in), optional :: maxsize, max_deliveries
    integer, intent(out), optional :: stat
    character(*), intent(inout), optional :: errmsg
    integer(c_int32_t) :: most_waiting, most_deliveries
    most_waiting = 0
    most_deliveries = 0
    if (present(maxsize)) most_waiting = max(maxsize, 0)
    if (present(max_deliveries)) most_deliveries = max(max_deliveries, 0)
    call report(hf_queue_open_with(client%handle, c_text(name), most_waiting, most_deliveries, &
                                   queue%handle), stat, errmsg)
  end subroutine

  subroutine open_failed(queue, failed, stat, errmsg)
    class(hf_queue), intent(in) :: queue
    type(hf_queue), intent(out) :: failed
    integer, intent(out), optional :: stat
    character(*), intent(inout), optional :: errmsg
    call report(hf_queue_failed(queue%handle, failed%handle), stat, errmsg)
  end subroutine

  ! Returns when no message waits and no job is open.
  subroutine join(queue, timeout, stat, errmsg)
    class(hf_queue), intent(in) :: queue
    real, intent(in), optional :: timeout
    integer, intent(out), optional :: stat
    character(*), intent(inout), optional :: errmsg
    call report(hf_queue_join(queue%handle, seconds(timeout, HF_FOREVER)), stat, errmsg)
  end subroutine

  ! The caller keeps its block, and may free it at once.
  subroutine put(queue, block, timeout, stat, errmsg)
    class(hf_queue), intent(in) :: queue
    type(hf_block), intent(in) :: block
    real, intent(in), optional :: timeout
    integer, intent(out), optional :: stat
    character(*), intent(inout), optional :: errmsg
    call report(hf_queue_put_array(queue%handle, block%handle, seconds(timeout, HF_FOREVER)), &
                stat, errmsg)
  end subroutine

  ! Takes the oldest message for good or, if `job` is given, as a job. One that is not a shared
  ! array is refused and stays in the queue.
  subroutine get(queue, block, job, timeout, stat, errmsg)
    class(hf_queue), intent(in) :: queue
    type(hf_block), intent(out) :: block
    type(hf_job), intent(out), optional :: job
    real, intent(in), optional :: timeout
    integer, intent(out), optional :: stat
    character(*), intent(inout), optional :: errmsg
    integer(c_int) :: code
    if (present(job)) then
      code = hf_queue_get_array(queue%handle, seconds(timeout, HF_FOREVER), block%handle, job%handle)
      job%deliveries = hf_message_deliveries(job%handle)
    else
      code = hf_queue_get_array(queue%handle, seconds(timeout, HF_FOREVER), block%handle)
    end if
    call report(code, stat, errmsg)
  end subroutine

  subroutine close_queue(queue)
    class(hf_queue), intent(inout) :: queue
    call hf_queue_close(queue%handle)
    queue%handle = c_null_ptr
  end subroutine

  ! Each of these two ends the job. Its block stays until it is freed.
  subroutine ack(job, stat, errmsg)
    class(hf_job), intent(inout) :: job
    integer, intent(out), optional :: stat
    character(*), intent(inout), optional :: errmsg
    call report(hf_message_ack(job%handle), stat, errmsg)
    call hf_message_free(job%handle)
    job%handle = c_null_ptr
  end subroutine

  subroutine requeue(job)
    class(hf_job), intent(inout) :: job
    call hf_message_free(job%handle)
    job%handle = c_null_ptr
  end subroutine

  ! The first two owners that name a pipe get its two ends. `size` is the bytes in each ring.
  subroutine open_pipe(client, name, pipe, size, stat, errmsg)
    class(hf_client), intent(in) :: client
    character(*), intent(in) :: name
    type(hf_pipe), intent(out) :: pipe
    integer, intent(in), optional :: size
    integer, intent(out), optional :: stat
    character(*), intent(inout), optional :: errmsg
    integer(c_size_t) :: bytes
    bytes = 0
    if (present(size)) bytes = max(size, 0)
    call report(hf_pipe_open(client%handle, c_text(name), bytes, pipe%handle), stat, errmsg)
  end subroutine

  ! Sends or receives the elements of `array`, each of `bits`.
  subroutine copy_elements(pipe, sending, array, bits, timeout, stat, errmsg)
    type(hf_pipe), intent(in) :: pipe
    logical, intent(in) :: sending
    type(*), contiguous, target :: array(..)
    integer, intent(in) :: bits
    real, intent(in), optional :: timeout
    integer, intent(out), optional :: stat
    character(*), intent(inout), optional :: errmsg
    integer(c_size_t) :: bytes
    real(c_double) :: limit
    type(c_ptr) :: first
    bytes = size(array, kind=c_size_t) * (bits / 8)
    limit = seconds(timeout, HF_FOREVER)
    first = c_null_ptr
    if (bytes > 0) first = c_loc(array)
    if (bytes < 0) then
      call refuse("the array's size is assumed: give a section of it, such as a(:n)", stat, errmsg)
    else if (sending) then
      call report(hf_pipe_send(pipe%handle, first, bytes, limit), stat, errmsg)
    else
      call report(hf_pipe_receive(pipe%handle, first, bytes, limit, c_null_ptr), stat, errmsg)
    end if
  end subroutine

  ! Waits for the next message and gives its length, but leaves it there.
  subroutine peek(pipe, bytes, timeout, stat, errmsg)
    class(hf_pipe), intent(in) :: pipe
    integer(c_size_t), intent(out) :: bytes
    real, intent(in), optional :: timeout
    integer, intent(out), optional :: stat
    character(*), intent(inout), optional :: errmsg
    call report(hf_pipe_peek(pipe%handle, seconds(timeout, HF_FOREVER), bytes), stat, errmsg)
  end subroutine

  ! Whether a message has come, or the other end has gone, within `wait`.
  subroutine poll(pipe, ready, wait, stat, errmsg)
    class(hf_pipe), intent(in) :: pipe
    logical, intent(out) :: ready
    real, intent(in), optional :: wait
    integer, intent(out), optional :: stat
    character(*), intent(inout), optional :: errmsg
    integer(c_int) :: answer
    call report(hf_pipe_poll(pipe%handle, seconds(wait), answer), stat, errmsg)
    ready = answer /= 0
  end subroutine

  subroutine close_pipe(pipe)
    class(hf_pipe), intent(inout) :: pipe
    call hf_pipe_close(pipe%handle)
    pipe%handle = c_null_ptr
  end subroutine
end module
