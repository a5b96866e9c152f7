// Lets processes finish that all send before they receive, although the rings are full.
//
// An owner that has to wait on a pipe writes into each of its ends which end it waits for. These
// entries form a wait-for graph in the region, which every waiter follows from its own peer. If it
// comes back to an end of its own, nobody on that cycle can go on. It then spills that end's ring
// into private memory, and so lets the sender before it continue.
//
// Nothing is spilled without a cycle, so a sender still waits for a receiver that is merely slow.
// For the same reason a thread spills an end that another thread receives from only as a last
// resort.
#pragma once

#include <cstdint>
#include <memory>

#include <absl/functional/function_ref.h>

#include "client/transport/deadline.h"

namespace headfirst::internal {

class PipeEnd;
class Session;

// An end takes part between these two calls.
void AddToWaitGraph(PipeEnd& end);
void RemoveFromWaitGraph(PipeEnd& end);

// One call's entry in the graph, which goes when the call ends.
class WaitEdge {
 public:
  // The call waits at `end`, for room or else for a message.
  WaitEdge(const PipeEnd& end, bool room, bool has_timeout);
  WaitEdge(const WaitEdge&) = delete;
  ~WaitEdge();

  // Writes the entry, which another thread's may have replaced, and which a new end lacks.
  void Publish() const;
  // Looks for a cycle from the same `end`. True if it has spilled something.
  bool BreakCycle(const PipeEnd& end) const;

 private:
  const std::shared_ptr<const Session> session_;
  const uint64_t entry_;
  const bool has_timeout_;
  const Clock::time_point start_ = Clock::now();
};

// For a wait that is not on a pipe, and that needs the owners for which `awaited` is true: spills
// the rings that those wait to send into. True if there were any.
bool SpillFrom(const Session& session, absl::FunctionRef<bool(uint64_t owner_id)> awaited);

}  // namespace headfirst::internal
