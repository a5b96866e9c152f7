! The Fortran client of headfirstd: arrays in shared memory, as ordinary pointers.
!
! A procedure that can fail takes `stat` and `errmsg`, as allocate does. Without `stat`, a failure
! prints its cause and stops the program. Times are in seconds. A `timeout` that is left out sets no
! limit, and a `wait` that is left out is 0. A handle is ended once, by its own procedure or by the
! end of the process. A copy of it is the same handle.
!
! An argument of class(*) is a number or a logical of any kind, so that one build of the module
! serves programs with any default kinds. The .inc files make the procedures that take an array.
!
! Arrays:
! - Extents have 32 or 64 bits. A negative one makes an empty array, but one below -1,000,000 is
!   taken for an overflow and refused. Pointers need not be nullified.
! - A view with gaps, and a pointer of another type or rank, are refused.
! - A pointer of assumed rank, a(..), goes to allocate, open_or_create and pointer only inside
!   `select rank`. There is a procedure for each rank, because gfortran gives a wrong assumed rank
!   for a component that was never nullified, and one name cannot stand for both forms.
! - A queue's message must be one shared array. Any other stays at the front for another client.
!
! Pipes:
! - send and receive take integers, reals, complex numbers, logicals and characters of every kind
!   and rank. send_derived and receive_derived take a derived type, bind(c) or not, that has no
!   type-bound or final procedure. Pointer and allocatable components do not travel.
! - A message of another size is HF_ERR_INVALID and stays, and peek gives its length.
! - A section with gaps is packed on the heap. But gfortran itself copies an expression, a vector
!   subscript or a component such as particles%mass, and -Ofast puts that copy on the stack. If
!   those are large, add -fno-stack-arrays.
! - An array of assumed size is refused. So is an empty section such as a(3:1), whose last extent of
!   -1 looks the same in gfortran.
! - Only C has pairs without a name, and waits on several ends.
!
! OpenMP threads may share a client, a barrier, a lock or a queue.

! Joins a procedure's name to the type and rank that it is for. Not every preprocessor has ##.
#define SAME(text) text
#define TYPED(name) SAME(name)SAME(_)SAME(SUFFIX)
#define RANKED(name) SAME(name)SAME(_)SAME(SUFFIX)SAME(_)SAME(NDIM)

#include "bytes.inc"

module headfirst
  use, intrinsic :: iso_fortran_env, only: int8, int16, int32, int64
  use headfirst_bytes
  use headfirst_c
  use headfirst_calls
  implicit none
  private
  public :: HF_OK, HF_ERR_INVALID, HF_ERR_NO_ROOM, HF_ERR_NOT_FOUND, HF_ERR_EXISTS, &
            HF_ERR_PERMISSION, HF_ERR_TIMEOUT, HF_ERR_PEER_DIED, HF_ERR_UNAVAILABLE, &
            HF_ERR_STATE, HF_ERR_INTERNAL, HF_ERR_END_OF_PIPE, HF_ERR_BROKEN_PIPE, &
            HF_ERR_DAMAGED, hf_last_dead_pid, hf_communicator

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
    ! open_or_create(name, block, array, shape) gives the kept array of that name, and makes it,
    ! filled with zeros, if there is none. Another type, shape or order is an error.
#define CLIENT_BINDINGS
#include "each_type.inc"
#undef CLIENT_BINDINGS
  end type

  ! The bytes of one array. Its pointers are valid until it is freed.
  type, public :: hf_block
    type(c_ptr) :: handle = c_null_ptr
  contains
    procedure :: publish, free
    ! pointer(array, transposed) points `array` at it. An array in C's order needs `transposed`,
    ! and comes with its indices reversed.
#define BLOCK_BINDINGS
#include "each_type.inc"
#undef BLOCK_BINDINGS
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
    ! receive(array, timeout) refuses a message of another size, which stays in the pipe.
