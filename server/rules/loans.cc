// The rules for sending a block by reference. A loan is a reference that waits for its reader.
#include <absl/strings/str_cat.h>

#include "core/support/status_macros.h"
#include "server/rules/allocator.h"
#include "server/rules/describe.h"

namespace headfirst::server {

absl::Status Allocator::Lend(const Credentials& credentials, const v1::LendRequest& request,
                             v1::LendResponse& response) {
  if (credentials.owner_id == 0 || credentials.ticket == 0) {
    return absl::InvalidArgumentError("Lend needs an attached caller and a `headfirst-ticket`");
  }
  HF_ASSIGN_OR_RETURN(const Actor actor, callers_.ActAs(credentials, 0));
  HF_ASSIGN_OR_RETURN(const Extent block,
                      callers_.HeldBlock(actor, request.offset(), request.id()));
  HF_RETURN_IF_ERROR(CheckCount("open references", store_.references(), kMaxReferences));
  response.set_lender_id(credentials.owner_id);
  return store_.AddReference(block.slot, *actor.get(), credentials.ticket, /*lent=*/true);
}

absl::Status Allocator::Borrow(const Credentials& credentials, const v1::BorrowRequest& request,
                               v1::BorrowResponse& response) {
  if (callers_.AlreadyDone(credentials)) return absl::OkStatus();
  HF_ASSIGN_OR_RETURN(const Actor actor, callers_.ActAsNew(credentials, request.pid()));
  Owner* lender = store_.owners().Find(request.lender_id());
  const std::optional<Extent> block = store_.FindBlock(request.offset(), 0);
  const auto on_loan = [&] {
    const auto loan = lender->FindReference(block->slot, request.ticket());
    return loan != lender->references.end() && loan->second.lent;
  };
  if (!lender || !block || request.ticket() == 0 || !on_loan()) {
    return absl::NotFoundError(
        absl::StrCat("the block at offset ", request.offset(),
                     " is not on that loan: a loan can be borrowed once, "
                     "and only until the daemon's --loan-seconds after its lender has gone"));
  }
  {
    const auto atomically = store_.Atomically();
    HF_RETURN_IF_ERROR(store_.AddReference(block->slot, *actor.get(), credentials.ticket));
    store_.DropReference(block->slot, *lender, request.ticket());
    callers_.MarkDone(credentials);
  }
  if (lender->departed && lender->references.empty()) RemoveOwner(*lender);
  Describe(store_, *block, *response.mutable_block());
  return absl::OkStatus();
}

// A message in a queue outlives its sender, so the loans in it must too, for a while.
void Allocator::Depart(Owner& owner) {
  const auto is_loan = [](const auto& reference) { return reference.second.lent; };
  if (std::ranges::none_of(owner.references, is_loan)) return RemoveOwner(owner);
  EndCalls(owner);
  store_.KeepOnlyLoans(owner);
  liveness_.Forget(owner.lock_file);
  departed_.emplace_back(std::chrono::steady_clock::now() + loan_time_, owner.id);
}

void Allocator::EndOverdueLoans() {
  for (; !departed_.empty() && departed_.front().first <= std::chrono::steady_clock::now();
       departed_.pop_front()) {
    if (Owner* lender = store_.owners().Find(departed_.front().second)) RemoveOwner(*lender);
  }
}

}  // namespace headfirst::server
