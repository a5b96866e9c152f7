// One attached owner in one process. Each of its calls takes effect once, although connections
// break, answers come late and the daemon restarts.
//
// For that, a call has a number, its ticket, which the daemon records with the call's effect.
// `Ticket` says how that is used when an answer is lost. A free needs none: it names the block's
// id, which is never reused, so repeating it is harmless.
#pragma once

#include <atomic>
#include <memory>
#include <string>

#include "client/process/annotations.h"
#include "client/process/mapping.h"
#include "client/process/owner_lock.h"
#include "client/process/page_table.h"
#include "client/process/successor.h"
#include "client/session/deferred_queue.h"
#include "client/session/flusher.h"
#include "client/session/transport_pool.h"
#include "client/transport/connection.h"
#include "client/transport/transport.h"
#include "core/support/random.h"
#include "headfirst/inspection.h"
#include "headfirst/internal/grant.h"
#include "headfirst/options.h"

namespace headfirst::wire {
class AttachResponse;
}  // namespace headfirst::wire

namespace headfirst::internal {

// What becomes of a call whose answer is lost.
enum class Ticket {
  // It is made again, which does no harm.
  kNone,
  // For an allocation, an open or a get. Its ticket is abandoned, which gives back what it gained
  // and puts a message back in its queue. Then the call is made again with a new one.
  kNew,
  // For a change of a block's size, name or owner, a put or an acknowledgement. It is sent again
  // with the same ticket, which the daemon recognises. It fails with DEADLINE_EXCEEDED only if it
  // was never sent.
  kSame,
};

struct CallOptions {
  Ticket ticket = Ticket::kNone;
  // For a request that asks the daemon to wait: for how long. It goes with Ticket::kNew.
  absl::Duration wait;
  bool* signalled = nullptr;  // As in a Deadline.
};

struct Answer {
  uint64_t ticket = 0;
  int sends = 0;  // If more than one, an earlier attempt may have taken effect.
};

// Thread-safe. Detaches when it goes. A forked child may use only Current and the const methods.
class Session : public std::enable_shared_from_this<Session> {
 public:
  // The beginning and the end are in attach.cc. Maps the region, unless `mapping` is given.
  static absl::StatusOr<std::shared_ptr<Session>> Attach(
      ClientOptions options, std::shared_ptr<const Mapping> mapping = nullptr);

  // What concerns fork() is in inherit.cc.
  //
  // This session or, in a forked child, one of the child's own, attached if need be. It is valid
  // for as long as this one.
  absl::StatusOr<Session*> Current() {
    if (inherited()) return CurrentInChild();
    return this;
  }

  // A session for the child of the coming fork, which holds `blocks`, or all that this one holds if
  // the options say `inherit`. In the child, PassOn makes it the current one.
  absl::StatusOr<std::shared_ptr<Session>> AttachChild(std::span<const Grant* const> blocks);
  void PassOn(std::shared_ptr<Session> child);
  // In a child, ends its hold on what an inherited handle stood for.
  void CloseInherited(const Deferred& entry);

  const ClientOptions& options() const { return options_; }
  const OwnerLock& lock() const { return lock_; }
  uint64_t region_id() const { return region_id_; }
  uint64_t region_inode() const { return mapping_->inode(); }
  bool inherited() const { return generation_ != ForkGeneration(); }
  const Owner& owner() const { return owner_; }
  std::span<std::byte> region() const { return mapping_->bytes(); }

  // What a handle holds for a block that this owner has just allocated.
  Grant GrantNew(uint64_t offset, uint64_t size, uint64_t id, uint64_t length, uint64_t alignment) {
    pages_.Populate(region().subspan(offset, size), mapping_->sparse());
    Grant grant = {shared_from_this(),
                   region().data() + offset,
                   offset,
                   size,
                   length,
                   id,
                   0,
                   static_cast<uint32_t>(alignment)};
    if (annotations_ != nullptr) [[unlikely]]
      annotations_->Hold(grant);
    return grant;
  }
  // The same for another's block, of which it may want only a row, so no page is mapped ahead.
  // `reference` is a reader's ticket, or 0. If this fails, that ticket's call is undone.
  absl::StatusOr<Grant> GrantExisting(uint64_t offset, uint64_t size, uint64_t id, uint64_t length,
                                      uint64_t reference, bool readonly);

