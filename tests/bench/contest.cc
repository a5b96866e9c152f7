#include "tests/bench/contest.h"

#include <algorithm>
#include <chrono>
#include <cmath>
#include <cstdio>

#include <absl/strings/str_format.h>

#include "tests/support/process.h"

namespace headfirst::bench {

Contender InProcesses(const std::string& name, size_t count,
                      const std::function<double(const std::function<void()>&)>& run) {
  const auto processes = std::make_shared<std::vector<testing::Process>>();
  while (processes->size() < count) {
    processes->emplace_back([&](const testing::Line& parent) -> bool {
      for (;;) {
        parent.Hear();
        parent.Say(std::bit_cast<uint64_t>(run([&] {
          parent.Say();
          parent.Hear();
        })));
      }
    });
  }
  return {name, [processes] {
            for (const testing::Process& process : *processes) process.line().Say();
            for (const testing::Process& process : *processes) process.line().Hear();
            for (const testing::Process& process : *processes) process.line().Say();
            double sum = 0;
            for (const testing::Process& process : *processes)
              sum += std::bit_cast<double>(process.line().Hear());
            return sum / static_cast<double>(processes->size());
          }};
}

Medians Contest(const std::string& work, int rounds, const std::vector<Contender>& contenders) {
  std::map<std::string, std::vector<double>> samples;
  for (int round = 0; round <= rounds; ++round) {
    for (const Contender& contender : contenders) {
      const double time = contender.run();
      if (round > 0) samples[contender.name].push_back(time);
    }
  }
  Medians medians;
  for (const Contender& contender : contenders) {
    const auto [least, most] = std::ranges::minmax(samples[contender.name]);
    medians[contender.name] = Median(samples[contender.name]);
    absl::PrintF("time %-16s %-22s %10.1f %10.1f %10.1f\n", work, contender.name,
                 medians[contender.name], least, most);
  }
  std::fflush(stdout);
  return medians;
}

void PrintRatio(const std::string& ours, const std::string& theirs,
                const std::vector<Medians>& works) {
  double logs = 0;
  for (const Medians& work : works) logs += std::log(work.at(ours) / work.at(theirs));
  absl::PrintF("ratio %s/%s %.4f\n", ours, theirs,
               std::exp(logs / static_cast<double>(works.size())));
  std::fflush(stdout);
}

void PrintFigure(const std::string& name, double value, const char* unit) {
  absl::PrintF("figure %-34s %9.2f %s\n", name, value, unit);
  std::fflush(stdout);
}

double Median(std::vector<double> samples) {
  std::ranges::sort(samples);
  return (samples[(samples.size() - 1) / 2] + samples[samples.size() / 2]) / 2;
}

double NowNanoseconds() {
  using Nanoseconds = std::chrono::duration<double, std::nano>;
  return Nanoseconds(std::chrono::steady_clock::now().time_since_epoch()).count();
}

}  // namespace headfirst::bench
