// See solver.py. This one also has a vector that grows.
#include <unistd.h>

#include <cmath>
#include <iomanip>
#include <iostream>
#include <numeric>
#include <random>

#include <headfirst/simulation.h>

#include "core/support/status_macros.h"

absl::Status Solve(uint64_t steps) {
  HF_ASSIGN_OR_RETURN(headfirst::Simulation sim, headfirst::Simulation::Open());
  HF_ASSIGN_OR_RETURN(const std::span x, sim.Zeros<double>("x", {100}));
  const auto [begin, end] = sim.Part(x.size());
  std::array<double, 100> v = {};
  std::vector<float> history;
  std::mt19937_64 random(sim.rank());
  double t = 0;
  for (uint64_t i = begin; i < end; ++i) x[i] = 1;
  HF_RETURN_IF_ERROR(sim.Protect("v", v));
  HF_RETURN_IF_ERROR(sim.Protect("history", history));
  HF_RETURN_IF_ERROR(sim.Protect("random", random));
  HF_RETURN_IF_ERROR(sim.Protect("t", t));
  HF_ASSIGN_OR_RETURN(std::ostream * log,
                      sim.OpenFile("log" + std::to_string(sim.rank()) + ".txt"));
  *log << std::setprecision(17) << "t energy\n";
  HF_ASSIGN_OR_RETURN(uint64_t step, sim.Resume(steps));
  for (; step < steps; ++step) {
    std::uniform_real_distribution<double> noise(-0.01, 0.01);
    double energy = 0;
    for (uint64_t i = begin; i < end; ++i) v[i] += noise(random) - x[99 - i] / 50;
    HF_RETURN_IF_ERROR(sim.Barrier());
    for (uint64_t i = begin; i < end; ++i) {
      x[i] = std::fmod(x[i] + v[i] / 50, 1000);
      energy += v[i] * v[i];
    }
    double dt = noise(random);
    HF_RETURN_IF_ERROR(sim.Max(dt));
    HF_RETURN_IF_ERROR(sim.Sum(energy));
    history.push_back(static_cast<float>(t += dt));
    *log << t << " " << energy << "\n";
    if (access("slowly", F_OK) == 0) usleep(2000);
    HF_RETURN_IF_ERROR(sim.EndStep());
  }
  if (sim.rank() == 0) {
    std::cout << std::setprecision(17) << std::accumulate(history.begin(), history.end(), 0.0)
              << " " << std::accumulate(x.begin(), x.end(), 0.0) << "\n";
  }
  return absl::OkStatus();
}

int main(int, char** argv) {
  const absl::Status status = Solve(std::stoull(argv[1]));
  if (!status.ok()) std::cerr << status << "\n";
  return status.ok() ? 0 : 1;
}
