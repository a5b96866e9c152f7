// Heat diffusion across machines. It is an ordinary MPI program, in which each rank has a band of
// the plate. The lines that use `sim` make it go on from its last checkpoint when it is run again.
#include <iostream>

#include <headfirst/mpi.h>
#include <headfirst/simulation.h>

#include "client/examples/heat/flags.h"

namespace heat {
namespace {

void Require(const absl::Status& status) {
  if (!status.ok()) throw std::runtime_error(std::string(status.message()));
}

// Row 0 and the last row of `grid` are copies of the neighbouring ranks' edges.
void ExchangeEdges(std::span<double> grid, int side, int rank, int ranks) {
  const int above = rank > 0 ? rank - 1 : MPI_PROC_NULL;
  const int below = rank + 1 < ranks ? rank + 1 : MPI_PROC_NULL;
  double* first = grid.data();
  double* last = first + grid.size() - side;
  MPI_Sendrecv(first + side, side, MPI_DOUBLE, above, 0, last, side, MPI_DOUBLE, below, 0,
               MPI_COMM_WORLD, MPI_STATUS_IGNORE);
  MPI_Sendrecv(last - side, side, MPI_DOUBLE, below, 0, first, side, MPI_DOUBLE, above, 0,
               MPI_COMM_WORLD, MPI_STATUS_IGNORE);
}

void Collect(std::span<const double> grid, const Setup& setup, int rank, int ranks) {
  const Rows inner = {1, setup.side - 1};
  const auto side = static_cast<int>(setup.side);
  std::vector<int> counts;
  std::vector<int> starts;
  for (int other = 0; other < ranks; ++other) {
    counts.push_back(static_cast<int>(inner.Band(other, ranks).count()) * side);
    starts.push_back(static_cast<int>(inner.Band(other, ranks).begin) * side);
  }
  std::vector<double> plate(rank == 0 ? setup.side * setup.side : 0);
  MPI_Gatherv(grid.data() + side, counts[rank], MPI_DOUBLE, plate.data(), counts.data(),
              starts.data(), MPI_DOUBLE, 0, MPI_COMM_WORLD);
  if (rank != 0) return;
  Save(plate, setup);
  std::cout << "wrote " << setup.picture << " from " << ranks << " ranks\n";
}

void Run(const Setup& setup) {
  absl::StatusOr<headfirst::Simulation> sim = headfirst::Simulation::Open(hf_mpi(MPI_COMM_WORLD));
  Require(sim.status());
  const Rows band = Rows{1, setup.side - 1}.Band(sim->rank(), sim->ranks());
  if (band.count() == 0) throw std::runtime_error("there are more ranks than rows: raise --side");
  std::vector<double> grid((band.count() + 2) * setup.side);
  Ignite(grid, {band.begin - 1, band.end + 1}, setup.side);
  std::vector<double> next = grid;

  Require(sim->Protect("grid", grid));
  const absl::StatusOr<uint64_t> done = sim->Resume(setup.steps);
  Require(done.status());
  for (auto step = static_cast<int>(*done); step < setup.steps; ++step) {
    Diffuse(grid, next, {1, band.count() + 1}, setup.side);
    grid.swap(next);
    ExchangeEdges(grid, static_cast<int>(setup.side), sim->rank(), sim->ranks());
    Require(sim->EndStep());
  }
  Collect(grid, setup, sim->rank(), sim->ranks());
}

}  // namespace
}  // namespace heat

int main(int argc, char** argv) try {
  CLI::App app("Heat diffusion under mpirun, with checkpoints.");
  heat::Setup setup;
  heat::AddFlags(app, setup);
  CLI11_PARSE(app, argc, argv);
  MPI_Init(&argc, &argv);
  heat::Run(setup);
  MPI_Finalize();
} catch (const std::exception& error) {
  std::cerr << "heat_mpi: " << error.what() << "\n";
  MPI_Abort(MPI_COMM_WORLD, 1);
}
