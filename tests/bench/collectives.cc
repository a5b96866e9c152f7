#include "tests/bench/collectives.h"

#include "headfirst/simulation.h"

int main() {
  using headfirst::bench::TimeCalls;
  const auto check = [](const absl::Status& status) {
    if (!status.ok()) std::abort();
  };
  headfirst::Simulation sim = headfirst::Simulation::Open({.every = UINT64_MAX}).value();
  const headfirst::Barrier barrier = sim.client().Barrier("plain", sim.ranks()).value();
  const int calls = 200'000 / sim.ranks() / sim.ranks();
  std::vector<double> values(headfirst::bench::kLargeSum);
  check(sim.Resume().status());
  TimeCalls(sim.rank(), "barrier", calls, [&] { check(barrier.Wait()); });
  TimeCalls(sim.rank(), "end-step", calls, [&] { check(sim.EndStep()); });
  TimeCalls(sim.rank(), "sum", calls, [&] { check(sim.Sum(values[0])); });
  TimeCalls(sim.rank(), "sum-large", 1 + calls / 500, [&] { check(sim.Sum(values)); });
}
