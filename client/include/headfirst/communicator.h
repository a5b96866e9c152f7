/* How a simulation's ranks reach each other through MPI, which headfirst's libraries do not link.
 * headfirst/mpi.h makes one of these. It is for C and C++. */
#pragma once

#include <stdint.h> /* NOLINT(modernize-deprecated-headers) */

/* Each function is collective, and returns 0 if it succeeds. */
struct hf_communicator {
  int64_t handle; /* What the functions are given. */
  int rank;
  int ranks;
  /* In place, on numbers of `bytes` each. Their `kind` is 'i', 'u' or 'f'. The reduction is 0 for
   * the sum, 1 for the least, and 2 for the greatest. */
  int (*reduce)(int64_t handle, void* values, int count, int kind, int bytes, int reduction);
  int (*broadcast)(int64_t handle, void* bytes, int count, int root);
  /* Called before --check-restart ends the process. */
  int (*finalize)(int64_t handle);
};