  // Calls a method of the API, and tries again while the daemon is unavailable.
  absl::StatusOr<Answer> Call(absl::string_view method, const Message& request, Message& response,
                              const CallOptions& options = {});

  // Does not wait. The daemon has it before this owner's next call, and soon without one.
  void Post(const Deferred& entry);
  // The same without a system call: it is sent with the next call, or within 20 ms.
  void Defer(const Deferred& entry);
  // Takes back the deferred freeing of this block. False if it has been sent.
  bool CancelFree(uint64_t id) { return deferred_.Cancel(id); }
  // Waits until the daemon has done all that was deferred.
  absl::Status Flush();
  // REQUIRES: no other thread uses the session.
  absl::Status SetLabel(const std::string& label);
  // The same for a destructor: it gives up after a second, or at once if the daemon has gone.
  void FlushBriefly();
  bool has_deferred() const { return deferred_.size() > deferred_.posted(); }

  // Call it before a tentative Get, so that MarkTaken is quick.
  void PrepareToTake();
  // Takes the message that the call with `ticket` got, in a way that survives this process.
  void MarkTaken(uint64_t ticket);

  // Whether the daemon has been down for the options' `timeout`, as far as this session has seen.
  bool DaemonHasEnded() const;

  // It polls and can be interrupted as the options say.
  Deadline DeadlineAfter(absl::Duration timeout) const;

 private:
  enum class State { kDetached, kAwaitingFork, kWithoutPid, kAttached };

  explicit Session(ClientOptions options) : options_(std::move(options)) {}
  ~Session();
  static void Delete(Session* session);

  // One attempt to attach, with a lock file of its own.
  absl::Status Introduce(Connection& connection, wire::AttachResponse& response);
  void Accept(const wire::AttachResponse& response);

  void WatchForks();
  absl::StatusOr<Session*> CurrentInChild();
  absl::Status TellPid();

  // A lane if possible, and else the socket. `connection` may be null.
  absl::StatusOr<std::unique_ptr<Transport>> Connect(std::unique_ptr<Connection> connection,
                                                     const Deadline& deadline) const;
  Deadline DeadlineOf(const CallOptions& options) const;
  // One attempt, without a ticket.
  absl::Status CallOnce(absl::string_view method, const Message& request, Message& response,
                        const Deadline& deadline);
  absl::Status FlushOnce(const Deadline& deadline);
  bool FlushInBackground();
  // The daemon recognises only an owner's last change, so one thread at a time may make one.
  absl::StatusOr<CallLock> LockChanges(const Deadline& deadline);

  uint64_t generation_ = ForkGeneration();
  std::atomic<State> state_ = State::kDetached;
  const ClientOptions options_;
  Owner owner_;
  std::string secret_;
  uint64_t region_id_ = 0;
  std::shared_ptr<const Mapping> mapping_;
  PageTable pages_;
  Annotations* const annotations_ = Annotations::Get();
  OwnerLock lock_;
  Successor<Session> successor_;

  uint64_t hold_ticket_ = 0;   // Of the references that AttachChild gave this session.
  uint64_t owned_ticket_ = 0;  // In a child that holds everything, the same for this one's blocks.

  // A loan is known by its ticket, so that of another region must not match by chance.
  std::atomic<uint64_t> next_ticket_ = 1 + RandomBits(48);
  DeferredQueue deferred_;

  std::atomic<uint64_t*> taken_tickets_ = nullptr;  // In the lock file.
  std::atomic<size_t> taken_ = 0;
  mutable std::atomic<Clock::time_point> down_since_ = Clock::time_point::max();

  std::recursive_timed_mutex change_mutex_;
  uint64_t last_change_ = 0;  // The last ticket that was sent as Ticket::kSame, under that mutex.

  TransportPool transports_{deferred_,
                            [this](const Deadline& until) { return Connect(nullptr, until); }};
  Flusher flusher_{[this] { return FlushInBackground(); }};
};

}  // namespace headfirst::internal
