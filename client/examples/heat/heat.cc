// Heat diffusion across forked workers, any of which may be killed. The parent publishes two grids.
// Each worker opens them by name and computes one band of rows, reading its neighbours' edges in
// place. A step reads one grid and writes the other, so a step that was cut off can be done again.
#include <array>
#include <atomic>
#include <iostream>
#include <random>
#include <thread>

#include <headfirst/client.h>

#include "client/examples/heat/flags.h"
#include "client/examples/heat/workers.h"

namespace heat {
namespace {

using std::chrono::microseconds;

// In shared memory, where a replacement finds it.
struct Progress {
  std::atomic<int> steps_done = 0;
  std::atomic<bool> killing = false;  // Holds the last step back until --kills has had its number.
};

void Check(const absl::Status& status) {
  if (!status.ok()) throw std::runtime_error(std::string(status.message()));
}

// False if a worker has died. Every survivor gets the same answer.
bool Meet(const headfirst::Barrier& barrier) {
  const absl::Status status = barrier.Wait();
  if (!headfirst::PeerDied(status)) Check(status);
  return status.ok();
}

void Work(const std::string& run, const Setup& setup, unsigned worker, unsigned workers) {
  const headfirst::Client client =
      headfirst::Client::Connect({.wait_for_daemon = absl::Seconds(30)}).value();
  const std::array grids = {client.Open(run + "/0").value(), client.Open(run + "/1").value()};
  const headfirst::Block shared = client.Open(run + "/progress").value();
  const headfirst::Barrier barrier = client.Barrier(run + "/barrier", workers).value();
  Progress& progress = shared.as<Progress>()[0];
  const Rows band = Rows{1, setup.side - 1}.Band(worker, workers);

  while (progress.steps_done < setup.steps) {
    // At the start and after each death, all meet first, so that all read the same step.
    if (!Meet(barrier)) continue;
    for (int step = progress.steps_done; step < setup.steps; progress.steps_done = ++step) {
      while (step + 1 == setup.steps && progress.killing) {
        std::this_thread::sleep_for(microseconds(1000));
      }
      Diffuse(grids[step % 2].as<double>(), grids[1 - step % 2].as<double>(), band, setup.side);
      if (!Meet(barrier)) break;
    }
  }
}

// Kills random workers, each a random while after a random step has begun.
void KillAtRandom(Workers& pool, unsigned workers, unsigned kills, const Setup& setup,
                  const Progress& progress) {
  std::mt19937 random(std::random_device{}());
  std::vector<int> steps(kills);
  for (int& step : steps) step = std::uniform_int_distribution(0, setup.steps - 1)(random);
  std::ranges::sort(steps);
  for (const int step : steps) {
    do {
      std::this_thread::sleep_for(microseconds(random() % 2000));
      pool.Poll();
    } while (progress.steps_done < step);
    const auto victim = static_cast<unsigned>(random() % workers);
    pool.Kill(victim);
    std::cout << "killed worker " << victim << " at step " << progress.steps_done << std::endl;
  }
}

void RunWithWorkers(const Setup& setup, unsigned workers, unsigned kills) {
  const headfirst::Client client = headfirst::Client::Connect().value();
  const std::string run = "heat-" + std::to_string(client.Identify().value().id);
  std::array<headfirst::Block, 2> grids;
  for (size_t i = 0; i < grids.size(); ++i) {
    grids[i] = client.Allocate(setup.side * setup.side * sizeof(double), {.alignment = 64}).value();
    Ignite(grids[i].as<double>(), {0, setup.side}, setup.side);
    Check(grids[i].Publish(run + "/" + std::to_string(i)));
  }
  headfirst::Block shared = client.Allocate(sizeof(Progress), {.alignment = 64}).value();
  Progress& progress = *new (shared.as<Progress>().data()) Progress{.killing = kills > 0};
  Check(shared.Publish(run + "/progress"));

  Workers pool(
      workers, [&](unsigned worker) { Work(run, setup, worker, workers); },
      [&] { return progress.steps_done < setup.steps; });
  KillAtRandom(pool, workers, kills, setup, progress);
  progress.killing = false;
  pool.Wait();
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
  unsigned kills = 0;
  heat::AddFlags(app, setup);
  app.add_option("--workers", workers, "0 computes it alone, without a daemon")
      ->check(CLI::Range(0, 1024));
  app.add_option("--kills", kills, "Kill this many workers as it runs, and replace them")
      ->check(CLI::Range(0, 1'000'000));
  CLI11_PARSE(app, argc, argv);
  if (kills > 0 && (workers == 0 || setup.steps == 0))
    throw std::runtime_error("--kills has nobody to kill: give --workers and --steps above 0");
  workers == 0 ? heat::RunAlone(setup) : heat::RunWithWorkers(setup, workers, kills);
  std::cout << "wrote " << setup.picture << "\n";
} catch (const std::exception& error) {
  std::cerr << "heat: " << error.what() << "\n";
  return 1;
}
