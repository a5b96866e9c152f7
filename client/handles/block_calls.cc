#include "client/handles/block_calls.h"

#include <absl/strings/str_cat.h>

#include "client/handles/replies.h"
#include "core/support/clock.h"
#include "core/support/status_macros.h"
#include "core/support/text.h"
#include "headfirst/limits.h"

namespace headfirst::internal {
namespace {

absl::Status IfTimedOut(const absl::Status& status, const std::string& what, absl::Duration wait) {
  if (!absl::IsDeadlineExceeded(status)) return status;
  return absl::DeadlineExceededError(absl::StrCat(what, " within ", absl::FormatDuration(wait)));
}

absl::StatusOr<Block> HandleOf(Session& session, const wire::Block& block, uint64_t length,
                               uint64_t reference, bool readonly) {
  HF_ASSIGN_OR_RETURN(Grant grant, session.GrantExisting(block.offset(), block.size(), block.id(),
                                                         length, reference, readonly));
  return Block(std::move(grant));
}

absl::StatusOr<wire::Block> GetBlock(Session& session, uint64_t offset, uint64_t id) {
  wire::GetBlockRequest request;
  wire::GetBlockResponse response;
  request.set_offset(offset);
  request.set_id(id);
  HF_RETURN_IF_ERROR(session.Call("GetBlock", request, response).status());
  return response.block();
}

}  // namespace

absl::Status CallBatch(Session& session, const wire::BatchRequest& request,
                       wire::BatchResponse& response) {
  const auto answer = session.Call(kBatchMethod, request, response,
                                   {request.sizes().empty() ? Ticket::kNone : Ticket::kNew});
  if (!answer.ok()) {
    for (int i = 0; i < request.free_offsets_size(); ++i)
      session.Defer({request.free_offsets(i), request.free_ids(i)});
  } else if (answer->sends > 1) {  // What is gone was freed by the attempt whose answer was lost.
    std::ranges::replace(*response.mutable_free_results(), wire::UNALLOCATED, wire::FREED);
  }
  return answer.status();
}

absl::StatusOr<Block> Allocate(Session& session, uint64_t length, const AllocateOptions& options) {
  const uint64_t size = std::max<uint64_t>(length, 1);
  if (options.wait <= absl::ZeroDuration()) {
    wire::BatchRequest request;
    wire::BatchResponse response;
    request.add_sizes(size);
    request.set_alignment(options.alignment);
    HF_RETURN_IF_ERROR(CallBatch(session, request, response));
    if (response.first_id() == 0) return absl::ResourceExhaustedError(response.first_refusal());
    return Block(session.GrantNew(response.offsets(0), response.sizes(0), response.first_id(),
                                  length, options.alignment));
  }
  wire::AllocateRequest request;
  wire::AllocateResponse response;
  request.set_size(size);
  request.set_alignment(options.alignment);
  request.set_wait(true);
  const auto answer = session.Call("Allocate", request, response, {Ticket::kNew, options.wait});
  HF_RETURN_IF_ERROR(IfTimedOut(answer.status(),
                                absl::StrCat("no room for ", length, " bytes came"), options.wait));
  const wire::Block& block = response.block();
  return Block(
      session.GrantNew(block.offset(), block.size(), block.id(), length, options.alignment));
}

absl::StatusOr<Block> Open(Session& session, const std::string& name, const OpenOptions& options) {
  HF_RETURN_IF_ERROR(CheckName(name));
  if (options.take && options.readonly) {
    return absl::InvalidArgumentError(
        "taking a block makes this client its owner, who can write: leave out take or readonly");
  }
  const absl::Time deadline = SteadyNow() + options.wait;
  wire::OpenRequest request;
  request.set_name(name);
  request.set_wait(options.wait > absl::ZeroDuration());
  for (;;) {
    wire::OpenResponse response;
    const absl::Duration wait = std::max(deadline - SteadyNow(), absl::Milliseconds(1));
    const auto answer = session.Call("Open", request, response,
                                     {Ticket::kNew, request.wait() ? wait : absl::ZeroDuration()});
    if (!answer.ok() && !request.wait()) return answer.status();
    HF_RETURN_IF_ERROR(
        IfTimedOut(answer.status(), "nothing was published as " + Quoted(name), options.wait));
    const wire::Block& block = response.block();
    const bool readonly = options.readonly || (response.readonly() && !options.take);
    HF_ASSIGN_OR_RETURN(const Grant opened,
                        session.GrantExisting(block.offset(), block.size(), block.id(),
                                              response.length(), answer->ticket, readonly));
    Block reader(opened, response.metadata());
    if (!options.take) return reader;

    // Taking is a second step, so that all is known about the block before its name goes. A lost
    // answer then loses nothing.
    wire::OpenRequest take;
    take.set_name(name);
    take.set_take(true);
    take.set_id(opened.id);
    const absl::Status taken = session.Call("Open", take, response, {Ticket::kSame}).status();
    if (absl::IsNotFound(taken) && request.wait()) continue;  // Another taker was first.
    if (IsUnanswered(taken)) session.Post({opened.offset, opened.id});
    HF_RETURN_IF_ERROR(taken);
    Grant owned = opened;
    owned.reference = 0;
    return Block(std::move(owned), reader.metadata());
  }
}

absl::StatusOr<Block> Adopt(Session& session, const Receipt& receipt) {
  HF_ASSIGN_OR_RETURN(const wire::Block block, GetBlock(session, receipt.offset, receipt.id));
  if (block.owner().id() != session.owner().id) {
    return absl::PermissionDeniedError(absl::StrCat("the block at offset ", receipt.offset,
                                                    " is not this client's: transfer it to owner ",
                                                    session.owner().id, " first"));
  }
  return HandleOf(session, block, receipt.length, /*reference=*/0, /*readonly=*/false);
}

absl::StatusOr<Block> Resolve(Session& session, const BlockRef& ref) {
  // A client of an earlier release names the region by its inode.
  const bool here = ref.region_id == session.region_id() || ref.region_id == session.region_inode();
  if (!here || ref.offset == 0 || ref.id == 0) {
    return absl::NotFoundError(
        "the block is not of this daemon's region: has the daemon started over, or is it another?");
  }
  wire::OpenRequest request;
  wire::OpenResponse response;
  request.set_offset(ref.offset);
  request.set_id(ref.id);
  HF_ASSIGN_OR_RETURN(const Answer answer, session.Call("Open", request, response, {Ticket::kNew}));
  return HandleOf(session, response.block(), ref.length, answer.ticket, ref.readonly);
}

absl::StatusOr<Block> Borrow(Session& session, const Loan& loan) {
  wire::BorrowRequest request;
  wire::BorrowResponse response;
  request.set_offset(loan.offset);
  request.set_lender_id(loan.lender_id);
  request.set_ticket(loan.ticket & ~kReadOnlyLoan);
  HF_ASSIGN_OR_RETURN(const Answer answer,
                      session.Call("Borrow", request, response, {Ticket::kSame}));
  // The answer to a repeated call is empty.
  const absl::StatusOr<wire::Block> found =
      response.has_block() ? response.block() : GetBlock(session, loan.offset, 0);
  if (!found.ok()) {
    session.Post({.ticket = answer.ticket});
    return found.status();
  }
  return HandleOf(session, *found, loan.length, answer.ticket, (loan.ticket & kReadOnlyLoan) != 0);
}

}  // namespace headfirst::internal
