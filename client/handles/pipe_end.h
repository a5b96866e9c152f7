// One process's end of a pipe, as steps that never wait and a wait that changes nothing. A binding
// can thus make the steps under a lock of its own, and wait without it.
#pragma once

#include <optional>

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
  // false or nothing has set `awaited`.
  absl::StatusOr<bool> TrySend(std::string_view message, size_t& done, Awaited& awaited);
  // The message stays until Consume. It may lie in the ring, so read each of its bytes only once.
  absl::StatusOr<std::optional<std::string_view>> Peek(Awaited& awaited);
  void Consume();
  // Where the stream that this end sends has got to, and how far the other end has read it.
  uint64_t sent() const { return writer_.position(); }
  uint64_t delivered() const { return peer_.received; }

  // The rest is thread-safe.
  bool PeerHasGone() const;
  void Close();
  // Says that it is passed to the child of the next fork, whose death counts from then on.
  void PassToNextChild(bool passing) { passing_ = passing; }
  // Says that a process that it was passed to has ended. If it is still unused, it has gone.
  void RecipientHasEnded();
  // Says that it has been passed to this process, whose death counts from now on.
  void Receive();

  const Block& block() const { return *block_; }
  size_t index() const { return index_; }

 private:
  friend class PipeWait;
  enum class Usage { kUnused, kClaiming, kClaimed, kClosed };

  PipeEnd(std::shared_ptr<const Block> block, size_t index, bool claimed);
  Session& session() const { return *block_->grant().session; }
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
  alignas(64) RingReader reader_;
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
  const absl::Duration timeout_;
  std::optional<Deadline> deadline_;
};

}  // namespace headfirst::internal
