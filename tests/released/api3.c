/* Uses every C name and number that release 0659cd3 added to those in api2.c. Never edit it to suit
 * a change: if it fails, so do users' programs. It needs a fresh daemon with default flags in
 * $HEADFIRST_DIR. */
#define _POSIX_C_SOURCE 200809L
#include <headfirst.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

static void expect(int holds, int line, const char* text) {
  if (holds) return;
  fprintf(stderr, "api3.c:%d: this no longer holds: %s\n%s\n", line, text, hf_last_error());
  _Exit(1);
}
#define EXPECT(condition) expect(condition, __LINE__, #condition)
#define OK(call) expect((call) == HF_OK, __LINE__, #call)

/* Built programs have these inside them. */
static void numbers(void) {
  const int errors[] = {HF_ERR_END_OF_PIPE, HF_ERR_BROKEN_PIPE, HF_ERR_DAMAGED};
  for (int i = 0; i < 3; ++i) EXPECT(errors[i] == 11 + i && *hf_strerror(errors[i]));
}

static void kept_arrays(hf_client* client) {
  const int64_t shape[] = {2, 3};
  hf_block* block;
  for (int32_t visits = 0; visits < 2; ++visits) {
    OK(hf_open_or_create_array(client, "state", HF_INT32, 2, shape, HF_ORDER_F, &block));
    int32_t* elements = hf_block_data(block);
    EXPECT(elements[5] == visits);
    ++elements[5];
    OK(hf_free(block));
  }
  EXPECT(hf_open_or_create_array(client, "state", HF_INT32, 2, shape, HF_ORDER_C, &block) ==
         HF_ERR_INVALID);
}

static void barriers(hf_client* client) {
  hf_barrier* barrier;
  uint32_t index = 9;
  OK(hf_barrier_open(client, "barrier", 1, &barrier));
  OK(hf_barrier_abort(barrier));
  EXPECT(hf_barrier_wait(barrier, 60) == HF_ERR_STATE);
  OK(hf_barrier_reset(barrier));
  OK(hf_barrier_wait_with_index(barrier, HF_FOREVER, &index));
  EXPECT(index == 0);
  hf_barrier_close(barrier);
}

static void queues(hf_client* client) {
  const int64_t shape[] = {2};
  hf_queue *queue, *failed;
  hf_block *sent, *got;
  hf_message* job;
  OK(hf_queue_open_with(client, "queue", 2, 1, &queue));
  OK(hf_queue_failed(queue, &failed));
  OK(hf_allocate_array(client, HF_INT32, 1, shape, HF_ORDER_C, 0, &sent));
  OK(hf_queue_put_array(queue, sent, 0));
  OK(hf_queue_get_array(queue, HF_FOREVER, &got, &job));
  EXPECT(hf_message_deliveries(job) == 1 && hf_queue_join(queue, 0.005) == HF_ERR_TIMEOUT);
  OK(hf_free(got));
  hf_message_free(job);
  OK(hf_queue_join(queue, HF_FOREVER));
  OK(hf_queue_get_array(failed, 60, &got, NULL));
  EXPECT(hf_block_data(got) == hf_block_data(sent));

  OK(hf_queue_put(queue, "note", 5, NULL, 0, 0));
  OK(hf_free(got));
  EXPECT(hf_queue_get_array(queue, 60, &got, NULL) == HF_ERR_INVALID);
  OK(hf_queue_get(queue, 60, &job));
  hf_message_free(job);
  OK(hf_free(sent));
  hf_queue_close(failed);
  hf_queue_close(queue);
}

static void named_pipes(hf_client* client, hf_client* other) {
  hf_pipe* ends[2];
  char text[8];
  size_t length;
  int ready[2];
  OK(hf_pipe_open(client, "pipe", 256, &ends[0]));
  OK(hf_pipe_send(ends[0], "hi", 3, HF_FOREVER));
  OK(hf_pipe_send(ends[0], "last", 5, 0));
  OK(hf_pipe_open(other, "pipe", 0, &ends[1]));
  OK(hf_pipe_poll(ends[0], 0, ready));
  EXPECT(ready[0] == 0 && hf_pipe_peek(ends[0], 0.005, &length) == HF_ERR_TIMEOUT);
  OK(hf_pipe_wait(ends, 2, HF_FOREVER, ready));
  EXPECT(ready[0] == 0 && ready[1] == 1);
  OK(hf_pipe_peek(ends[1], HF_FOREVER, &length));
  EXPECT(length == 3 && hf_pipe_receive(ends[1], text, 2, 0, &length) == HF_ERR_INVALID);
  EXPECT(hf_pipe_receive(ends[1], text, 4, 0, NULL) == HF_ERR_INVALID);
  OK(hf_pipe_receive(ends[1], text, 3, HF_FOREVER, NULL));
  EXPECT(strcmp(text, "hi") == 0);

  hf_pipe_close(ends[0]);
  OK(hf_pipe_receive(ends[1], text, sizeof text, 60, &length));
  EXPECT(length == 5 && strcmp(text, "last") == 0);
  EXPECT(hf_pipe_receive(ends[1], text, sizeof text, 60, &length) == HF_ERR_END_OF_PIPE);
  EXPECT(hf_pipe_send(ends[1], "", 1, 60) == HF_ERR_BROKEN_PIPE);
  hf_pipe_close(ends[1]);
  hf_pipe_close(NULL);
}

static void pairs(hf_client* client) {
  hf_pipe *ours, *theirs;
  char letter;
  OK(hf_pipe_pair(client, 0, &ours, &theirs));
  const pid_t child = fork();
  if (child == 0) _exit(hf_pipe_send(theirs, "x", 1, 60));
  OK(hf_pipe_receive(ours, &letter, 1, 60, NULL));
  EXPECT(letter == 'x' && waitpid(child, NULL, 0) == child);
  EXPECT(hf_pipe_receive(ours, &letter, 1, 60, NULL) == HF_ERR_PEER_DIED);
  hf_pipe_close(theirs);
  hf_pipe_close(ours);
}

int main(void) {
  hf_client *client, *other;
  numbers();
  OK(hf_connect(NULL, &client));
  OK(hf_connect(NULL, &other));
  kept_arrays(client);
  barriers(client);
  queues(client);
  named_pipes(client, other);
  hf_disconnect(other);
  pairs(client);
  hf_disconnect(client);
  puts("every released name works");
  return 0;
}
