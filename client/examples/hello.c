/* Publishes a small array, opens it again as a reader would, and adds it up. */
#include <headfirst.h>
#include <stdio.h>
#include <stdlib.h>

static void check(int code) {
  if (code == HF_OK) return;
  fprintf(stderr, "%s: %s\n", hf_strerror(code), hf_last_error());
  exit(1);
}

int main(void) {
  hf_client* client;
  check(hf_connect(NULL, &client));

  const int64_t shape[] = {3, 4};
  hf_block* block;
  check(hf_allocate_array(client, HF_FLOAT64, 2, shape, HF_ORDER_C, 0, &block));
  double* numbers = hf_block_data(block);
  for (int i = 0; i < 12; ++i) numbers[i] = i + 1;
  check(hf_publish(block, "grid", HF_READONLY)); /* In Python: client.open("grid") */

  hf_block* reader;
  hf_array grid;
  check(hf_open(client, "grid", 0, 0, &reader));
  check(hf_block_array(reader, &grid));
  double sum = 0;
  for (int i = 0; i < grid.shape[0] * grid.shape[1]; ++i) sum += ((const double*)grid.data)[i];
  printf("the %d by %d grid adds up to %g\n", (int)grid.shape[0], (int)grid.shape[1], sum);

  check(hf_free(reader));
  check(hf_free(block));
  hf_disconnect(client);
  return 0;
}
