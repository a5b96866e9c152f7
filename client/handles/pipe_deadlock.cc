#include "client/handles/pipe_deadlock.h"

#include <set>

#include "client/handles/pipe_end.h"
#include "client/process/memory_checker.h"
#include "client/process/per_process.h"

namespace headfirst::internal {
namespace {

// An entry is the offset in the region of the pipe::End that is waited for, with this flag.
constexpr uint64_t kForRoom = 1;

// A path may lead into a cycle of others, and a stray write may have made one.
constexpr int kLongestPath = 4096;

// How long a sender gives another thread to receive.
constexpr std::chrono::milliseconds kPatience(200);

struct Ends {
  Mutex mutex;
  std::set<PipeEnd*> all ABSL_GUARDED_BY(mutex);
};

// Visits each end that the owner uses, none of which can be destroyed meanwhile.
void ForEachEnd(const Session& session, absl::FunctionRef<void(PipeEnd&)> visit) {
  Ends& ends = PerProcess<Ends>();
  const MutexLock lock(ends.mutex);
  for (PipeEnd* end : ends.all) {
    if (&end->session() == &session && end->in_use()) visit(*end);
  }
}

uint64_t OffsetOf(const pipe::End& end, const Session& session) {
  return reinterpret_cast<const std::byte*>(&end) - session.region().data();
}

// Null if the entry names no place where an end could be.
const pipe::End* EndAt(uint64_t entry, const Session& session) {
  const uint64_t offset = entry & ~kForRoom;
  const bool valid = offset != 0 && offset % alignof(pipe::End) == 0 &&
                     offset <= session.region().size() - sizeof(pipe::End);
  return valid ? reinterpret_cast<const pipe::End*>(&session.region()[offset]) : nullptr;
}

}  // namespace

void AddToWaitGraph(PipeEnd& end) {
  Ends& ends = PerProcess<Ends>();
  const MutexLock lock(ends.mutex);
  ends.all.insert(&end);
}

void RemoveFromWaitGraph(PipeEnd& end) {
  Ends& ends = PerProcess<Ends>();
  const MutexLock lock(ends.mutex);
  ends.all.erase(&end);
}

WaitEdge::WaitEdge(const PipeEnd& end, bool room, bool has_timeout)
    : session_(end.session().shared_from_this()),
      entry_(OffsetOf(end.peer(), *session_) | (room ? kForRoom : 0)),
      has_timeout_(has_timeout) {
  Publish();
}

WaitEdge::~WaitEdge() {
  ForEachEnd(*session_, [&](PipeEnd& end) {
    uint64_t expected = entry_;
    end.own().waits_for.compare_exchange_strong(expected, 0);
  });
}

// A thread that only listens, perhaps for ever, must not hide one that sends.
void WaitEdge::Publish() const {
  ForEachEnd(*session_, [&](PipeEnd& end) {
    const bool awaited = &end.own() == EndAt(entry_, *session_);
    if (!awaited && ((entry_ & kForRoom) != 0 || end.own().waits_for == 0))
      end.own().waits_for = entry_;
  });
}

bool WaitEdge::BreakCycle(const PipeEnd& end) const {
  uint64_t entry = entry_;
  bool has_sender = false;
  for (int length = 0;; ++length) {
    // The other ends are in blocks that this process does not hold, so it only reads them.
    const pipe::End* next = EndAt(entry, *session_);
    if (next == nullptr || length == kLongestPath) return false;
    const uint64_t state = memory_checker::LoadUnchecked(next->state);
    if ((state & pipe::kClosed) != 0) return false;
    has_sender |= (entry & kForRoom) != 0;
    // A program that has both ends of a pair may fill it until a send times out.
    const bool may_time_out = length == 0 && has_timeout_ && end.is_of_pair();
    if (state >> pipe::kOwnerShift == session_->owner().id && !may_time_out) break;
    entry = memory_checker::LoadUnchecked(next->waits_for);
  }
  if (!has_sender) return false;

  const bool last_resort = (entry_ & kForRoom) != 0 && Clock::now() > start_ + kPatience;
  bool spilled = false;
  ForEachEnd(*session_, [&](PipeEnd& own) {
    if (&own.own() != EndAt(entry, *session_)) return;
    if ((entry & kForRoom) != 0) {
      spilled = own.Spill(/*for_any_thread=*/last_resort);
    } else {  // The sender is further back, so the owner before this one has to look.
      own.peer().wants_message.WakeIfSet();
    }
  });
  return spilled;
}

bool SpillFrom(const Session& session, absl::FunctionRef<bool(uint64_t)> awaited) {
  bool spilled = false;
  ForEachEnd(session, [&](PipeEnd& end) {
    if (end.peer().waits_for == (OffsetOf(end.own(), session) | kForRoom) &&
        awaited(end.peer().owner_id())) {
      spilled |= end.Spill(/*for_any_thread=*/false);
    }
  });
  return spilled;
}

}  // namespace headfirst::internal