#define PIPE_BINDINGS
#include "each_piped_type.inc"
#undef PIPE_BINDINGS
    ! Those take the intrinsic types, and these do the same for a derived type. Fortran does not let
    ! one name stand for both a procedure that takes any type and others.
    procedure :: send_derived, receive_derived
  end type

  type :: output_file
    integer :: unit
    character(:), allocatable :: path, prepared, form
  end type

  ! A program in steps, which goes on from its last checkpoint when it is run again.
  ! headfirst/simulation.h describes each call, and simulation.inc has their arguments.
  type, public :: hf_simulation
    type(c_ptr) :: handle = c_null_ptr
    integer :: rank = 0, ranks = 1
    type(hf_client) :: client  ! It is the simulation's, so do not disconnect it.
    type(output_file), allocatable, private :: files(:)
  contains
    procedure :: open => open_simulation
    procedure :: close => close_simulation
    procedure :: part, protect, open_file, resume, checkpoint_due, end_step, broadcast
    procedure :: barrier => meet_ranks
    procedure :: sum => sum_over_ranks
    procedure :: min => min_over_ranks
    procedure :: max => max_over_ranks
    ! zeros(name, array, shape) points `array` at one array for all the ranks, in Fortran's order.
#define SIMULATION_BINDINGS
#include "each_type.inc"
#undef SIMULATION_BINDINGS
  end type

contains

#include "simulation.inc"

  ! `timeout` is how long each later call waits for the daemon, by default 30.
  subroutine connect(client, dir, label, timeout, wait, stat, errmsg)
    class(hf_client), intent(out) :: client
    character(*), intent(in), optional :: dir, label
    class(*), intent(in), optional :: timeout, wait
    class(*), intent(inout), optional :: stat
    character(*), intent(inout), optional :: errmsg
    character(:), allocatable :: c_dir, c_label
    c_dir = c_null_char
    c_label = c_null_char
    if (present(dir)) c_dir = c_text(dir)
    if (present(label)) c_label = c_text(label)
    call report(hf_connect_with(c_dir, c_label, seconds(timeout), seconds(wait), 0_c_int, &
                                client%handle), stat, errmsg)
  end subroutine

  subroutine disconnect(client)
    class(hf_client), intent(inout) :: client
    call hf_disconnect(client%handle)
    client%handle = c_null_ptr
  end subroutine

  subroutine publish(block, name, keep, readonly, stat, errmsg)
    class(hf_block), intent(in) :: block
    character(*), intent(in) :: name
    class(*), intent(in), optional :: keep, readonly
    class(*), intent(inout), optional :: stat
    character(*), intent(inout), optional :: errmsg
    call report(hf_publish(block%handle, c_text(name), &
                           flag(keep, HF_KEEP) + flag(readonly, HF_READONLY)), stat, errmsg)
  end subroutine

  subroutine open_block(client, name, block, wait, take, readonly, stat, errmsg)
    class(hf_client), intent(in) :: client
    character(*), intent(in) :: name
    type(hf_block), intent(out) :: block
    class(*), intent(in), optional :: wait
    class(*), intent(in), optional :: take, readonly
    class(*), intent(inout), optional :: stat
    character(*), intent(inout), optional :: errmsg
    integer(c_int) :: flags
    flags = flag(take, HF_TAKE) + flag(readonly, HF_READONLY)
    call report(hf_open(client%handle, c_text(name), flags, seconds(wait), block%handle), &
                stat, errmsg)
  end subroutine

  subroutine unpublish(client, name, stat, errmsg)
    class(hf_client), intent(in) :: client
    character(*), intent(in) :: name
    class(*), intent(inout), optional :: stat
    character(*), intent(inout), optional :: errmsg
    call report(hf_unpublish(client%handle, c_text(name)), stat, errmsg)
  end subroutine

  subroutine free(block, stat, errmsg)
    class(hf_block), intent(inout) :: block
    class(*), intent(inout), optional :: stat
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
    class(*), intent(in), optional :: transposed
    type(hf_array), intent(out) :: found
    class(*), intent(inout), optional :: stat
    character(*), intent(inout), optional :: errmsg
    character(FAULT_LENGTH) :: fault
    integer(c_int) :: code
    logical :: reversed
    locate = .false.
    code = hf_block_array(block%handle, found)
    call report(code, stat, errmsg)
    if (code /= HF_OK) return
    reversed = flag(transposed, HF_ORDER_C) /= 0
    fault = layout_fault(found, dtype, ndim, reversed)
    locate = fault == ""
    if (.not. locate) call refuse(trim(fault), stat, errmsg)
    if (locate .and. reversed) found%shape(:ndim) = found%shape(ndim:1:-1)
  end function

  ! Whether `block` now has an array of this shape: the kept one of that `name`, or else a new one.
  logical function provide(client, block, dtype, ndim, shape, stat, errmsg, name, wait)
    type(hf_client), intent(in) :: client
    type(hf_block), intent(out) :: block
    integer(c_int), intent(in) :: dtype
    integer, intent(in) :: ndim
    integer(c_int64_t), intent(in) :: shape(:)
    class(*), intent(inout), optional :: stat
    character(*), intent(inout), optional :: errmsg
    character(*), intent(in), optional :: name
    class(*), intent(in), optional :: wait
    character(FAULT_LENGTH) :: fault
    integer(c_int64_t) :: extents(size(shape))
    extents = max(shape, 0_c_int64_t)
    fault = shape_fault(shape, ndim)
    if (fault /= "") then
      call refuse(trim(fault), stat, errmsg)
    else if (present(name)) then
      call report(hf_open_or_create_array(client%handle, c_text(name), dtype, int(ndim, c_int), &
                                          extents, HF_ORDER_F, block%handle), stat, errmsg)
    else
      call report(hf_allocate_array(client%handle, dtype, int(ndim, c_int), extents, HF_ORDER_F, &
                                    seconds(wait), block%handle), stat, errmsg)
    end if
    provide = c_associated(block%handle)
  end function

