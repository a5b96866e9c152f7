#include <iceoryx_hoofs/log/logmanager.hpp>
#include <iceoryx_posh/popo/untyped_publisher.hpp>
#include <iceoryx_posh/runtime/posh_runtime.hpp>

#include "tests/bench/contenders.h"

namespace headfirst::bench {
namespace {

struct Loans {
  iox::popo::UntypedPublisher publisher{{"headfirst", "bench", "loans"}};

  void* Allocate(uint64_t size) {
    return publisher.loan(static_cast<uint32_t>(size)).value_or(nullptr);
  }
  void Free(void* chunk) { publisher.release(chunk); }
};

// iceoryx's daemon, and its one client.
struct Installation {
  ~Installation() {
    // The daemon removes its files only if it is interrupted after its client has said goodbye.
    testing::WriteFile(scratch.path() + "/done", "");
    try {
      if (client.run) client.run();
    } catch (const std::runtime_error&) {  // The client has exited.
    }
    roudi.Signal(SIGINT);
    roudi.Wait();
  }

  const testing::Scratch scratch;
  testing::Process roudi{[this](const testing::Line& parent) {
    const std::string config = scratch.path() + "/roudi.toml";
    testing::WriteFile(
        config,
        "[general]\nversion = 1\n[[segment]]\n[[segment.mempool]]\nsize = 1024\ncount = 64\n");
    dup2(parent.fd(), STDOUT_FILENO);
    dup2(parent.fd(), STDERR_FILENO);
    return execlp("iox-roudi", "iox-roudi", "-m", "off", "-k", "1", "-c", config.c_str(),
                  nullptr) == 0;
  }};
  Contender client;
};

}  // namespace

std::optional<Contender> Iceoryx(const Job& job) {
  const auto installation = std::make_shared<Installation>();
  for (std::string said; !said.ends_with("ready for clients");) {
    if (read(installation->roudi.line().fd(), &said.append(1, ' ').back(), 1) != 1) return {};
  }
  installation->client = InProcesses("iceoryx", 1, [&](const auto& start) {
    if (std::filesystem::exists(installation->scratch.path() + "/done")) std::exit(0);
    iox::log::LogManager::GetLogManager().SetDefaultLogLevel(
        iox::log::LogLevel::kError, iox::log::LogLevelOutput::kHideLogLevel);
    iox::runtime::PoshRuntime::initRuntime("headfirst-bench");
    static Loans loans;
    return Time(job, loans, start);
  });
  return Contender{"iceoryx", [installation] { return installation->client.run(); }};
}

}  // namespace headfirst::bench
