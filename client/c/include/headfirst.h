/* The C client of headfirstd. It needs C99, and `pkg-config --cflags --libs headfirst`.
 *
 * A function that can fail returns HF_OK or an error code, and hf_last_error() then names the cause
 * and the remedy. A handle comes back through the last argument, which is NULL after a failure.
 * Each handle is ended once, by the function that its type names, in any order. Those functions
 * accept NULL. Times are in seconds, and HF_FOREVER or any other negative time sets no limit.
 *
 * Clients, barriers, locks and queues are thread-safe. A block or a message is for one thread at a
 * time. On an end of a pipe, one thread at a time may send, and one receive. After fork(), the
 * child becomes an owner of its own, and what it inherits stays its parent's.
 */
#ifndef HEADFIRST_H_
#define HEADFIRST_H_

#include <stddef.h>
#include <stdint.h>
#include <stdio.h>

#ifdef __cplusplus
extern "C" {
#endif

#define HF_FOREVER (-1.0)

/* Errors. The numbers do not change, and later versions may add more. */

enum {
  HF_OK = 0,
  HF_ERR_INVALID = 1,     /* An argument is wrong. */
  HF_ERR_NO_ROOM = 2,     /* The region, a quota or a limit is exhausted. */
  HF_ERR_NOT_FOUND = 3,   /* Nothing has the name. */
  HF_ERR_EXISTS = 4,      /* The name is taken. */
  HF_ERR_PERMISSION = 5,  /* The block or the daemon is another's. */
  HF_ERR_TIMEOUT = 6,     /* What was waited for did not come in time. */
  HF_ERR_PEER_DIED = 7,   /* A barrier's party, a lock's holder or a pipe's peer is lost. */
  HF_ERR_UNAVAILABLE = 8, /* No daemon runs, or it has started over. */
  HF_ERR_STATE = 9,       /* The call does not suit the state of what the handle stands for. */
  HF_ERR_INTERNAL = 10,
  HF_ERR_END_OF_PIPE = 11, /* The other end has been closed, and all that it sent has been read. */
  HF_ERR_BROKEN_PIPE = 12, /* The other end has been closed, so nothing can be sent. */
  HF_ERR_DAMAGED = 13      /* A pipe's block has been overwritten. */
};

/* A short, fixed text for a code. */
const char* hf_strerror(int code);
/* The whole message of this thread's last failure, or "". It is valid until the next failure. */
const char* hf_last_error(void);
/* If that failure was HF_ERR_PEER_DIED, the PID and the owner id of the peer. Otherwise 0. */
uint32_t hf_last_dead_pid(void);
uint64_t hf_last_dead_owner_id(void);
/* Of the library that is loaded, such as "0.3.0". */
const char* hf_version(void);

/* Flags, to be combined with `|`. Each function says which it takes. */

enum {
  HF_KEEP = 1,     /* The block outlives every process, until it is taken or unpublished. */
  HF_READONLY = 2, /* A reader's write is SIGSEGV. */
  HF_TAKE = 4,     /* Become the owner of a kept block, whose name goes. */
  HF_INHERIT = 8,  /* A forked child holds every block that it inherits. */
  HF_NO_LANE = 16  /* Make calls on the socket, and not through shared memory. */
};

/* A client is an owner, whose blocks return to the heap when its process ends in any way. */

typedef struct hf_client hf_client;

/* A NULL or empty `dir` means $HEADFIRST_DIR, or else /dev/shm/headfirst-<uid>. */
int hf_connect(const char* dir, hf_client** client);
/* `label` is shown beside the PID, and NULL means the program's name. `timeout` is how long each
 * call waits for the daemon, and 0 means 30. `wait` is how long to wait for a daemon to appear. It
 * takes HF_INHERIT and HF_NO_LANE. */
int hf_connect_with(const char* dir, const char* label, double timeout, double wait, unsigned flags,
                    hf_client** client);
/* The client's other handles stay valid. */
void hf_disconnect(hf_client* client);

/* Blocks. A handle is the owner's or a reader's. */

typedef struct hf_block hf_block;

/* The bytes are not cleared. `alignment` is a power of two up to 2 MiB, and 0 means 8. `wait` is
 * how long to wait for room. */
int hf_allocate(hf_client* client, size_t size, size_t alignment, double wait, hf_block** block);
/* Ends the handle, even if it fails. The bytes stay for as long as a reader has the block open. */
int hf_free(hf_block* block);
/* Keeps the content, and may move it. It drops the handle's metadata, which spoke of the old size.
 */
int hf_resize(hf_block* block, size_t size);

/* These give NULL or 0 for a NULL handle. */
void* hf_block_data(const hf_block* block);
/* The bytes that were asked for, or that were published. */
size_t hf_block_length(const hf_block* block);
/* From the start of the region, and so the same in every process. */
uint64_t hf_block_offset(const hf_block* block);
int hf_block_readonly(const hf_block* block);
/* What was set here, or published. It is valid until it is set again or the handle ends. */
const void* hf_block_metadata(const hf_block* block, size_t* size);
/* Copies at most 4,096 bytes, which hf_publish gives to the readers. */
int hf_block_set_metadata(hf_block* block, const void* metadata, size_t size);

/* Names. */

/* The name goes when the block is freed. It takes HF_KEEP, which makes this handle a reader's, and
 * HF_READONLY, which holds for everyone who opens the name. */
int hf_publish(hf_block* block, const char* name, unsigned flags);
/* `wait` is how long to wait for the name. It takes HF_READONLY or HF_TAKE. */
int hf_open(hf_client* client, const char* name, unsigned flags, double wait, hf_block** block);
int hf_unpublish(hf_client* client, const char* name);

/* Arrays. An array is a block whose metadata gives its type and shape, as NumPy's side reads them.
 */

enum {
  HF_BOOL = 1, /* One byte, 0 or 1. */
  HF_INT8 = 2,
  HF_INT16 = 3,
  HF_INT32 = 4,
  HF_INT64 = 5,
  HF_UINT8 = 6,
  HF_UINT16 = 7,
  HF_UINT32 = 8,
  HF_UINT64 = 9,
  HF_FLOAT32 = 10,
  HF_FLOAT64 = 11,
  HF_COMPLEX64 = 12, /* Two floats. */
  HF_COMPLEX128 = 13 /* Two doubles. */
};

enum {
  HF_ORDER_C = 1, /* The last index changes fastest. */
  HF_ORDER_F = 2  /* The first does, as in Fortran. */
};

#define HF_MAX_DIMS 32

typedef struct hf_array {
  void* data; /* The element whose indices are all 0. */
  int dtype;
  int ndim;
  /* The orders in which the elements lie without gaps: one, both, or 0 for a strided view. */
  int orders;
  /* Whether it must not be written, because of the mapping or as its publisher asked. */
  int readonly;
  int64_t shape[HF_MAX_DIMS];
  int64_t strides[HF_MAX_DIMS]; /* In bytes. They may be negative. */
} hf_array;

/* A block, aligned to 64 and not cleared, with the metadata of such an array. */
int hf_allocate_array(hf_client* client, int dtype, int ndim, const int64_t* shape, int order,
                      double wait, hf_block** block);
/* A reader's handle on the kept array of that name, which is made and filled with zeros if there is
 * none. Of several who race, one makes it. HF_ERR_INVALID if it has another type, shape or order.
 */
int hf_open_or_create_array(hf_client* client, const char* name, int dtype, int ndim,
                            const int64_t* shape, int order, hf_block** block);
/* HF_ERR_INVALID unless the block's metadata describes an array of one of those types inside it. */
int hf_block_array(const hf_block* block, hf_array* array);

/* Barriers, locks and queues are made by the first process that names them. Each lasts while a
 * process has it open or, for a queue, while it has messages. */

typedef struct hf_barrier hf_barrier;

/* With 0 `parties`, it must exist already. */
int hf_barrier_open(hf_client* client, const char* name, uint32_t parties, hf_barrier** barrier);
/* Returns when all parties have called it. When one dies, every other party's present or next wait
 * fails once, with HF_ERR_PEER_DIED. Then start a replacement, or resize the barrier. */
int hf_barrier_wait(hf_barrier* barrier, double timeout);
/* The same, and gives each thread of the round a different index, counting from 0. */
int hf_barrier_wait_with_index(hf_barrier* barrier, double timeout, uint32_t* index);
/* Every present and future wait fails with HF_ERR_STATE, until the barrier is reset. */
int hf_barrier_abort(hf_barrier* barrier);
/* Every present wait fails with HF_ERR_STATE, and later ones work again. */
int hf_barrier_reset(hf_barrier* barrier);
int hf_barrier_resize(hf_barrier* barrier, uint32_t parties);
void hf_barrier_close(hf_barrier* barrier);

typedef struct hf_lock hf_lock;

int hf_lock_open(hf_client* client, const char* name, hf_lock** lock);
/* HF_ERR_PEER_DIED if its holder has died or its thread has ended, until someone recovers it.
 * Until then the lock stays, even if nobody has it open. */
int hf_lock_acquire(hf_lock* lock, double timeout);
/* Acquires it even from a dead holder. Mend the data before releasing it. */
int hf_lock_recover(hf_lock* lock, double timeout);
int hf_lock_release(hf_lock* lock);
void hf_lock_close(hf_lock* lock);

typedef struct hf_queue hf_queue;
typedef struct hf_message hf_message;

/* A put waits while `maxsize` messages do. 0 keeps the queue's limit, which at first is none. */
int hf_queue_open(hf_client* client, const char* name, uint32_t maxsize, hf_queue** queue);
/* The same. A job that has been delivered `max_deliveries` times and comes back moves to the queue
 * that hf_queue_failed opens. 0 keeps the queue's limit, which at first is none. */
int hf_queue_open_with(hf_client* client, const char* name, uint32_t maxsize,
                       uint32_t max_deliveries, hf_queue** queue);
int hf_queue_failed(hf_queue* queue, hf_queue** failed);
/* At most 8,192 bytes and 64 blocks. The blocks go by reference, and the caller keeps its handles.
 * What was put stays, whoever dies. */
int hf_queue_put(hf_queue* queue, const void* metadata, size_t size, hf_block* const* blocks,
                 size_t count, double timeout);
/* Puts an array by reference, in the form that Python's get() gives as an array. */
int hf_queue_put_array(hf_queue* queue, const hf_block* block, double timeout);
/* Takes the oldest message for good. */
int hf_queue_get(hf_queue* queue, double timeout, hf_message** message);
/* Takes it as a job. That goes back to the front if it is freed, or its process dies, before
 * hf_message_ack. */
int hf_queue_get_job(hf_queue* queue, double timeout, hf_message** message);
/* Takes a message that is one shared array: for good or, unless `job` is NULL, as a job. Any other
 * message stays in the queue, and the call fails with HF_ERR_INVALID. */
int hf_queue_get_array(hf_queue* queue, double timeout, hf_block** block, hf_message** job);
/* Returns when no message waits and no job is open. */
int hf_queue_join(hf_queue* queue, double timeout);
void hf_queue_close(hf_queue* queue);

/* Valid until the message is freed. */
const void* hf_message_metadata(const hf_message* message, size_t* size);
size_t hf_message_block_count(const hf_message* message);
/* 1 the first time, and one more each time that it has come back. */
uint32_t hf_message_deliveries(const hf_message* message);
/* Gives the caller the reader's handle on one of its blocks, once. If the message is one shared
 * array, from hf_queue_put_array or from Python, hf_block_array describes block 0. */
int hf_message_take_block(hf_message* message, size_t index, hf_block** block);
int hf_message_ack(hf_message* message);
void hf_message_free(hf_message* message);

/* A pipe carries messages of bytes both ways between two processes, without the daemon. A message
 * may be larger than the ring, and arrives whole or not at all. If the other end's process has
 * died, HF_ERR_PEER_DIED takes the place of HF_ERR_END_OF_PIPE and HF_ERR_BROKEN_PIPE. */

typedef struct hf_pipe hf_pipe;

/* The first two owners that name a pipe get its two ends, and what the first sends waits for the
 * second. `size` is that of each ring, up to 16 MiB, and 0 means 64 KiB. The first owner's counts.
 */
int hf_pipe_open(hf_client* client, const char* name, size_t size, hf_pipe** pipe);
/* Both ends of a new pipe, for a thread or a forked child to use one of them. An end belongs to the
 * first process that uses it. */
int hf_pipe_pair(hf_client* client, size_t size, hf_pipe** ours, hf_pipe** theirs);
/* Waits while the ring is full. */
int hf_pipe_send(hf_pipe* pipe, const void* data, size_t size, double timeout);
/* Takes a message of at most `size` bytes or, if `length` is NULL, of exactly that many. Any other
 * stays in the pipe, and the call fails with HF_ERR_INVALID. */
int hf_pipe_receive(hf_pipe* pipe, void* buffer, size_t size, double timeout, size_t* length);
/* Waits for the next message and gives its length, but leaves it there. */
int hf_pipe_peek(hf_pipe* pipe, double timeout, size_t* length);
/* `ready` is 1 if a message has come, or the other end has gone, within `timeout`. Otherwise it is
 * 0, which is no failure. */
int hf_pipe_poll(hf_pipe* pipe, double timeout, int* ready);
/* The same for `count` ends, with a place in `ready` for each. It returns as soon as one is ready.
 */
int hf_pipe_wait(hf_pipe* const* pipes, size_t count, double timeout, int* ready);
void hf_pipe_close(hf_pipe* pipe);

/* A simulation is a program in steps, which goes on from its last checkpoint when it is run again.
 * headfirst/simulation.h describes each call. It is for one thread at a time. */

typedef struct hf_simulation hf_simulation;

#define HF_UNKNOWN_STEPS (-1)

/* It takes a checkpoint after every so many steps or, with 0, as often as costs 2% of the time. */
int hf_simulation_open(uint64_t every, hf_simulation** simulation);
/* The same on the ranks of an MPI communicator, given hf_mpi(comm) of headfirst/mpi.h. */
struct hf_communicator;
int hf_simulation_open_on(struct hf_communicator communicator, uint64_t every,
                          hf_simulation** simulation);
/* exit() does what is needed of this. Streams stay open, and shared arrays go. */
void hf_simulation_close(hf_simulation* simulation);

/* These five give 0 or NULL for a NULL handle. */
int hf_simulation_rank(const hf_simulation* simulation);
int hf_simulation_ranks(const hf_simulation* simulation);
/* This rank's share of [0, count) is [begin, end). */
void hf_simulation_part(const hf_simulation* simulation, int64_t count, int64_t* begin,
                        int64_t* end);
/* It belongs to the simulation, so do not disconnect it. */
hf_client* hf_simulation_client(hf_simulation* simulation);
int hf_simulation_checkpoint_due(const hf_simulation* simulation);

/* One array for all the ranks, which is part of the state. `data` is the address of your pointer.
 */
int hf_simulation_zeros(hf_simulation* simulation, const char* name, int dtype, int ndim,
                        const int64_t* shape, int order, void* data);
/* Makes `size` bytes of plain data part of this rank's state. */
int hf_simulation_protect(hf_simulation* simulation, const char* name, void* data, size_t size);
/* The same for an array, whose file on disk then has its type and shape. */
int hf_simulation_protect_array(hf_simulation* simulation, const char* name, void* data, int dtype,
                                int ndim, const int64_t* shape, int order);
/* An output file that is cut back on restoring. You may fclose it. */
int hf_simulation_open_file(hf_simulation* simulation, const char* path, FILE** file);
/* The same for another library's streams: gives a path to open at once, for appending. It is valid
 * until the next call. Flush that stream before resuming, and whenever a checkpoint is due. */
int hf_simulation_prepare_file(hf_simulation* simulation, const char* path, const char** prepared);

/* Restores the state, and gives the number of finished steps. `steps` is the length of the loop,
 * whose last step is then always saved, or HF_UNKNOWN_STEPS. HF_ERR_STATE refuses the checkpoint.
 */
int hf_simulation_resume(hf_simulation* simulation, int64_t steps, int64_t* step);
int hf_simulation_end_step(hf_simulation* simulation);

int hf_simulation_barrier(hf_simulation* simulation);
/* Each replaces `count` values with the result, which has the same bits in all ranks. */
int hf_simulation_sum(hf_simulation* simulation, void* values, int dtype, size_t count);
int hf_simulation_min(hf_simulation* simulation, void* values, int dtype, size_t count);
int hf_simulation_max(hf_simulation* simulation, void* values, int dtype, size_t count);
int hf_simulation_broadcast(hf_simulation* simulation, void* values, int dtype, size_t count,
                            int root);

#ifdef __cplusplus
}
#endif

#endif /* HEADFIRST_H_ */
