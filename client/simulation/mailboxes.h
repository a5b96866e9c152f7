// What the ranks of one host do together, through a barrier and a mailbox for each rank.
//
// In each exchange, a rank writes into its own mailbox, and reads the others' once all have posted
// theirs. Exchanges use two sets of mailboxes in turn. So a rank writes a mailbox again only after
// an exchange that the others reach once they have read it.
//
// A rank first spins on the mailboxes. Only the barrier can sleep and tell of a death, but then all
// must go there. So a rank that gives up marks a mailbox that is not posted yet. The mark stays
// when it is posted, and so every rank finds it.
#pragma once

#include <atomic>
#include <memory>

#include "client/simulation/collectives.h"
#include "client/simulation/reductions.h"

namespace headfirst::simulation {

class Mailboxes final : public Collectives {
 public:
  // Collective.
  static absl::StatusOr<std::unique_ptr<Collectives>> Open(const Client& client, int rank,
                                                           int ranks);

  absl::Status Meet(const Call& call) override;
  // It writes no mailbox, so all stay in each core's cache.
  absl::Status EndStep() override;
  absl::Status Reduce(Reduction reduction, void* values, ElementType type, uint64_t count,
                      uint64_t detail) override;

 private:
  struct Mailbox {
    enum Flag : uint64_t { kPosted = 1, kMeetAtBarrier = 2 };

    // Those of an earlier exchange count as none.
    uint64_t FlagsIn(uint64_t exchange) const;
    // Does nothing once it is posted. Gives the flags that it then has.
    uint64_t AddFlag(uint64_t exchange, Flag flag);

    std::atomic<uint64_t> stamp;  // The number of an exchange times 4, plus its flags.
    Call call;
    // A few numbers then come in the same cache line as the call.
    std::byte* data() { return reinterpret_cast<std::byte*>(this + 1); }
  };

  Mailboxes(int rank, int ranks, Barrier barrier, Block mailboxes);
  absl::Status BroadcastBytes(void* values, const Call& call, int root) override;
  Mailbox& MailboxOf(int rank) const;
  // Where to put this rank's bytes for the next exchange.
  std::byte* BeginExchange(const Call& call);
  absl::Status FinishExchange(const Call& call);
  bool HasPosted(int rank) const;
  bool AllPostInTime();
  absl::Status Wait();
  // Gives `exchange` each piece that fits in a mailbox, or one empty piece.
  template <typename Exchange>
  absl::Status InPieces(void* values, uint64_t bytes, Exchange exchange);
  absl::Status ReduceWhole(const Call& call, Combiner combine, std::span<std::byte> piece);
  absl::Status ReduceInShares(const Call& call, Combiner combine, std::span<std::byte> piece);
  absl::Status DisagreeWith(int other, const Call& own);

  Barrier barrier_;
  Block mailboxes_;
  uint64_t stride_;  // From one mailbox to the next.
  uint64_t exchange_ = 0;
};

}  // namespace headfirst::simulation
