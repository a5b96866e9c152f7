#include <mpi.h>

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
  MPI_Finalize();
}
