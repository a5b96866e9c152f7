#include "client/simulation/mailboxes.h"

#include <algorithm>
#include <cstring>

#include <absl/strings/str_cat.h>

#include "client/transport/polling.h"
#include "core/support/status_macros.h"
#include "headfirst/limits.h"

namespace headfirst::simulation {
namespace {

constexpr const char* kMailboxesName = "headfirst.mailboxes";
// Keeps mailboxes in cache lines of their own, also where the processor fetches them in pairs.
constexpr uint64_t kMailboxPadding = 128;
// Up to this many bytes in all, each rank does the whole reduction rather than meet a second time.
constexpr uint64_t kSmallReduction = 16 * kKiB;

// For a longer copy glibc uses `rep movsb`, which takes three times as long on AMD's processors
// when another core has the cache lines.
void CopyBetweenCores(const std::byte* from, size_t bytes, std::byte* to) {
  for (size_t at = 0; at < bytes; at += kKiB)
    std::copy_n(from + at, std::min<size_t>(kKiB, bytes - at), to + at);
}

}  // namespace

absl::StatusOr<std::unique_ptr<Collectives>> Mailboxes::Open(const Client& client, int rank,
                                                             int ranks) {
  Block mailboxes;
  HF_ASSIGN_OR_RETURN(Barrier barrier, client.Barrier("headfirst.step", ranks));
  if (rank == 0) {
    const uint64_t share = std::min<uint64_t>(client.mapped_bytes().size() / 32, 4 * kMiB) / ranks;
    const uint64_t stride =
        std::bit_floor(std::clamp(share, 2 * kKiB, 256 * kKiB)) + kMailboxPadding;
    HF_ASSIGN_OR_RETURN(mailboxes,
                        client.Allocate(2 * stride * ranks, {.alignment = kMailboxPadding}));
    std::ranges::fill(mailboxes.as<std::byte>(), std::byte());
    HF_RETURN_IF_ERROR(mailboxes.Publish(kMailboxesName));
  }
  HF_RETURN_IF_ERROR(barrier.Wait());
  if (rank != 0) {
    HF_ASSIGN_OR_RETURN(mailboxes, client.Open(kMailboxesName));
  }
  HF_RETURN_IF_ERROR(barrier.Wait());  // Or rank 0 could end, and take the name with it.
  return std::unique_ptr<Collectives>(
      new Mailboxes(rank, ranks, std::move(barrier), std::move(mailboxes)));
}

Mailboxes::Mailboxes(int rank, int ranks, Barrier barrier, Block mailboxes)
    : Collectives(rank, ranks),
      barrier_(std::move(barrier)),
      mailboxes_(std::move(mailboxes)),
      stride_(mailboxes_.length() / 2 / ranks) {}

Mailboxes::Mailbox& Mailboxes::MailboxOf(int rank) const {
  return *reinterpret_cast<Mailbox*>(mailboxes_.data() + (2 * rank + exchange_ % 2) * stride_);
}

uint64_t Mailboxes::Mailbox::FlagsIn(uint64_t exchange) const {
  const uint64_t now = stamp.load(std::memory_order_acquire);
  return now / 4 == exchange ? now % 4 : 0;
}

uint64_t Mailboxes::Mailbox::AddFlag(uint64_t exchange, Flag flag) {
  for (uint64_t now = stamp;;) {
    const uint64_t flags = now / 4 == exchange ? now % 4 : 0;
    if ((flags & kPosted) != 0) return flags;
    if (stamp.compare_exchange_weak(now, 4 * exchange + (flags | flag))) return flags | flag;
  }
}

bool Mailboxes::HasPosted(int rank) const {
  return (MailboxOf(rank).FlagsIn(exchange_) & Mailbox::kPosted) != 0;
}

// Every rank gets the same answer.
bool Mailboxes::AllPostInTime() {
  for (int rank = 0; rank < ranks_; ++rank) {
    Mailbox& mailbox = MailboxOf(rank);
    uint64_t flags = 0;
    const auto is_decided = [&] { return (flags = mailbox.FlagsIn(exchange_)) != 0; };
    if (!internal::MaySpin(ranks_) || !internal::SpinUntil(is_decided))
      flags = mailbox.AddFlag(exchange_, Mailbox::kMeetAtBarrier);
    if (flags != Mailbox::kPosted) return false;
  }
  return true;
}

absl::Status Mailboxes::Wait() {
  if (failure_.ok()) [[likely]] {
    absl::Status status = barrier_.Wait();
    if (status.ok()) [[likely]]
      return status;
    failure_ = std::move(status);
  }
  if (!PeerDied(failure_)) return failure_;
  // The barrier's own advice, to resize it or to start a replacement, does not suit a simulation.
  const Owner peer = *PeerDied(failure_);
  absl::Status status = absl::AbortedError(absl::StrCat(
      "pid ", peer.pid, " (", peer.label, ") has died, or has left while the other ranks went on: ",
      "look for its error, and see that all ranks take the same number of steps"));
  failure_.ForEachPayload(
      [&](auto name, const absl::Cord& value) { status.SetPayload(name, value); });
  return status;
}

absl::Status Mailboxes::DisagreeWith(int other, const Call& own) {
  return failure_ = Disagreement(own, HasPosted(other) ? MailboxOf(other).call : Call(), other);
}

std::byte* Mailboxes::BeginExchange(const Call& call) {
  ++exchange_;
  Mailbox& own = MailboxOf(rank_);
  own.call = call;
  return own.data();
}

absl::Status Mailboxes::FinishExchange(const Call& call) {
  MailboxOf(rank_).AddFlag(exchange_, Mailbox::kPosted);
  if (!AllPostInTime()) HF_RETURN_IF_ERROR(Wait());
  for (int other = 0; other < ranks_; ++other) {
    if (!HasPosted(other) || MailboxOf(other).call != call) [[unlikely]]
      return DisagreeWith(other, call);
  }
  return absl::OkStatus();
}

absl::Status Mailboxes::Meet(const Call& call) {
  HF_RETURN_IF_ERROR(failure_);
  BeginExchange(call);
  return FinishExchange(call);
}

absl::Status Mailboxes::EndStep() {
  ++exchange_;
  HF_RETURN_IF_ERROR(Wait());
  for (int other = 0; other < ranks_; ++other) {
    if (HasPosted(other)) [[unlikely]]
      return DisagreeWith(other, {});
  }
  return absl::OkStatus();
}

template <typename Exchange>
absl::Status Mailboxes::InPieces(void* values, uint64_t bytes, Exchange exchange) {
  std::span rest(static_cast<std::byte*>(values), bytes);
  do {
    const size_t size = std::min(rest.size(), stride_ - kMailboxPadding);
    HF_RETURN_IF_ERROR(exchange(rest.first(size)));
    rest = rest.subspan(size);
  } while (!rest.empty());
  return absl::OkStatus();
}

absl::Status Mailboxes::Reduce(Reduction reduction, void* values, ElementType type, uint64_t count,
                               uint64_t detail) {
  HF_RETURN_IF_ERROR(failure_);
  HF_ASSIGN_OR_RETURN(const Combiner combine, CombinerFor(reduction, type));
  const Call call = {static_cast<Call::Kind>(Call::kSum + static_cast<int>(reduction)),
                     type.kind,
                     0,
                     static_cast<uint32_t>(type.bytes),
                     count,
                     detail};
  return InPieces(values, count * type.bytes, [&](std::span<std::byte> piece) {
    return piece.size() * ranks_ <= kSmallReduction || ranks_ == 1
               ? ReduceWhole(call, combine, piece)
               : ReduceInShares(call, combine, piece);
  });
}

absl::Status Mailboxes::ReduceWhole(const Call& call, Combiner combine,
                                    std::span<std::byte> piece) {
  CopyBetweenCores(piece.data(), piece.size(), BeginExchange(call));
  HF_RETURN_IF_ERROR(FinishExchange(call));
  for (int rank = 1; rank < ranks_; ++rank) {
    combine(piece.data(), rank == 1 ? MailboxOf(0).data() : piece.data(), MailboxOf(rank).data(),
            piece.size());
  }
  return absl::OkStatus();
}

// Each rank reduces its share, and so need not post that. The result replaces the first operand
// that was posted, whose cache lines this core has just fetched.
absl::Status Mailboxes::ReduceInShares(const Call& call, Combiner combine,
                                       std::span<std::byte> piece) {
  const auto share_of = [&](int rank) {
    const auto [begin, end] = ShareOf(piece.size() / call.element_bytes, rank, ranks_);
    return Simulation::Range{begin * call.element_bytes, end * call.element_bytes};
  };
  const auto results_of = [&](int rank) { return MailboxOf(rank == 0 ? 1 : 0).data(); };
  const auto [begin, end] = share_of(rank_);
  std::byte* posted = BeginExchange(call);
  CopyBetweenCores(piece.data(), begin, posted);
  CopyBetweenCores(piece.data() + end, piece.size() - end, posted + end);
  HF_RETURN_IF_ERROR(FinishExchange(call));

  const auto operand = [&, offset = begin](int rank) {
    return (rank == rank_ ? piece.data() : MailboxOf(rank).data()) + offset;
  };
  std::byte* result = results_of(rank_) + begin;
  for (int rank = 1; rank < ranks_; ++rank)
    combine(result, rank == 1 ? operand(0) : result, operand(rank), end - begin);
  CopyBetweenCores(result, end - begin, piece.data() + begin);
  HF_RETURN_IF_ERROR(Wait());
  for (int rank = 0; rank < ranks_; ++rank) {
    const auto [from, to] = share_of(rank);
    if (rank != rank_) CopyBetweenCores(results_of(rank) + from, to - from, piece.data() + from);
  }
  return absl::OkStatus();
}

absl::Status Mailboxes::BroadcastBytes(void* values, const Call& call, int root) {
  return InPieces(values, call.count * call.element_bytes, [&](std::span<std::byte> piece) {
    std::byte* posted = BeginExchange(call);
    if (rank_ == root) CopyBetweenCores(piece.data(), piece.size(), posted);
    HF_RETURN_IF_ERROR(FinishExchange(call));
    if (rank_ != root) CopyBetweenCores(MailboxOf(root).data(), piece.size(), piece.data());
    return absl::OkStatus();
  });
}

}  // namespace headfirst::simulation
