#include "server/store/owners.h"

#include <absl/strings/str_split.h>

#include "core/support/status_macros.h"
#include "core/support/text.h"

namespace headfirst::server {
namespace {

using ledger::OwnerRecord;

std::string Pack(const Identity& identity) {
  return identity.secret + '\0' + identity.lock_file + '\0' + identity.label;
}

OwnerRecord RecordOf(const Owner& owner, ledger::Text identity) {
  return {owner.id, owner.pid, owner.last_ticket, identity, owner.departed};
}

}  // namespace

Owner* Owners::FindDeclared(uint32_t pid) {
  const auto found = declared_.find(pid);
  return found == declared_.end() ? nullptr : found->second;
}

std::vector<Owner*> Owners::WithPid(uint32_t pid) {
  std::vector<Owner*> owners;
  for (auto next = by_pid_.lower_bound({pid, 0}); next != by_pid_.end() && next->first == pid;
       ++next)
    owners.push_back(Find(next->second));
  return owners;
}

Owner& Owners::Insert(Identity identity, uint64_t id, ledger::CellId cell) {
  Owner& owner = owners_[id] = {std::move(identity), id};
  owner.cell = cell;
  by_id_[id] = &owner;
  by_pid_.emplace(owner.pid, id);
  if (!owner.attached()) declared_[owner.pid] = &owner;
  return owner;
}

absl::StatusOr<Owner*> Owners::Add(Identity identity) {
  const std::string text = Pack(identity);
  HF_RETURN_IF_ERROR(ledger_.MakeRoom(1 + ledger::Ledger::CellsFor(text.size())));
  const uint64_t id = next_id_++;
  ledger_.SetNextOwnerId(next_id_);
  const ledger::CellId cell = ledger_.Add(OwnerRecord{id, identity.pid, 0, ledger_.AddText(text)});
  return &Insert(std::move(identity), id, cell);
}

void Owners::Record(const Owner& owner) {
  ledger_.Replace(owner.cell, RecordOf(owner, ledger_.Get<OwnerRecord>(owner.cell).identity));
}

void Owners::SetPid(Owner& owner, uint32_t pid) {
  by_pid_.erase({owner.pid, owner.id});
  by_pid_.emplace(pid, owner.id);
  owner.pid = pid;
  Record(owner);
}

absl::Status Owners::SetLabel(Owner& owner, const std::string& label) {
  const std::string text = Pack({owner.pid, label, owner.secret, owner.lock_file});
  HF_RETURN_IF_ERROR(ledger_.MakeRoom(ledger::Ledger::CellsFor(text.size())));
  const ledger::Text old = ledger_.Get<OwnerRecord>(owner.cell).identity;
  ledger_.Replace(owner.cell, RecordOf(owner, ledger_.AddText(text)));
  ledger_.EraseText(old);
  owner.label = label;
  return absl::OkStatus();
}

void Owners::SetLastTicket(Owner& owner, uint64_t ticket) {
  owner.last_ticket = ticket;
  Record(owner);
}

void Owners::MarkDeparted(Owner& owner) {
  owner.departed = true;
  Record(owner);
}

void Owners::Erase(Owner& owner) {
  const ledger::Text text = ledger_.Get<OwnerRecord>(owner.cell).identity;
  ledger_.Erase(owner.cell);
  ledger_.EraseText(text);
  if (!owner.attached()) declared_.erase(owner.pid);
  by_id_.erase(owner.id);
  by_pid_.erase({owner.pid, owner.id});
  owners_.erase(uint64_t{owner.id});
}

absl::Status Owners::Restore(const ledger::Contents& contents) {
  next_id_ = contents.next_owner_id;
  for (const auto& entry : contents.owners) {
    const std::vector<std::string> parts = absl::StrSplit(entry.text, absl::MaxSplits('\0', 2));
    const auto pid = static_cast<uint32_t>(entry.pid);
    if (parts.size() != 3 || !IsUtf8(parts[2]) || entry.id == 0 || entry.id >= next_id_ ||
        Find(entry.id) || (parts[0].empty() && FindDeclared(pid))) {
      return ledger::Disagrees(entry.cell);
    }
    Owner& owner = Insert({pid, parts[2], parts[0], parts[1]}, entry.id, entry.cell);
    owner.last_ticket = entry.last_ticket;
    owner.departed = entry.departed != 0;
  }
  return absl::OkStatus();
}

void Owners::CopyTo(ledger::Ledger& draft, ledger::Moves& moves) {
  draft.SetNextOwnerId(next_id_);
  for (auto& [id, owner] : owners_) {
    moves.emplace_back(&owner.cell, draft.Add(RecordOf(owner, draft.AddText(Pack(owner)))));
    for (auto& [key, reference] : owner.references) {
      moves.emplace_back(&reference.cell,
                         draft.Add(ledger_.Get<ledger::ReferenceRecord>(reference.cell)));
    }
  }
}

}  // namespace headfirst::server
