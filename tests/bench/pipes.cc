// Pipes beside Open MPI's shared memory.
#include <sys/mman.h>

#include <atomic>
#include <cstdio>
#include <filesystem>

#include <absl/strings/str_cat.h>

#include "tests/bench/contest.h"
#include "tests/bench/pipe_works.h"
#include "tests/bench/suites.h"
#include "tests/support/process.h"

namespace headfirst::bench {
namespace {

struct PipeLink {
  void Send(Side side, const PipeMessage& message) const {
    const absl::Status sent =
        ends[side].Send({reinterpret_cast<const char*>(message.data()), sizeof message});
    if (!sent.ok()) throw std::runtime_error(sent.ToString());
  }
  void Receive(Side side, PipeMessage& message) const {
    const auto received = ends[side].ReceiveInto(std::as_writable_bytes(std::span(message)));
    if (!received.ok()) throw std::runtime_error(received.status().ToString());
  }

  std::array<Pipe, 2> ends;
};

Contender WithPipes(const std::string& name, std::string_view work, int ranks,
                    const Client& client) {
  // For the processes to number themselves. It is never freed.
  auto& next_rank = *new (mmap(nullptr, sizeof(std::atomic<int>), PROT_READ | PROT_WRITE,
                               MAP_SHARED | MAP_ANONYMOUS, -1, 0)) std::atomic<int>();
  return InProcesses(name, ranks, [&, rank = -1, link = PipeLink()](const auto& start) mutable {
    if (rank < 0) {
      rank = next_rank++;
      for (const Side side : {kLeft, kRight})
        link.ends[side] = client.Pipe(absl::StrCat(name, " ", (rank + side) % ranks)).value();
    }
    return TimePipeWork(work, rank, link, start);
  });
}

// Two ranks are bound to cores and spin, as by default. More yield when idle, which Open MPI
// chooses by itself only if it knows that they share cores. The binding of ours is left to Linux.
Contender WithMpi(const std::string& name, std::string_view work, int ranks) {
  const std::string command = absl::StrCat(
      "mpirun --allow-run-as-root --oversubscribe --stdin none --mca pml ob1 --mca btl self,vader ",
      "--mca oob_tcp_if_include lo --mca mpi_yield_when_idle ",
      ranks > 2 ? "1 --bind-to none" : "0", " -n ", ranks,
      " \"$(dirname \"$(readlink /proc/$PPID/exe)\")/bench_mpi\" ", std::string(work));
  return {name, [command] {
            FILE* output = popen(command.c_str(), "r");
            std::array<char, 64> line = {};
            const bool read = output != nullptr && std::fgets(line.data(), line.size(), output);
            if (output == nullptr || pclose(output) != 0 || !read)
              throw std::runtime_error("this failed: " + command);
            return std::stod(line.data());
          }};
}

bool HasOpenMpi() {
  return exists(std::filesystem::read_symlink("/proc/self/exe").replace_filename("bench_mpi")) &&
         std::system("mpirun --version 2>&1 | grep -q 'Open MPI'") == 0;
}

}  // namespace

void ComparePipesWithMpi(int rounds) {
  const bool has_mpi = HasOpenMpi();
  if (!has_mpi) std::puts("# MPI was skipped: install Open MPI, and run cmake again");
  const testing::Daemon daemon;
  const Client client = daemon.Connect();
  const auto compare = [&](std::string_view work, int ranks, const std::string& suffix) {
    std::vector contenders = {WithPipes("pipe" + suffix, work, ranks, client)};
    if (has_mpi) contenders.push_back(WithMpi("mpi" + suffix, work, ranks));
    const Medians medians = Contest(std::string(work), rounds, contenders);
    if (has_mpi) PrintRatio("pipe" + suffix, "mpi" + suffix, {medians});
  };
  compare(kThereAndBack, 2, "");
  compare(kOneWay, 2, "-stream");
  compare(kCircle, 8, "-8");
}

}  // namespace headfirst::bench
