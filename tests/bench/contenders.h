// The allocators. Each keeps its state from round to round, so that all are measured warm. The job
// and the daemon must outlive the contender.
#pragma once

#include <optional>

#include "tests/bench/job.h"
#include "tests/support/process.h"

namespace headfirst::bench {

// In heaps.cc.
Contender Core(const std::string& name, const Job& job, uint64_t region_bytes);
Contender Boost(const std::string& name, const Job& job, uint64_t region_bytes);
Contender BoostInTwoProcesses(const Job& job, uint64_t region_bytes);
Contender Glibc(const Job& job);
Contender Mimalloc(const Job& job);  // Debian's.
// conda-forge's, if scripts/install-deps could get it.
std::optional<Contender> NewestMimalloc(const Job& job);

// In service.cc.
Contender InArena(const Job& job, const testing::Daemon& daemon);
// Aligned to 16, as malloc's objects are.
Contender InArenaAt16(const Job& job, const testing::Daemon& daemon);
Contender InTwoArenas(const Job& job, const testing::Daemon& daemon);
Contender InBatches(const Job& job, const testing::Daemon& daemon);
// The median of `calls` allocations, whose blocks are freed at the end or, with `drop`, at once.
Contender SingleCalls(const std::string& name, const Client& client, int calls, bool drop);

// The median of `calls` allocations, each after a millisecond in which the client sleeps.
Contender ColdCalls(const std::string& name, const Client& client, int calls);
// Time per call, in total, of `processes` clients that each allocate and free `pairs` blocks.
Contender CrowdedCalls(const std::string& name, const Client& client, size_t processes, int pairs);
// Time per operation, in total, of `headfirst load --way call` for 3 seconds.
Contender Load(const std::string& name, int clients, const testing::Daemon& daemon);
// Time per step of two processes that compute for about 200 microseconds, then allocate and drop.
Contender BusyWorkers(const std::string& name, const Client& client);

// The median of `calls` empty unary calls, between a stock stub and a stock synchronous server.
Contender EmptyGrpc(int calls);

// Loans and releases. It cannot have more than 8 live. Nothing if its daemon cannot be started.
std::optional<Contender> Iceoryx(const Job& job);

}  // namespace headfirst::bench
