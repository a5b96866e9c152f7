// MPI's side of pipes.cc: mpirun bench_mpi WORK. Prints the ranks' mean nanoseconds per step.
#include <cstdio>

#include <mpi.h>

#include "tests/bench/pipe_works.h"

namespace headfirst::bench {
namespace {

struct MpiLink {
  // Open MPI buffers a message this small, so that all in a circle may send before they receive.
  void Send(Side side, const PipeMessage& message) const {
    MPI_Send(message.data(), sizeof message, MPI_BYTE, neighbours[side], 0, MPI_COMM_WORLD);
  }
  void Receive(Side side, PipeMessage& message) const {
    MPI_Recv(message.data(), sizeof message, MPI_BYTE, neighbours[side], 0, MPI_COMM_WORLD,
             MPI_STATUS_IGNORE);
  }

  std::array<int, 2> neighbours;
};

void Run(std::string_view work) {
  int rank = 0;
  int ranks = 0;
  MPI_Comm_rank(MPI_COMM_WORLD, &rank);
  MPI_Comm_size(MPI_COMM_WORLD, &ranks);
  const MpiLink link = {{(rank + ranks - 1) % ranks, (rank + 1) % ranks}};
  const double own = TimePipeWork(work, rank, link, [] { MPI_Barrier(MPI_COMM_WORLD); });
  double sum = 0;
  MPI_Reduce(&own, &sum, 1, MPI_DOUBLE, MPI_SUM, 0, MPI_COMM_WORLD);
  if (rank == 0) std::printf("%f\n", sum / ranks);
}

}  // namespace
}  // namespace headfirst::bench

int main(int argc, char** argv) {
  if (argc != 2) return 2;
  MPI_Init(&argc, &argv);
  headfirst::bench::Run(argv[1]);
  MPI_Finalize();
}