#include "each_type.inc"

  subroutine open_barrier(client, name, parties, barrier, stat, errmsg)
    class(hf_client), intent(in) :: client
    character(*), intent(in) :: name
    class(*), intent(in) :: parties
    type(hf_barrier), intent(out) :: barrier
    class(*), intent(inout), optional :: stat
    character(*), intent(inout), optional :: errmsg
    integer(c_int32_t) :: count
    if (.not. is_count(parties, "parties", count, stat, errmsg)) return
    call report(hf_barrier_open(client%handle, c_text(name), count, barrier%handle), stat, errmsg)
  end subroutine

  subroutine wait_at_barrier(barrier, timeout, stat, errmsg)
    class(hf_barrier), intent(in) :: barrier
    class(*), intent(in), optional :: timeout
    class(*), intent(inout), optional :: stat
    character(*), intent(inout), optional :: errmsg
    call report(hf_barrier_wait(barrier%handle, seconds(timeout, HF_FOREVER)), stat, errmsg)
  end subroutine

  ! Each thread of the round gets a different index, counting from 0. After an error it is -1.
  subroutine wait_with_index(barrier, index, timeout, stat, errmsg)
    class(hf_barrier), intent(in) :: barrier
    class(*), intent(inout) :: index
    class(*), intent(in), optional :: timeout
    class(*), intent(inout), optional :: stat
    character(*), intent(inout), optional :: errmsg
    integer(c_int32_t) :: place
    place = -1
    call report(hf_barrier_wait_with_index(barrier%handle, seconds(timeout, HF_FOREVER), place), &
                stat, errmsg)
    call set_integer(index, "index", int(place, c_int64_t))
  end subroutine

  subroutine abort_barrier(barrier, stat, errmsg)
    class(hf_barrier), intent(in) :: barrier
    class(*), intent(inout), optional :: stat
    character(*), intent(inout), optional :: errmsg
    call report(hf_barrier_abort(barrier%handle), stat, errmsg)
  end subroutine

  subroutine reset_barrier(barrier, stat, errmsg)
    class(hf_barrier), intent(in) :: barrier
    class(*), intent(inout), optional :: stat
    character(*), intent(inout), optional :: errmsg
    call report(hf_barrier_reset(barrier%handle), stat, errmsg)
  end subroutine

  subroutine resize(barrier, parties, stat, errmsg)
    class(hf_barrier), intent(in) :: barrier
    class(*), intent(in) :: parties
    class(*), intent(inout), optional :: stat
    character(*), intent(inout), optional :: errmsg
    integer(c_int32_t) :: count
    if (.not. is_count(parties, "parties", count, stat, errmsg)) return
    call report(hf_barrier_resize(barrier%handle, count), stat, errmsg)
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
    class(*), intent(inout), optional :: stat
    character(*), intent(inout), optional :: errmsg
    call report(hf_lock_open(client%handle, c_text(name), lock%handle), stat, errmsg)
  end subroutine

  ! With `recover`, it takes the lock even from a holder that has died.
  subroutine acquire(lock, timeout, recover, stat, errmsg)
    class(hf_lock), intent(in) :: lock
    class(*), intent(in), optional :: timeout
    class(*), intent(in), optional :: recover
    class(*), intent(inout), optional :: stat
    character(*), intent(inout), optional :: errmsg
    if (flag(recover, 1_c_int) /= 0) then
      call report(hf_lock_recover(lock%handle, seconds(timeout, HF_FOREVER)), stat, errmsg)
    else
      call report(hf_lock_acquire(lock%handle, seconds(timeout, HF_FOREVER)), stat, errmsg)
    end if
  end subroutine

  subroutine release(lock, stat, errmsg)
    class(hf_lock), intent(in) :: lock
    class(*), intent(inout), optional :: stat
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
    class(*), intent(in), optional :: maxsize, max_deliveries
    class(*), intent(inout), optional :: stat
    character(*), intent(inout), optional :: errmsg
    call report(hf_queue_open_with(client%handle, c_text(name), limit(maxsize), &
                                   limit(max_deliveries), queue%handle), stat, errmsg)
  end subroutine

  subroutine open_failed(queue, failed, stat, errmsg)
    class(hf_queue), intent(in) :: queue
    type(hf_queue), intent(out) :: failed
    class(*), intent(inout), optional :: stat
    character(*), intent(inout), optional :: errmsg
    call report(hf_queue_failed(queue%handle, failed%handle), stat, errmsg)
  end subroutine

  ! Returns when no message waits and no job is open.
  subroutine join(queue, timeout, stat, errmsg)
    class(hf_queue), intent(in) :: queue
    class(*), intent(in), optional :: timeout
    class(*), intent(inout), optional :: stat
    character(*), intent(inout), optional :: errmsg
    call report(hf_queue_join(queue%handle, seconds(timeout, HF_FOREVER)), stat, errmsg)
  end subroutine

  ! The caller keeps its block, and may free it at once.
  subroutine put(queue, block, timeout, stat, errmsg)
    class(hf_queue), intent(in) :: queue
    type(hf_block), intent(in) :: block
    class(*), intent(in), optional :: timeout
    class(*), intent(inout), optional :: stat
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
    class(*), intent(in), optional :: timeout
    class(*), intent(inout), optional :: stat
    character(*), intent(inout), optional :: errmsg
    integer(c_int) :: code
    if (present(job)) then
      code = hf_queue_get_array(queue%handle, seconds(timeout, HF_FOREVER), block%handle, &
                                job%handle)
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
    class(*), intent(inout), optional :: stat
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
    class(*), intent(in), optional :: size
    class(*), intent(inout), optional :: stat
    character(*), intent(inout), optional :: errmsg
    integer(c_int32_t) :: bytes
    if (.not. is_count(size, "size", bytes, stat, errmsg)) return
    call report(hf_pipe_open(client%handle, c_text(name), int(bytes, c_size_t), pipe%handle), &
                stat, errmsg)
  end subroutine

  ! Sends or receives the elements of `array`, each of `width` bytes. `array` follows `errmsg`,
  ! because gfortran 12 passes a hidden length with a text, which would be taken for that of errmsg.
  subroutine copy_elements(pipe, sending, timeout, stat, errmsg, array, width)
    type(hf_pipe), intent(in) :: pipe
    logical, intent(in) :: sending
    class(*), intent(in), optional :: timeout
    class(*), intent(inout), optional :: stat
    character(*), intent(inout), optional :: errmsg
    type(*), target :: array(..)
    integer(c_size_t), intent(in) :: width
    integer(c_size_t) :: bytes
    real(c_double) :: time
    bytes = max(size(array, kind=c_size_t), 0_c_size_t) * width
    time = seconds(timeout, HF_FOREVER)
    if (is_assumed_size(array)) then
      call refuse("the array's size is assumed, or its last extent is -1: give a section such " // &
                  "as a(:n), with an n of 0 or more", stat, errmsg)
    else if (sending) then
      call report(send_elements(pipe%handle, array, bytes, time), stat, errmsg)
    else
      call report(receive_elements(pipe%handle, array, bytes, time), stat, errmsg)
    end if
  end subroutine

