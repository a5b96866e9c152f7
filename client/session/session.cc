#include "client/session/session.h"

#include <unistd.h>

#include <bit>
#include <cerrno>

#include <absl/strings/str_cat.h>

#include "client/handles/replies.h"
#include "core/support/directory.h"
#include "core/support/status_macros.h"
#include "core/support/text.h"
#include "headfirst/limits.h"

namespace headfirst::internal {
namespace {

// Protobuf would refuse to send anything else.
std::string AsUtf8(const std::string& text) { return IsUtf8(text) ? text : Printable(text); }

absl::Status IfTimedOut(const absl::Status& status, const std::string& what, absl::Duration wait) {
  if (!absl::IsDeadlineExceeded(status)) return status;
  return absl::DeadlineExceededError(absl::StrCat(what, " within ", absl::FormatDuration(wait)));
}

}  // namespace

absl::StatusOr<std::shared_ptr<Session>> Session::Attach(ClientOptions options,
                                                         std::shared_ptr<const Mapping> mapping) {
  HF_ASSIGN_OR_RETURN(options.dir, ResolveDirectory(options.dir));
  if (options.label.empty()) {
    options.label =
        AsUtf8(std::string(program_invocation_short_name).substr(0, kMaxLabelBytes / 4));
  }
  // What a child inherits may be locked or half-changed, so there it is left as it is.
  const std::shared_ptr<Session> session(new Session, [](Session* done) {
    if (!done->inherited()) delete done;
  });
  session->options_ = options;

  std::unique_ptr<Connection> connection;
  v1::AttachResponse response;
  Deadline deadline = Deadline::After(options.wait_for_daemon);
  deadline.interrupted = &options.interrupted;
  const Clock::time_point if_cut_off = Deadline::After(options.timeout).at;
  HF_RETURN_IF_ERROR(Retry(deadline, [&]() -> absl::Status {
    HF_ASSIGN_OR_RETURN(connection, Connection::Open(options.dir));
    deadline.at = std::max(deadline.at, if_cut_off);
    return session->Introduce(*connection, response);
  }));
  session->owner_ = FromProto(response.owner());
  session->channel_ = std::make_unique<Channel>(options, response.secret(), std::move(connection));

  if (mapping == nullptr) {
    HF_ASSIGN_OR_RETURN(mapping, Mapping::Open(options.dir));
  }
  if (mapping->inode != response.region_inode() ||
      mapping->bytes.size() != response.region_bytes()) {
    return absl::FailedPreconditionError(absl::StrCat(
        "the region that this process has from ", Printable(options.dir),
        " is not the daemon's, which has started over or lost its files: connect again"));
  }
  session->mapping_ = std::move(mapping);
  return session;
}

// If the answer is lost, the next attempt drops this lock, which ends any owner that it made.
absl::Status Session::Introduce(Connection& connection, v1::AttachResponse& response) {
  HF_ASSIGN_OR_RETURN(lock_, OwnerLock::Take(options_.dir));
  v1::AttachRequest request;
  request.set_lock_file(lock_.name);
  request.set_pid(getpid());
  request.set_label(AsUtf8(options_.label));
  Deadline deadline = Deadline::After(options_.timeout);
  deadline.interrupted = &options_.interrupted;
  return connection.Call("Attach", {}, request, response, deadline);
}

absl::StatusOr<Block> Session::Allocate(uint64_t length, const AllocateOptions& options) {
  const uint64_t size = std::max<uint64_t>(length, 1);
  if (options.wait <= absl::ZeroDuration()) {
    v1::BatchRequest request;
    v1::BatchResponse response;
    request.add_sizes(size);
    request.set_alignment(options.alignment);
    HF_RETURN_IF_ERROR(channel_->Exchange(request, response));
    if (response.first_id() == 0) return absl::ResourceExhaustedError(response.first_refusal());
    return MakeBlock(response.offsets(0), response.sizes(0), response.first_id(), length,
                     options.alignment);
  }
  v1::AllocateRequest request;
  v1::AllocateResponse response;
  request.set_size(size);
  request.set_alignment(options.alignment);
  request.set_wait(true);
  const auto ticket = channel_->Acquire("Allocate", request, response, options.wait);
  HF_RETURN_IF_ERROR(IfTimedOut(ticket.status(),
                                absl::StrCat("no room for ", length, " bytes came"), options.wait));
  const v1::Block& block = response.block();
  return MakeBlock(block.offset(), block.size(), block.id(), length, options.alignment);
}

absl::StatusOr<Block> Session::Open(const std::string& name, const OpenOptions& options) {
  HF_RETURN_IF_ERROR(CheckName(name));
  const absl::Time deadline = absl::Now() + options.wait;
  v1::OpenRequest request;
  request.set_name(name);
  request.set_wait(options.wait > absl::ZeroDuration());
  for (;;) {
    v1::OpenResponse response;
    const absl::Duration wait = std::max(deadline - absl::Now(), absl::Milliseconds(1));
    const auto ticket =
        channel_->Acquire("Open", request, response, request.wait() ? wait : absl::ZeroDuration());
    if (!ticket.ok() && !request.wait()) return ticket.status();
    HF_RETURN_IF_ERROR(
        IfTimedOut(ticket.status(), "nothing was published as " + Quoted(name), options.wait));
    Block block = MakeBlock(response.block(), response.length());
    block.metadata_ = std::make_unique<const std::string>(response.metadata());
    block.reference_ = *ticket;
    if (!options.take) return block;

    // Taking is a second step, so that all is known about the block before its name goes. A lost
    // answer then loses nothing.
    v1::OpenRequest take;
    take.set_name(name);
    take.set_take(true);
    take.set_id(block.id());
    const absl::Status taken = channel_->Change("Open", take, response).status();
    if (absl::IsNotFound(taken) && request.wait()) continue;  // Another taker was first.
    if (IsUnanswered(taken)) channel_->Release({block.offset_, block.id_});
    HF_RETURN_IF_ERROR(taken);
    channel_->Release({block.offset_, block.id_, std::exchange(block.reference_, 0)});
    return block;
  }
}

absl::StatusOr<v1::Block> Session::GetBlock(uint64_t offset, uint64_t id) {
  v1::GetBlockRequest request;
  v1::GetBlockResponse response;
  request.set_offset(offset);
  request.set_id(id);
  HF_RETURN_IF_ERROR(channel_->Ask("GetBlock", request, response));
  return response.block();
}

absl::StatusOr<Block> Session::Adopt(const Receipt& receipt) {
  HF_ASSIGN_OR_RETURN(const v1::Block block, GetBlock(receipt.offset, receipt.id));
  if (block.owner().id() != owner_.id) {
    return absl::PermissionDeniedError(absl::StrCat("the block at offset ", receipt.offset,
                                                    " is not this client's: transfer it to owner ",
                                                    owner_.id, " first"));
  }
  return MakeBlock(block, std::min(receipt.length, block.size()));
}

absl::StatusOr<Block> Session::Borrow(const Loan& loan) {
  v1::BorrowRequest request;
  v1::BorrowResponse response;
  request.set_offset(loan.offset);
  request.set_lender_id(loan.lender_id);
  request.set_ticket(loan.ticket);
  HF_ASSIGN_OR_RETURN(const uint64_t ticket, channel_->Change("Borrow", request, response));
  // The answer to a repeated call is empty.
  const absl::StatusOr<v1::Block> found =
      response.has_block() ? response.block() : GetBlock(loan.offset, 0);
  if (!found.ok()) {
    channel_->Release({.ticket = ticket});
    return found.status();
  }
  Block block = MakeBlock(*found, std::min(loan.length, found->size()));
  block.reference_ = ticket;
  return block;
}

Block Session::MakeBlock(const v1::Block& block, uint64_t length) {
  const uint64_t alignment = uint64_t{1} << std::countr_zero(block.offset() | kMaxAlignment);
  return MakeBlock(block.offset(), block.size(), block.id(), length, alignment);
}

}  // namespace headfirst::internal
