/* See mpi_solver.py. The tests compile it with each MPI that they find. */
#include <headfirst.h>
#include <stdlib.h>
#include <unistd.h>

#include <headfirst/mpi.h>

enum { kPoints = 50000 };
static double u[kPoints];

static void check(int code) {
  if (code == HF_OK) return;
  fprintf(stderr, "%s\n", hf_last_error());
  exit(1);
}

int main(int argc, char** argv) {
  const int64_t steps = argc > 1 ? atoll(argv[1]) : 0;
  hf_simulation* sim;
  MPI_Init(&argc, &argv);
  check(hf_simulation_open_on(hf_mpi(MPI_COMM_WORLD), 0, &sim));
  const int rank = hf_simulation_rank(sim), ranks = hf_simulation_ranks(sim);
  unsigned seed = rank;
  char name[32];
  FILE* log;
  int64_t step;
  snprintf(name, sizeof name, "log%d.txt", rank);
  check(hf_simulation_protect(sim, "u", u, sizeof u));
  check(hf_simulation_protect(sim, "seed", &seed, sizeof seed));
  check(hf_simulation_open_file(sim, name, &log));
  for (check(hf_simulation_resume(sim, steps, &step)); step < steps; ++step) {
    double edge;
    MPI_Sendrecv(&u[kPoints - 1], 1, MPI_DOUBLE, (rank + 1) % ranks, 0, &edge, 1, MPI_DOUBLE,
                 (rank + ranks - 1) % ranks, 0, MPI_COMM_WORLD, MPI_STATUS_IGNORE);
    edge += rand_r(&seed) / 1e9;
    for (int i = 0; i < kPoints; ++i) u[i] += (edge - u[i]) / 3;
    double most = u[0];
    check(hf_simulation_max(sim, &most, HF_FLOAT64, 1));
    fprintf(log, "%lld %a\n", (long long)step, most);
    if (access("slowly", F_OK) == 0) usleep(10000);
    check(hf_simulation_end_step(sim));
  }
  if (rank == 0) printf("%a\n", u[0]);
  return MPI_Finalize();
}
