// Heat diffusion across machines, with one headfirstd on each. The ranks of a host share its band
// of the plate through the daemon. Only the rows at the edges between hosts travel by MPI.
#include <array>
#include <iostream>

#include <headfirst/client.h>
#include <mpi.h>

#include "client/examples/heat/flags.h"

namespace heat {
namespace {

struct Group {
  explicit Group(MPI_Comm communicator) : comm(communicator) {
    MPI_Comm_rank(comm, &rank);
    MPI_Comm_size(comm, &size);
  }

  MPI_Comm comm;
  int rank = 0;
  int size = 0;
};

// Row 0 and the last row of `grid` are copies of the neighbouring hosts' edges.
void ExchangeEdges(std::span<double> grid, int side, const Group& leaders) {
  const int above = leaders.rank > 0 ? leaders.rank - 1 : MPI_PROC_NULL;
  const int below = leaders.rank + 1 < leaders.size ? leaders.rank + 1 : MPI_PROC_NULL;
  double* first = grid.data();
  double* last = first + grid.size() - side;
  MPI_Sendrecv(first + side, side, MPI_DOUBLE, above, 0, last, side, MPI_DOUBLE, below, 0,
               leaders.comm, MPI_STATUS_IGNORE);
  MPI_Sendrecv(last - side, side, MPI_DOUBLE, below, 0, first, side, MPI_DOUBLE, above, 0,
               leaders.comm, MPI_STATUS_IGNORE);
}

void Collect(std::span<const double> grid, const Setup& setup, const Group& leaders) {
  const Rows inner = {1, setup.side - 1};
  const auto side = static_cast<int>(setup.side);
  std::vector<int> counts;
  std::vector<int> starts;
  for (int host = 0; host < leaders.size; ++host) {
    counts.push_back(static_cast<int>(inner.Band(host, leaders.size).count()) * side);
    starts.push_back(static_cast<int>(inner.Band(host, leaders.size).begin) * side);
  }
  std::vector<double> plate(leaders.rank == 0 ? setup.side * setup.side : 0);
  MPI_Gatherv(grid.data() + side, counts[leaders.rank], MPI_DOUBLE, plate.data(), counts.data(),
              starts.data(), MPI_DOUBLE, 0, leaders.comm);
  if (leaders.rank != 0) return;
  Save(plate, setup);
  std::cout << "wrote " << setup.picture << " from " << leaders.size << " hosts\n";
}

void Run(const Setup& setup) {
  MPI_Comm comm = MPI_COMM_NULL;
  MPI_Comm_split_type(MPI_COMM_WORLD, MPI_COMM_TYPE_SHARED, 0, MPI_INFO_NULL, &comm);
  const Group host(comm);
  const bool leads = host.rank == 0;
  MPI_Comm_split(MPI_COMM_WORLD, leads ? 0 : 1, 0, &comm);
  const Group leaders(comm);  // Of use to the leaders alone.

  // The leader tells its host which band they have, and under which name.
  const headfirst::Client client =
      headfirst::Client::Connect({.wait_for_daemon = absl::Seconds(10)}).value();
  const Rows band = Rows{1, setup.side - 1}.Band(leaders.rank, leaders.size);
  if (leads && band.count() == 0)
    throw std::runtime_error("there are more hosts than rows: raise --side");
  std::array<uint64_t, 2> news = {band.count(), client.Identify().value().id};
  MPI_Bcast(news.data(), news.size(), MPI_UINT64_T, 0, host.comm);
  const auto [rows, run] = news;

  std::array<headfirst::Block, 2> grids;
  for (size_t i = 0; i < grids.size(); ++i) {
    const std::string name = "heat-" + std::to_string(run) + "/" + std::to_string(i);
    if (!leads) {
      grids[i] = client.Open(name, {.wait = absl::Minutes(1)}).value();
      continue;
    }
    grids[i] = client.Allocate((rows + 2) * setup.side * sizeof(double), {.alignment = 64}).value();
    Ignite(grids[i].as<double>(), {band.begin - 1, band.end + 1}, setup.side);
    if (const absl::Status published = grids[i].Publish(name); !published.ok()) {
      throw std::runtime_error(published.ToString());
    }
  }

  const Rows mine = Rows{1, rows + 1}.Band(host.rank, host.size);
  for (int step = 0; step < setup.steps; ++step) {
    const std::span<double> next = grids[1 - step % 2].as<double>();
    Diffuse(grids[step % 2].as<double>(), next, mine, setup.side);
    MPI_Barrier(host.comm);
    if (leads) ExchangeEdges(next, static_cast<int>(setup.side), leaders);
    MPI_Barrier(host.comm);
  }
  if (leads) Collect(grids[setup.steps % 2].as<double>(), setup, leaders);
  MPI_Barrier(host.comm);  // The names go with the leader.
}

}  // namespace
}  // namespace heat

int main(int argc, char** argv) try {
  CLI::App app("Heat diffusion under mpirun, with one headfirstd on each host.");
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
