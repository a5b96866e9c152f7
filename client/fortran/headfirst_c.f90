! What the module headfirst needs of headfirst.h, which describes each of these.
module headfirst_c
  use, intrinsic :: iso_c_binding
  implicit none

  integer, parameter :: HF_OK = 0, HF_ERR_INVALID = 1, HF_ERR_NO_ROOM = 2, HF_ERR_NOT_FOUND = 3, &
                        HF_ERR_EXISTS = 4, HF_ERR_PERMISSION = 5, HF_ERR_TIMEOUT = 6, &
                        HF_ERR_PEER_DIED = 7, HF_ERR_UNAVAILABLE = 8, HF_ERR_STATE = 9, &
                        HF_ERR_INTERNAL = 10, HF_ERR_END_OF_PIPE = 11, HF_ERR_BROKEN_PIPE = 12, &
                        HF_ERR_DAMAGED = 13
  integer(c_int), parameter :: HF_KEEP = 1, HF_READONLY = 2, HF_TAKE = 4
  integer(c_int), parameter :: HF_INT8 = 2, HF_INT16 = 3, HF_INT32 = 4, HF_INT64 = 5, &
                               HF_UINT8 = 6, HF_FLOAT32 = 10, HF_FLOAT64 = 11, HF_COMPLEX64 = 12, &
                               HF_COMPLEX128 = 13
  integer(c_int), parameter :: HF_ORDER_C = 1, HF_ORDER_F = 2
  integer, parameter :: HF_MAX_DIMS = 32
  real(c_double), parameter :: HF_FOREVER = -1

  type, bind(c) :: hf_array
    type(c_ptr) :: data
    integer(c_int) :: dtype, ndim, orders, readonly
    integer(c_int64_t) :: shape(HF_MAX_DIMS), strides(HF_MAX_DIMS)
  end type

  type, bind(c) :: hf_communicator
    integer(c_int64_t) :: handle
    integer(c_int) :: rank, ranks
    type(c_funptr) :: reduce, broadcast, finalize
  end type

  interface
    function hf_last_error() bind(c)
      import
      type(c_ptr) :: hf_last_error
    end function

    function hf_last_dead_pid() bind(c)
      import
      integer(c_int32_t) :: hf_last_dead_pid
    end function

    function strlen(text) bind(c)
      import
      type(c_ptr), value :: text
      integer(c_size_t) :: strlen
    end function

    function hf_connect_with(dir, label, timeout, wait, flags, client) bind(c)
      import
      character(kind=c_char), intent(in) :: dir(*), label(*)
      real(c_double), value :: timeout, wait
      integer(c_int), value :: flags
      type(c_ptr), intent(out) :: client
      integer(c_int) :: hf_connect_with
    end function

    subroutine hf_disconnect(client) bind(c)
      import
      type(c_ptr), value :: client
    end subroutine

    function hf_allocate_array(client, dtype, ndim, shape, order, wait, block) bind(c)
      import
      type(c_ptr), value :: client
      integer(c_int), value :: dtype, ndim, order
      integer(c_int64_t), intent(in) :: shape(*)
      real(c_double), value :: wait
      type(c_ptr), intent(out) :: block
      integer(c_int) :: hf_allocate_array
    end function

    function hf_open_or_create_array(client, name, dtype, ndim, shape, order, block) bind(c)
      import
      type(c_ptr), value :: client
      character(kind=c_char), intent(in) :: name(*)
      integer(c_int), value :: dtype, ndim, order
      integer(c_int64_t), intent(in) :: shape(*)
      type(c_ptr), intent(out) :: block
      integer(c_int) :: hf_open_or_create_array
    end function

    function hf_block_array(block, array) bind(c)
      import
      type(c_ptr), value :: block
      type(hf_array), intent(out) :: array
      integer(c_int) :: hf_block_array
    end function

    function hf_free(block) bind(c)
      import
      type(c_ptr), value :: block
      integer(c_int) :: hf_free
    end function

    function hf_publish(block, name, flags) bind(c)
      import
      type(c_ptr), value :: block
      character(kind=c_char), intent(in) :: name(*)
      integer(c_int), value :: flags
      integer(c_int) :: hf_publish
    end function

    function hf_open(client, name, flags, wait, block) bind(c)
      import
      type(c_ptr), value :: client
      character(kind=c_char), intent(in) :: name(*)
      integer(c_int), value :: flags
      real(c_double), value :: wait
      type(c_ptr), intent(out) :: block
      integer(c_int) :: hf_open
    end function

    function hf_unpublish(client, name) bind(c)
      import
      type(c_ptr), value :: client
      character(kind=c_char), intent(in) :: name(*)
      integer(c_int) :: hf_unpublish
    end function

    function hf_barrier_open(client, name, parties, barrier) bind(c)
      import
      type(c_ptr), value :: client
      character(kind=c_char), intent(in) :: name(*)
      integer(c_int32_t), value :: parties
      type(c_ptr), intent(out) :: barrier
      integer(c_int) :: hf_barrier_open
    end function

    function hf_barrier_wait(barrier, timeout) bind(c)
      import
      type(c_ptr), value :: barrier
      real(c_double), value :: timeout
      integer(c_int) :: hf_barrier_wait
    end function

    function hf_barrier_wait_with_index(barrier, timeout, index) bind(c)
      import
      type(c_ptr), value :: barrier
      real(c_double), value :: timeout
      integer(c_int32_t), intent(inout) :: index
      integer(c_int) :: hf_barrier_wait_with_index
    end function

    function hf_barrier_abort(barrier) bind(c)
      import
      type(c_ptr), value :: barrier
      integer(c_int) :: hf_barrier_abort
    end function

    function hf_barrier_reset(barrier) bind(c)
      import
      type(c_ptr), value :: barrier
      integer(c_int) :: hf_barrier_reset
    end function

    function hf_barrier_resize(barrier, parties) bind(c)
      import
      type(c_ptr), value :: barrier
      integer(c_int32_t), value :: parties
      integer(c_int) :: hf_barrier_resize
    end function

    subroutine hf_barrier_close(barrier) bind(c)
      import
      type(c_ptr), value :: barrier
    end subroutine

    function hf_lock_open(client, name, lock) bind(c)
      import
      type(c_ptr), value :: client
      character(kind=c_char), intent(in) :: name(*)
      type(c_ptr), intent(out) :: lock
      integer(c_int) :: hf_lock_open
    end function

    function hf_lock_acquire(lock, timeout) bind(c)
      import
      type(c_ptr), value :: lock
      real(c_double), value :: timeout
      integer(c_int) :: hf_lock_acquire
    end function

    function hf_lock_recover(lock, timeout) bind(c)
      import
      type(c_ptr), value :: lock
      real(c_double), value :: timeout
      integer(c_int) :: hf_lock_recover
    end function

    function hf_lock_release(lock) bind(c)
      import
      type(c_ptr), value :: lock
      integer(c_int) :: hf_lock_release
    end function

    subroutine hf_lock_close(lock) bind(c)
      import
      type(c_ptr), value :: lock
    end subroutine

    function hf_queue_open_with(client, name, maxsize, max_deliveries, queue) bind(c)
      import
      type(c_ptr), value :: client
      character(kind=c_char), intent(in) :: name(*)
      integer(c_int32_t), value :: maxsize, max_deliveries
      type(c_ptr), intent(out) :: queue
      integer(c_int) :: hf_queue_open_with
    end function

    function hf_queue_failed(queue, failed) bind(c)
      import
      type(c_ptr), value :: queue
      type(c_ptr), intent(out) :: failed
      integer(c_int) :: hf_queue_failed
    end function

    function hf_queue_join(queue, timeout) bind(c)
      import
      type(c_ptr), value :: queue
      real(c_double), value :: timeout
      integer(c_int) :: hf_queue_join
    end function

    function hf_queue_put_array(queue, block, timeout) bind(c)
      import
      type(c_ptr), value :: queue, block
      real(c_double), value :: timeout
      integer(c_int) :: hf_queue_put_array
    end function

    function hf_queue_get_array(queue, timeout, block, job) bind(c)
      import
      type(c_ptr), value :: queue
      real(c_double), value :: timeout
      type(c_ptr), intent(out) :: block
      type(c_ptr), intent(out), optional :: job
      integer(c_int) :: hf_queue_get_array
    end function

    subroutine hf_queue_close(queue) bind(c)
      import
      type(c_ptr), value :: queue
    end subroutine

    function hf_message_deliveries(message) bind(c)
      import
      type(c_ptr), value :: message
      integer(c_int32_t) :: hf_message_deliveries
    end function

    function hf_message_ack(message) bind(c)
      import
      type(c_ptr), value :: message
      integer(c_int) :: hf_message_ack
    end function

    subroutine hf_message_free(message) bind(c)
      import
      type(c_ptr), value :: message
    end subroutine

    function hf_pipe_open(client, name, size, pipe) bind(c)
      import
      type(c_ptr), value :: client
      character(kind=c_char), intent(in) :: name(*)
      integer(c_size_t), value :: size
      type(c_ptr), intent(out) :: pipe
      integer(c_int) :: hf_pipe_open
    end function

    function hf_pipe_send(pipe, data, size, timeout) bind(c)
      import
      type(c_ptr), value :: pipe, data
      integer(c_size_t), value :: size
      real(c_double), value :: timeout
      integer(c_int) :: hf_pipe_send
    end function

    function hf_pipe_receive(pipe, buffer, size, timeout, length) bind(c)
      import
      type(c_ptr), value :: pipe, buffer, length
      integer(c_size_t), value :: size
      real(c_double), value :: timeout
      integer(c_int) :: hf_pipe_receive
    end function

    function hf_pipe_peek(pipe, timeout, length) bind(c)
      import
      type(c_ptr), value :: pipe
      real(c_double), value :: timeout
      integer(c_size_t), intent(inout) :: length
      integer(c_int) :: hf_pipe_peek
    end function

    function hf_pipe_poll(pipe, timeout, ready) bind(c)
      import
      type(c_ptr), value :: pipe
      real(c_double), value :: timeout
      integer(c_int), intent(out) :: ready
      integer(c_int) :: hf_pipe_poll
    end function

    subroutine hf_pipe_close(pipe) bind(c)
      import
      type(c_ptr), value :: pipe
    end subroutine

    function hf_simulation_open(every, simulation) bind(c)
      import
      integer(c_int64_t), value :: every
      type(c_ptr), intent(out) :: simulation
      integer(c_int) :: hf_simulation_open
    end function

    function hf_simulation_open_on(communicator, every, simulation) bind(c)
      import
      type(hf_communicator), value :: communicator
      integer(c_int64_t), value :: every
      type(c_ptr), intent(out) :: simulation
      integer(c_int) :: hf_simulation_open_on
    end function

    subroutine hf_simulation_close(simulation) bind(c)
      import
      type(c_ptr), value :: simulation
    end subroutine

    subroutine hf_simulation_part(simulation, count, first, last) bind(c)
      import
      type(c_ptr), value :: simulation
      integer(c_int64_t), value :: count
      integer(c_int64_t), intent(out) :: first, last
    end subroutine

    function hf_simulation_client(simulation) bind(c)
      import
      type(c_ptr), value :: simulation
      type(c_ptr) :: hf_simulation_client
    end function

    function hf_simulation_zeros(simulation, name, dtype, ndim, shape, order, data) bind(c)
      import
      type(c_ptr), value :: simulation
      character(kind=c_char), intent(in) :: name(*)
      integer(c_int), value :: dtype, ndim, order
      integer(c_int64_t), intent(in) :: shape(*)
      type(c_ptr), intent(out) :: data
      integer(c_int) :: hf_simulation_zeros
    end function

    function hf_simulation_protect_array(simulation, name, data, dtype, ndim, shape, order) bind(c)
      import
      type(c_ptr), value :: simulation, data
      character(kind=c_char), intent(in) :: name(*)
      integer(c_int), value :: dtype, ndim, order
      integer(c_int64_t), intent(in) :: shape(*)
      integer(c_int) :: hf_simulation_protect_array
    end function

    function hf_simulation_prepare_file(simulation, path, prepared) bind(c)
      import
      type(c_ptr), value :: simulation
      character(kind=c_char), intent(in) :: path(*)
      type(c_ptr), intent(out) :: prepared
      integer(c_int) :: hf_simulation_prepare_file
    end function

    function hf_simulation_resume(simulation, steps, step) bind(c)
      import
      type(c_ptr), value :: simulation
      integer(c_int64_t), value :: steps
      integer(c_int64_t), intent(inout) :: step
      integer(c_int) :: hf_simulation_resume
    end function

    function hf_simulation_broadcast(simulation, values, dtype, count, root) bind(c)
      import
      type(c_ptr), value :: simulation, values
      integer(c_int), value :: dtype, root
      integer(c_size_t), value :: count
      integer(c_int) :: hf_simulation_broadcast
    end function
  end interface

  abstract interface
    integer(c_int) function simulation_call(simulation) bind(c)
      import
      type(c_ptr), value :: simulation
    end function

    integer(c_int) function reduction_call(simulation, values, dtype, count) bind(c)
      import
      type(c_ptr), value :: simulation, values
      integer(c_int), value :: dtype
      integer(c_size_t), value :: count
    end function
  end interface

  procedure(simulation_call), bind(c) :: hf_simulation_rank, hf_simulation_ranks, &
    hf_simulation_checkpoint_due, hf_simulation_end_step, hf_simulation_barrier
  procedure(reduction_call), bind(c) :: hf_simulation_sum, hf_simulation_min, hf_simulation_max
end module