#include "each_piped_type.inc"

  subroutine send_derived(pipe, array, timeout, stat, errmsg)
    class(hf_pipe), intent(in) :: pipe
    type(*), intent(in) :: array(..)
    class(*), intent(in), optional :: timeout
    class(*), intent(inout), optional :: stat
    character(*), intent(inout), optional :: errmsg
    if (is_intrinsic(array)) call halt("send_derived takes only a derived type: use send")
    call copy_elements(pipe, .true., timeout, stat, errmsg, array, element_bytes(array))
  end subroutine

  subroutine receive_derived(pipe, array, timeout, stat, errmsg)
    class(hf_pipe), intent(in) :: pipe
    type(*), intent(inout) :: array(..)
    class(*), intent(in), optional :: timeout
    class(*), intent(inout), optional :: stat
    character(*), intent(inout), optional :: errmsg
    if (is_intrinsic(array)) call halt("receive_derived takes only a derived type: use receive")
    call copy_elements(pipe, .false., timeout, stat, errmsg, array, element_bytes(array))
  end subroutine

  ! Waits for the next message and gives its length, but leaves it there.
  subroutine peek(pipe, bytes, timeout, stat, errmsg)
    class(hf_pipe), intent(in) :: pipe
    class(*), intent(inout) :: bytes
    class(*), intent(in), optional :: timeout
    class(*), intent(inout), optional :: stat
    character(*), intent(inout), optional :: errmsg
    integer(c_size_t) :: length
    length = 0
    call report(hf_pipe_peek(pipe%handle, seconds(timeout, HF_FOREVER), length), stat, errmsg)
    call set_integer(bytes, "bytes", int(length, c_int64_t))
  end subroutine

  ! Whether a message has come, or the other end has gone, within `wait`.
  subroutine poll(pipe, ready, wait, stat, errmsg)
    class(hf_pipe), intent(in) :: pipe
    class(*), intent(inout) :: ready
    class(*), intent(in), optional :: wait
    class(*), intent(inout), optional :: stat
    character(*), intent(inout), optional :: errmsg
    integer(c_int) :: answer
    call report(hf_pipe_poll(pipe%handle, seconds(wait), answer), stat, errmsg)
    call set_logical(ready, "ready", answer /= 0)
  end subroutine

  subroutine close_pipe(pipe)
    class(hf_pipe), intent(inout) :: pipe
    call hf_pipe_close(pipe%handle)
    pipe%handle = c_null_ptr
  end subroutine
end module
