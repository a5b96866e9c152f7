// Runs contenders on the same work, in turns, so that a slow spell of the machine hits them all.
#pragma once

#include <cstdint>
#include <functional>
#include <map>
#include <string>
#include <vector>

namespace headfirst::bench {

struct Contender {
  std::string name;
  // Does the work once, and returns nanoseconds per operation.
  std::function<double()> run;
};

// Forks the processes now. In a round each calls `run`, which calls its argument to wait for the
// others before it starts the clock. The result is their mean.
Contender InProcesses(const std::string& name, size_t count,
                      const std::function<double(const std::function<void()>&)>& run);

// Each contender's median, by name.
using Medians = std::map<std::string, double>;

// After one unmeasured round, prints "time WORK CONTENDER MEDIAN MIN MAX" for each contender.
Medians Contest(const std::string& work, int rounds, const std::vector<Contender>& contenders);

// Prints "ratio NAME VALUE": the geometric mean, over the works, of one contender over another.
void PrintRatio(const std::string& ours, const std::string& theirs,
                const std::vector<Medians>& works);

// Prints "figure NAME VALUE UNIT".
void PrintFigure(const std::string& name, double value, const char* unit);

inline double InMiB(uint64_t bytes) { return static_cast<double>(bytes) / (1 << 20); }
double Median(std::vector<double> samples);
double NowNanoseconds();

}  // namespace headfirst::bench
