/* Uses every C name and number of release f663c2c. Never edit it to suit a change: if it fails, so
 * do users' programs. It needs a fresh daemon with default flags in $HEADFIRST_DIR. */
#define _POSIX_C_SOURCE 200809L
#include <headfirst.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

static void expect(int holds, int line, const char* text) {
  if (holds) return;
  fprintf(stderr, "api2.c:%d: this no longer holds: %s\n%s\n", line, text, hf_last_error());
  _Exit(1);
}
#define EXPECT(condition) expect(condition, __LINE__, #condition)
#define OK(call) expect((call) == HF_OK, __LINE__, #call)

/* Built programs have these inside them. */
static void numbers(void) {
  const int errors[] = {HF_OK,
                        HF_ERR_INVALID,
                        HF_ERR_NO_ROOM,
                        HF_ERR_NOT_FOUND,
                        HF_ERR_EXISTS,
                        HF_ERR_PERMISSION,
                        HF_ERR_TIMEOUT,
                        HF_ERR_PEER_DIED,
                        HF_ERR_UNAVAILABLE,
                        HF_ERR_STATE,
                        HF_ERR_INTERNAL};
  const int flags[] = {HF_KEEP, HF_READONLY, HF_TAKE, HF_INHERIT, HF_NO_LANE};
  const int dtypes[] = {HF_BOOL,    HF_INT8,      HF_INT16,     HF_INT32,  HF_INT64,
                        HF_UINT8,   HF_UINT16,    HF_UINT32,    HF_UINT64, HF_FLOAT32,
                        HF_FLOAT64, HF_COMPLEX64, HF_COMPLEX128};
  for (int i = 0; i < 11; ++i) EXPECT(errors[i] == i && *hf_strerror(i));
  for (int i = 0; i < 5; ++i) EXPECT(flags[i] == 1 << i);
  for (int i = 0; i < 13; ++i) EXPECT(dtypes[i] == i + 1);
  EXPECT(HF_ORDER_C == 1 && HF_ORDER_F == 2 && HF_FOREVER < 0 && HF_MAX_DIMS == 32);
  EXPECT(offsetof(hf_array, dtype) == 8 && offsetof(hf_array, ndim) == 12);
  EXPECT(offsetof(hf_array, orders) == 16 && offsetof(hf_array, readonly) == 20);
  EXPECT(offsetof(hf_array, shape) == 24 && offsetof(hf_array, strides) == 280);
  EXPECT(sizeof(hf_array) == 536 && strchr(hf_version(), '.'));
}

static void blocks(hf_client* client, hf_client* other) {
  hf_block *block, *reader;
  size_t size;
  EXPECT(hf_allocate(client, 1 << 30, 0, 0, &block) == HF_ERR_NO_ROOM && block == NULL);
  OK(hf_allocate(client, 3, 4096, 0.5, &block));
  EXPECT(hf_block_offset(block) % 4096 == 0 && hf_block_length(block) == 3);
  strcpy(hf_block_data(block), "hi");
  OK(hf_resize(block, 100));
  OK(hf_block_set_metadata(block, "about", 6));
  OK(hf_publish(block, "kept", HF_KEEP | HF_READONLY));
  OK(hf_free(block));
  OK(hf_open(other, "kept", 0, 0, &reader));
  EXPECT(hf_block_readonly(reader) && strcmp(hf_block_data(reader), "hi") == 0);
  EXPECT(strcmp(hf_block_metadata(reader, &size), "about") == 0 && size == 6);
  OK(hf_free(reader));
  OK(hf_open(other, "kept", HF_TAKE, HF_FOREVER, &block));
  EXPECT(hf_open(client, "kept", 0, 0, &reader) == HF_ERR_NOT_FOUND && *hf_last_error());
  EXPECT(hf_open(client, "kept", HF_READONLY, 0.005, &reader) == HF_ERR_TIMEOUT);
  OK(hf_publish(block, "again", 0));
  OK(hf_unpublish(other, "again"));
  OK(hf_free(block));
  OK(hf_free(NULL));
}

static void queues(hf_client* client) {
  const int64_t shape[] = {2, 3};
  hf_queue* queue;
  hf_block *sent, *got;
  hf_message* message;
  hf_array array;
  size_t size;
  OK(hf_queue_open(client, "queue", 2, &queue));
  OK(hf_allocate_array(client, HF_INT32, 2, shape, HF_ORDER_F, 0, &sent));
  OK(hf_queue_put_array(queue, sent, HF_FOREVER));
  OK(hf_queue_put(queue, "note", 5, &sent, 1, 0));
  EXPECT(hf_queue_put(queue, NULL, 0, NULL, 0, 0.005) == HF_ERR_TIMEOUT);

  OK(hf_queue_get_job(queue, HF_FOREVER, &message));
  hf_message_free(message);
  OK(hf_queue_get_job(queue, 60, &message));
  EXPECT(hf_message_deliveries(message) == 2);
  OK(hf_message_take_block(message, 0, &got));
  OK(hf_message_ack(message));
  hf_message_free(message);
  OK(hf_block_array(got, &array));
  EXPECT(array.data == hf_block_data(sent) && array.dtype == HF_INT32 && array.ndim == 2);
  EXPECT(array.orders == HF_ORDER_F && !array.readonly);
  EXPECT(array.shape[1] == 3 && array.strides[1] == 8);

  OK(hf_queue_get(queue, 0, &message));
  EXPECT(strcmp(hf_message_metadata(message, &size), "note") == 0 && size == 5);
  EXPECT(hf_message_block_count(message) == 1);
  hf_message_free(message);
  EXPECT(hf_queue_get(queue, 0, &message) == HF_ERR_TIMEOUT);
  OK(hf_free(got));
  OK(hf_free(sent));
  hf_queue_close(queue);
}

static void barriers_and_locks(hf_client* client) {
  hf_barrier* barrier;
  hf_lock* lock;
  OK(hf_barrier_open(client, "barrier", 1, &barrier));
  OK(hf_barrier_wait(barrier, HF_FOREVER));
  OK(hf_barrier_resize(barrier, 2));
  EXPECT(hf_barrier_wait(barrier, 0.005) == HF_ERR_TIMEOUT);
  OK(hf_lock_open(client, "lock", &lock));
  EXPECT(hf_lock_release(lock) == HF_ERR_STATE);

  const pid_t child = fork();
  if (child == 0) _exit(hf_lock_acquire(lock, HF_FOREVER) || hf_barrier_wait(barrier, 60));
  OK(hf_barrier_wait(barrier, 60));
  EXPECT(waitpid(child, NULL, 0) == child && hf_barrier_wait(barrier, 60) == HF_ERR_PEER_DIED);
  EXPECT(hf_lock_acquire(lock, 60) == HF_ERR_PEER_DIED);
  EXPECT(hf_last_dead_pid() == (uint32_t)child && hf_last_dead_owner_id() != 0);
  OK(hf_lock_recover(lock, 60));
  OK(hf_lock_release(lock));
  hf_lock_close(lock);
  hf_barrier_close(barrier);
}

int main(void) {
  hf_client *client, *other;
  numbers();
  EXPECT(hf_connect("/dev/null/none", &client) != HF_OK && client == NULL);
  OK(hf_connect(NULL, &client));
  OK(hf_connect_with(getenv("HEADFIRST_DIR"), "other", 60, 1, HF_INHERIT | HF_NO_LANE, &other));
  blocks(client, other);
  hf_disconnect(other);
  queues(client);
  barriers_and_locks(client);
  hf_disconnect(client);
  puts("every released name works");
  return 0;
}
