#include "client/handles/pipe_end.h"

#include <absl/cleanup/cleanup.h>

#include "client/handles/block_calls.h"
#include "client/process/launcher.h"
#include "core/support/status_macros.h"

namespace headfirst::internal {
namespace {

absl::Status Closed() { return absl::InvalidArgumentError("this end of the pipe is closed"); }

}  // namespace

absl::StatusOr<std::shared_ptr<PipeEnd>> PipeEnd::Make(std::shared_ptr<const Block> block,
                                                       size_t index, bool claimed) {
  if (index > 1 || block->size() < pipe::State::BytesFor(0) || block->readonly() ||
      block->offset() % alignof(pipe::Header) != 0) {
    return absl::InvalidArgumentError("that is no end of a pipe");
  }
  std::shared_ptr<PipeEnd> end(new PipeEnd(std::move(block), index, claimed));
  if (!claimed)
    HoldAtEveryFork(std::shared_ptr<HeldAtFork>(end, static_cast<HeldAtFork*>(end.get())));
  return end;
}

PipeEnd::PipeEnd(std::shared_ptr<const Block> block, size_t index, bool claimed)
    : use_(claimed ? Usage::kClaimed : Usage::kUnused),
      block_(std::move(block)),
      index_(index),
      state_({block_->data(), block_->size()}),
      own_(state_.end(index)),
      peer_(state_.end(1 - index)),
      writer_(state_.ring(index), own_.sent, peer_.received),
      reader_(state_.ring(1 - index), peer_.sent, own_.received) {
  AddToWaitGraph(*this);
}

PipeEnd::~PipeEnd() {
  RemoveFromWaitGraph(*this);
  Close();
}

absl::StatusOr<PipeEnd*> PipeEnd::Current(const std::shared_ptr<PipeEnd>& handle) {
  if (handle == nullptr) return absl::FailedPreconditionError("the handle is empty");
  if (handle->use_ == Usage::kClosed) return Closed();
  if (handle->generation_ == ForkGeneration()) return handle.get();
  const std::shared_ptr<PipeEnd>* successor = handle->successor_.get();
  if (successor == nullptr) {
    HF_ASSIGN_OR_RETURN(Session * session, handle->session().Current());
    HF_ASSIGN_OR_RETURN(Block block, Resolve(*session, handle->block_->ref()));
    HF_ASSIGN_OR_RETURN(auto end, Make(std::make_shared<const Block>(std::move(block)),
                                       handle->index_, /*claimed=*/false));
    successor = handle->successor_.Set(end);
    if (*successor != end) end->use_ = Usage::kClosed;  // Dropping it must not close the other.
  }
  return Current(*successor);
}

absl::StatusOr<PipeEnd*> PipeEnd::Use(const std::shared_ptr<PipeEnd>& handle) {
  HF_ASSIGN_OR_RETURN(PipeEnd * end, Current(handle));
  if (end->use_ != Usage::kClaimed) HF_RETURN_IF_ERROR(end->Claim());
  return end;
}

// Gives what the usage was, once no other thread is claiming the end.
PipeEnd::Usage PipeEnd::LeaveUnused(Usage next) {
  for (;; std::this_thread::yield()) {
    Usage was = Usage::kUnused;
    if (use_.compare_exchange_strong(was, next) || was != Usage::kClaiming) return was;
  }
}

// An end that was given up for lost before anyone used it can still read what was sent.
absl::Status PipeEnd::Claim() {
  const Usage before = LeaveUnused(Usage::kClaiming);
  if (before != Usage::kUnused) return before == Usage::kClaimed ? absl::OkStatus() : Closed();
  const uint64_t id = session().owner().id;
  for (uint64_t was = own_.state; was >> pipe::kOwnerShift == 0;) {
    if (own_.state.compare_exchange_strong(was, id << pipe::kOwnerShift | was)) {
      use_ = Usage::kClaimed;
      return absl::OkStatus();
    }
  }
  use_ = Usage::kUnused;
  return absl::FailedPreconditionError(
      "this end of the pipe belongs to the first that used it, which is another process or handle: "
      "for several senders or receivers, use a queue");
}

void PipeEnd::Close() {
  if (generation_ != ForkGeneration()) {
    use_ = Usage::kClosed;
    if (const std::shared_ptr<PipeEnd>* successor = successor_.get()) (*successor)->Close();
    return;
  }
  if (LeaveUnused(Usage::kClosed) != Usage::kUnused) {
    if (use_.exchange(Usage::kClosed) == Usage::kClosed) return;
    own_.state |= pipe::kClosed;
    return state_.WakeAll();
  }
  const uint64_t id = session().owner().id;
  if (uint64_t unused = 0;
      own_.Forget(id) && id != state_.header().maker_id && own_.NobodyIsExpected()) {
    own_.state.compare_exchange_strong(unused, pipe::kClosed);
  }
  state_.WakeAll();
  // The peer would wait for as long as this owner is among the holders. No thread is in the rings.
  const Grant& grant = block_->grant();
  if (block_.use_count() == 1 && grant.reference != 0)
    session().Post({grant.offset, grant.id, grant.reference});
}

void PipeEnd::RecipientHasEnded() {
  const uint64_t own_id = session().owner().id;
  // The daemon tells of one that is still expected, and knows whether it died.
  if (std::ranges::any_of(own_.expected, [&](uint64_t id) { return id != 0 && id != own_id; }))
    return;
  if (uint64_t unused = 0; own_.state.compare_exchange_strong(unused, pipe::kClosed))
    state_.WakeAll();
}

void PipeEnd::Receive() {
  if (use_ != Usage::kClosed && own_.state == 0) own_.Expect(session().owner().id);
}

const Grant* PipeEnd::WantedByChild() const {
  const bool unused = generation_ == ForkGeneration() && use_ == Usage::kUnused && own_.state == 0;
  return unused ? &block_->grant() : nullptr;
}

void PipeEnd::OnChildAttached(uint64_t owner_id) {
  if (passing_) own_.Expect(owner_id);
}

// An end that nobody has used has gone once nobody is left who could.
bool PipeEnd::PeerHasGone() const {
  const uint64_t state = peer_.state.load(std::memory_order_acquire);  // As in End::closed.
  if (state != 0) return (state & pipe::kClosed) != 0;
  return state_.header().maker_id != 0 && state_.header().holders <= 1 &&
         peer_.NobodyIsExpected() && peer_.state == 0;
}

absl::Status PipeEnd::Gone(absl::StatusCode code) const {
  if ((peer_.state & pipe::kDied) == 0) {
    RecordPeerClose();
    return {code, "the other end of the pipe has been closed"};
  }
  const absl::Status died = PeerDiedError(peer_.notice, "at the other end of the pipe");
  absl::Status status(code, died.message());
  died.ForEachPayload([&](auto name, const absl::Cord& value) { status.SetPayload(name, value); });
  return status;
}

absl::Status PipeEnd::Damaged() {
  own_.damaged = peer_.damaged = 1;
  state_.WakeAll();
  return absl::DataLossError(
      "the pipe's block has been overwritten: look for a stray write, and make another pipe");
}

absl::StatusOr<bool> PipeEnd::TrySend(std::string_view message, size_t& done, Awaited& awaited) {
  // Relaxed, as nothing is read on the strength of it.
  if (peer_.damaged.load(std::memory_order_relaxed) != 0) return Damaged();
  if (PeerHasGone()) return Gone(absl::StatusCode::kAborted);
  const Progress progress = writer_.Write(message, done);
  peer_.wants_message.WakeIfSet();
  if (progress == Progress::kDone) return true;
  if (progress == Progress::kDamaged) return Damaged();
  awaited = {this, /*room=*/true, writer_.received()};
  return false;
}

absl::StatusOr<bool> PipeEnd::TryReceive(absl::FunctionRef<bool(std::string_view)> take,
                                         Awaited& awaited) {
  while (reading_.exchange(true, std::memory_order_acquire)) std::this_thread::yield();
  const absl::Cleanup unlock = [&] { reading_.store(false, std::memory_order_release); };
  receiver_ = std::this_thread::get_id();
  // The peer's last message comes before its end, so the end is looked at first.
  const bool gone = PeerHasGone();
  std::string_view message;
  const uint64_t before = reader_.position();
  const Progress progress = reader_.Peek(message);
  if (progress == Progress::kDone && take(message)) {
    const bool had_backlog = reader_.has_backlog();
    reader_.Consume();
    if (had_backlog) own_.has_backlog = reader_.has_backlog();
  }
  if (reader_.position() != before) peer_.wants_room.WakeIfSet();
  if (progress == Progress::kDone) return true;
  // Only the reader writes `received`. IsReady would take noise in it for progress, for ever.
  if (progress == Progress::kDamaged ||
      own_.received.load(std::memory_order_relaxed) != reader_.position() ||
      peer_.damaged.load(std::memory_order_relaxed) != 0 ||
      (gone && reader_.HasLostFrameAt(reader_.position()))) {
    return Damaged();
  }
  if (gone) return Gone(absl::StatusCode::kOutOfRange);
  awaited = {this, /*room=*/false, reader_.position()};
  return false;
}

bool PipeEnd::IsReadable(Awaited& awaited) {
  return TryReceive([](std::string_view) { return false; }, awaited).value_or(true);
}

bool PipeEnd::Spill(bool for_any_thread) {
  if (reading_.exchange(true, std::memory_order_acquire)) return false;
  const absl::Cleanup unlock = [&] { reading_.store(false, std::memory_order_release); };
  const bool of_another = receiver_ != std::thread::id() && receiver_ != std::this_thread::get_id();
  if (of_another && !for_any_thread) return false;
  const uint64_t before = reader_.position();
  own_.has_backlog = 1;  // Before the position moves, for the peer's delivered().
  reader_.Spill();
  own_.has_backlog = reader_.has_backlog();
  if (reader_.position() == before) return false;
  peer_.wants_room.Wake();
  own_.wants_message.Wake();
  return true;
}

uint64_t PipeEnd::delivered() const {
  const uint64_t received = peer_.received;
  return peer_.has_backlog != 0 ? 0 : received;
}

// Relaxed, as the step that follows reads it all again.
bool PipeEnd::IsReady(const Awaited& awaited) const {
  constexpr auto kRelaxed = std::memory_order_relaxed;
  const bool moved = awaited.room ? peer_.received.load(kRelaxed) != awaited.position
                                  : reader_.HasFrameAt(awaited.position) ||
                                        own_.received.load(kRelaxed) > awaited.position;
  return moved || PeerHasGone() || peer_.damaged.load(kRelaxed) != 0 ||
         use_.load(kRelaxed) == Usage::kClosed;
}

}  // namespace headfirst::internal
