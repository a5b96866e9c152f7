// Heat diffusion across forked workers. The parent publishes two grids and a barrier. Each worker
// opens them by name and computes one band of rows, reading its neighbours' edges in place.
#include <pthread.h>
#include <sys/prctl.h>
#include <sys/wait.h>

#include <array>
#include <csignal>
#include <iostream>

#include <headfirst/client.h>

#include "client/examples/heat/flags.h"

namespace heat {
namespace {

void Check(const absl::Status& status) {
  if (!status.ok()) throw std::runtime_error(std::string(status.message()));
}

void Work(const headfirst::Client& client, const std::string& run, const Setup& setup, Rows band) {
  const std::array grids = {client.Open(run + "/0").value(), client.Open(run + "/1").value()};
  const headfirst::Block barrier = client.Open(run + "/barrier").value();
  for (int step = 0; step < setup.steps; ++step) {
    Diffuse(grids[step % 2].as<double>(), grids[1 - step % 2].as<double>(), band, setup.side);
    pthread_barrier_wait(barrier.as<pthread_barrier_t>().data());
  }
}

void RunWithWorkers(const Setup& setup, unsigned workers) {
  const headfirst::Client client = headfirst::Client::Connect().value();
  const std::string run = "heat-" + std::to_string(client.Identify().value().id);
  std::array<headfirst::Block, 2> grids;
  for (size_t i = 0; i < grids.size(); ++i) {
    grids[i] = client.Allocate(setup.side * setup.side * sizeof(double), {.alignment = 64}).value();
    Ignite(grids[i].as<double>(), {0, setup.side}, setup.side);
    Check(grids[i].Publish(run + "/" + std::to_string(i)));
  }

  headfirst::Block barrier = client.Allocate(sizeof(pthread_barrier_t)).value();
  pthread_barrierattr_t shared;
  pthread_barrierattr_init(&shared);
  pthread_barrierattr_setpshared(&shared, PTHREAD_PROCESS_SHARED);
  pthread_barrier_init(barrier.as<pthread_barrier_t>().data(), &shared, workers);
  Check(barrier.Publish(run + "/barrier"));

  for (unsigned worker = 0; worker < workers; ++worker) {
    const pid_t pid = fork();
    if (pid < 0) throw std::runtime_error("cannot fork");
    if (pid > 0) continue;
    prctl(PR_SET_PDEATHSIG, SIGKILL);  // If one fails, the rest must not wait at the barrier.
    Work(client, run, setup, Rows{1, setup.side - 1}.Band(worker, workers));
    _exit(0);
  }
  for (int status = 0; wait(&status) > 0;) {
    if (status != 0) throw std::runtime_error("a worker failed");
  }
  Save(grids[setup.steps % 2].as<double>(), setup);
}

void RunAlone(const Setup& setup) {
  std::vector<double> from(setup.side * setup.side);
  Ignite(from, {0, setup.side}, setup.side);
  std::vector<double> to = from;
  for (int step = 0; step < setup.steps; ++step) {
    Diffuse(from, to, {1, setup.side - 1}, setup.side);
    from.swap(to);
  }
  Save(from, setup);
}

}  // namespace
}  // namespace heat

int main(int argc, char** argv) try {
  CLI::App app("Heat diffusion across workers that share their grids through headfirstd.");
  heat::Setup setup;
  unsigned workers = 4;
  heat::AddFlags(app, setup);
  app.add_option("--workers", workers, "0 computes it alone, without a daemon")
      ->check(CLI::Range(0, 1024));
  CLI11_PARSE(app, argc, argv);
  workers == 0 ? heat::RunAlone(setup) : heat::RunWithWorkers(setup, workers);
  std::cout << "wrote " << setup.picture << "\n";
} catch (const std::exception& error) {
  std::cerr << "heat: " << error.what() << "\n";
  return 1;
}
