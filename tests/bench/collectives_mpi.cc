#include "headfirst/mpi.h"
#include "headfirst/simulation.h"
#include "tests/bench/collectives.h"

int main(int argc, char** argv) {
  MPI_Init(&argc, &argv);
  int rank = 0;
  MPI_Comm_rank(MPI_COMM_WORLD, &rank);
  std::vector<double> values(headfirst::bench::kLargeSum);
  const auto sum = [&](size_t count) {
    MPI_Allreduce(MPI_IN_PLACE, values.data(), static_cast<int>(count), MPI_DOUBLE, MPI_SUM,
                  MPI_COMM_WORLD);
  };
  headfirst::bench::TimeCalls(rank, "sum", 50'000, [&] { sum(1); });
  headfirst::bench::TimeCalls(rank, "sum-large", 100, [&] { sum(values.size()); });
  {
    auto sim = headfirst::Simulation::Open(hf_mpi(MPI_COMM_WORLD), {.every = UINT64_MAX}).value();
    if (!sim.Resume().ok()) std::abort();
    headfirst::bench::TimeCalls(rank, "barrier", 50'000, [] { MPI_Barrier(MPI_COMM_WORLD); });
    headfirst::bench::TimeCalls(rank, "end-step", 50'000, [&] {
      if (!sim.EndStep().ok()) std::abort();
    });
  }
  MPI_Finalize();
}
