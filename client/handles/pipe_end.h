// One process's end of a pipe, as steps that never wait and a wait that changes nothing. A binding
// can thus make the steps under a lock of its own, and wait without it.
#pragma once

#include <optional>
#include <thread>

#include "client/handles/pipe_deadlock.h"
#include "client/handles/ring.h"
#include "client/handles/sync_wait.h"
#include "client/process/successor.h"
#include "core/support/pipe_state.h"
#include "headfirst/internal/fork_hold.h"

namespace headfirst::internal {

class PipeEnd : public std::enable_shared_from_this<PipeEnd>, private HeldAtFork {
 public:
  // What a step could not go on without.
  struct Awaited {
    PipeEnd* end = nullptr;
    bool room = false;  // Otherwise a message.
    uint64_t position = 0;
  };

  // A handle on end 0 or 1. One that the daemon has given to this owner is `claimed`. One that is
  // closed unused gives up its reference at once, unless others share `block`.
  static absl::StatusOr<std::shared_ptr<PipeEnd>> Make(std::shared_ptr<const Block> block,
                                                       size_t index, bool claimed);
  ~PipeEnd() override;

  // That of `handle` or, in a forked child, the child's own. Valid for as long as `handle`.
  static absl::StatusOr<PipeEnd*> Current(const std::shared_ptr<PipeEnd>& handle);
  // The same, and makes the end this handle's if it is nobody's yet.
  static absl::StatusOr<PipeEnd*> Use(const std::shared_ptr<PipeEnd>& handle);
  bool in_use() const { return use_ == Usage::kClaimed && generation_ == ForkGeneration(); }

  // The steps. REQUIRES: in_use(), and one thread at a time for each direction. Each that gives
  // false has set `awaited`.
  absl::StatusOr<bool> TrySend(std::string_view message, size_t& done, Awaited& awaited);
  // Shows the next message to `take`, and removes it if that returns true. It may lie in the ring,
  // so read each of its bytes only once.
  absl::StatusOr<bool> TryReceive(absl::FunctionRef<bool(std::string_view)> take, Awaited& awaited);
  // Whether TryReceive would show a message or fail.
  bool IsReadable(Awaited& awaited);
  // Where the stream that this end sends has got to, and how far the other end is known to have
  // given it to its program.
  uint64_t sent() const { return writer_.position(); }
  uint64_t delivered() const;

  // The rest is thread-safe.
  bool PeerHasGone() const;
  void Close();
  // Moves what has arrived out of the ring, for a later TryReceive. Unless `for_any_thread`, it
  // leaves an end alone that another thread last received from. False if it has made no room.
  bool Spill(bool for_any_thread);
  // Says that it is passed to the child of the next fork, whose death counts from then on.
  void PassToNextChild(bool passing) { passing_ = passing; }
  // Says that a process that it was passed to has ended. If it is still unused, it has gone.
  void RecipientHasEnded();
  // Says that it has been passed to this process, whose death counts from now on.
  void Receive();

  const Block& block() const { return *block_; }
  Session& session() const { return *block_->grant().session; }
  size_t index() const { return index_; }
  pipe::End& own() const { return own_; }
  pipe::End& peer() const { return peer_; }
  bool is_of_pair() const { return state_.header().maker_id != 0; }

 private:
  friend class PipeWait;
  enum class Usage { kUnused, kClaiming, kClaimed, kClosed };

  PipeEnd(std::shared_ptr<const Block> block, size_t index, bool claimed);
  Usage LeaveUnused(Usage next);
  absl::Status Claim();
  absl::Status Gone(absl::StatusCode code) const;
  absl::Status Damaged();
  bool IsReady(const Awaited& awaited) const;

  const Grant* WantedByChild() const override;
  void OnChildAttached(uint64_t owner_id) override;

  const uint64_t generation_ = ForkGeneration();
  std::atomic<Usage> use_;
  const std::shared_ptr<const Block> block_;
  const size_t index_;
  const pipe::State state_;
  pipe::End& own_;
  pipe::End& peer_;
  std::atomic<bool> passing_ = false;
  Successor<PipeEnd> successor_;
  alignas(64) RingWriter writer_;
  alignas(64) std::atomic<bool> reading_ = false;  // A spin lock for the next two, against Spill.
  RingReader reader_;
  std::thread::id receiver_;  // The last thread that tried to receive.
};

// All the waiting of one call.
class PipeWait {
 public:
  // The time counts from the first wait that spinning does not end.
  explicit PipeWait(absl::Duration timeout) : timeout_(timeout) {}

  // Returns OK when a step is worth trying again. It may run a signal's handler.
  // REQUIRES: `any` is not empty.
  absl::Status Until(std::span<const PipeEnd::Awaited> any);

 private:
  absl::Status Sleep(std::span<const PipeEnd::Awaited> any);
  static bool IsAnyReady(std::span<const PipeEnd::Awaited> any);
  // DATA_LOSS if a frame that is waited for was sent, and has been wiped out.
  static absl::Status CheckForLostFrames(std::span<const PipeEnd::Awaited> any);
  absl::Status CheckDeadline(const PipeEnd::Awaited& first) const;
  void EnterWaitGraph(const PipeEnd::Awaited& first);

  const absl::Duration timeout_;
  std::optional<Deadline> deadline_;
  std::optional<WaitEdge> edge_;
};

}  // namespace headfirst::internal
