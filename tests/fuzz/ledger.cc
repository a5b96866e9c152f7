// Any ledger is either refused untouched, or gives a sound store that can be emptied.
//
// Random bytes would get no further than the first checksum. So the input is a list of edits to a
// real ledger, after which the checksums are mostly made right again.
#include "tests/fuzz/fuzz.h"

namespace headfirst::fuzz {
namespace {

namespace ledger = server::ledger;
using server::Store;

constexpr size_t kCells = 24;

std::string RealLedger() {
  const auto store = Store::Open(TheDirectory(), {.region_bytes = 4096, .fresh = true}).value();
  for (uint32_t pid = 1; pid <= 3; ++pid) {
    server::Owner& owner = *store->owners().Add({pid, "label", pid == 1 ? "" : "s", "f"}).value();
    store->Allocate(owner, 8, 8, 0);
    const uint32_t slot = store->Allocate(owner, 40, 8, 0).block->slot;
    Check(store->Publish(slot, {std::to_string(pid), "metadata"}, pid == 2, 0));
  }
  std::string file = testing::ReadFile(TheDirectory().PathOf(kLedgerEntry));
  file.resize(sizeof(ledger::Header) + kCells * sizeof(ledger::Cell));
  reinterpret_cast<ledger::Header*>(file.data())->cells = ledger::Seal(kCells);
  return file;
}

void Reseal(std::string& file) {
  auto& header = *reinterpret_cast<ledger::Header*>(file.data());
  for (ledger::Sealed* word :
       {&header.cells, &header.id_batches, &header.next_owner_id, &header.flags, &header.undos}) {
    *word = ledger::Seal(static_cast<uint64_t>(*word) >> 16);
  }
  const auto retag = [](uint64_t place, ledger::Cell& cell) {
    cell.tag = ledger::TagOf(static_cast<ledger::CellId>(place), cell.kind(), cell.words);
  };
  for (ledger::Undo& undo : header.journal) retag(undo.place, undo.before);
  for (size_t i = 0; i < kCells; ++i) retag(i, reinterpret_cast<ledger::Cell*>(&header + 1)[i]);
}

}  // namespace

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  static const std::string real = RealLedger();
  std::string file = real;
  for (size_t i = 0; i + 3 <= size; i += 3) {
    file[(data[i] << 8 | data[i + 1]) % file.size()] = static_cast<char>(data[i + 2]);
  }
  if (size % 3 != 1) Reseal(file);
  if (size % 3 == 2) file.resize(file.size() * data[size - 1] / 255);
  const std::string path = TheDirectory().PathOf(kLedgerEntry);
  testing::WriteFile(path, file);

  auto store = Store::Open(TheDirectory(), {.region_bytes = 4096});
  if (!store.ok()) {
    Check(testing::ReadFile(path) == file, "a refused ledger was changed");
    return 0;
  }
  Check((*store)->heap().CheckInvariants());
  while (!(*store)->owners().all().empty()) {
    (*store)->RemoveOwner(*(*store)->owners().Find((*store)->owners().all().begin()->first));
  }
  Check((*store)->heap().Stats().used_blocks == (*store)->names().size(), "a block is nobody's");
  Check(Store::Open(TheDirectory(), {}).status());
  return 0;
}

}  // namespace headfirst::fuzz
