/* See solver.py. This one does not say how many steps it takes, and never closes the simulation. */
#include <headfirst.h>
#include <math.h>
#include <stdlib.h>
#include <unistd.h>

static void check(int code) {
  if (code == HF_OK) return;
  fprintf(stderr, "%s\n", hf_last_error());
  exit(1);
}

int main(int argc, char** argv) {
  const int64_t points = 100, steps = argc > 1 ? atoll(argv[1]) : 0;
  int64_t begin, end, step;
  double *x, v[100] = {0}, total = 0;
  struct {
    double t;
    unsigned seed, unused;
  } scalars = {0, 0, 0};
  char path[32];
  FILE* log;
  hf_simulation* sim;

  check(hf_simulation_open(0, &sim));
  check(hf_simulation_zeros(sim, "x", HF_FLOAT64, 1, &points, HF_ORDER_C, &x));
  hf_simulation_part(sim, points, &begin, &end);
  for (int64_t i = begin; i < end; ++i) x[i] = 1;
  scalars.seed = hf_simulation_rank(sim);
  check(hf_simulation_protect_array(sim, "v", v, HF_FLOAT64, 1, &points, HF_ORDER_C));
  check(hf_simulation_protect(sim, "scalars", &scalars, sizeof scalars));
  snprintf(path, sizeof path, "log%d.txt", hf_simulation_rank(sim));
  check(hf_simulation_open_file(sim, path, &log));
  fputs("t energy\n", log);
  check(hf_simulation_resume(sim, HF_UNKNOWN_STEPS, &step));
  for (; step < steps; ++step) {
    double energy = 0, dt = rand_r(&scalars.seed) / 1e10;
    for (int64_t i = begin; i < end; ++i) v[i] += rand_r(&scalars.seed) / 1e11 - x[99 - i] / 50;
    check(hf_simulation_barrier(sim));
    for (int64_t i = begin; i < end; ++i) {
      x[i] = fmod(x[i] + v[i] / 50, 1000);
      energy += v[i] * v[i];
    }
    check(hf_simulation_broadcast(sim, &dt, HF_FLOAT64, 1, hf_simulation_ranks(sim) - 1));
    check(hf_simulation_sum(sim, &energy, HF_FLOAT64, 1));
    fprintf(log, "%a %a\n", scalars.t += dt, energy);
    if (access("slowly", F_OK) == 0) usleep(2000);
    check(hf_simulation_end_step(sim));
  }
  for (int64_t i = 0; i < points; ++i) total += x[i];
  if (hf_simulation_rank(sim) == 0) printf("%a %a\n", scalars.t, total);
  return fclose(log);
}
