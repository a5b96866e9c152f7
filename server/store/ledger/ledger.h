// The file that lets a daemon be killed at any instant: one cell for each live record.
//
// It is mapped, so a change is a few stores and no system call. A killed process loses no store
// that it has made, so all that matters is their order. Each method takes effect with its last:
// - Adding or erasing a record stores its tag.
// - Rewriting a record, or changing several, empties the journal. Until then, a restart puts back
//   the cells' earlier content from there.
// - Text is written before its record and erased after it. A restart drops any that is left over,
//   and frees a block that only a finished message held.
// - Growth, by an eighth, stores the number of cells once the space is reserved.
// - A new ledger, or a smaller copy of one that is under a quarter full, is renamed into place.
#pragma once

#include <atomic>
#include <vector>

#include <absl/status/statusor.h>
#include <absl/strings/string_view.h>

#include "server/store/ledger/reader.h"
#include "server/system/directory.h"

namespace headfirst::server::ledger {

// While a ledger is copied: where each record's cell is noted, and its place in the copy.
using Moves = std::vector<std::pair<CellId*, CellId>>;

class Ledger {
 public:
  // The changes made while a Transaction exists take effect together, when the outermost is
  // destroyed.
  // REQUIRES: the journal can hold them. Texts do not count.
  class Transaction {
   public:
    explicit Transaction(Ledger& ledger) : ledger_(ledger) { ++ledger_.depth_; }
    Transaction(const Transaction&) = delete;
    ~Transaction() {
      if (--ledger_.depth_ == 0) ledger_.Commit();
    }

   private:
    Ledger& ledger_;
  };

  // An empty ledger with room for `cells` records. No restart sees it until Install.
  static absl::StatusOr<Ledger> Draft(const Directory& directory, uint64_t region_bytes,
                                      size_t cells);
  absl::Status Install();

  // Reads the directory's ledger. NOT_FOUND if there is none. Nothing is written, and nothing may
  // be, until Resume.
  static absl::StatusOr<Ledger> Open(const Directory& directory, Contents& contents);
  // Undoes what a crash left half done.
  void Resume(const Contents& contents);

  static size_t CellsFor(size_t text_bytes) {
    return (text_bytes + sizeof TextRecord::bytes - 1) / sizeof TextRecord::bytes;
  }

  // Makes room for `cells` more. Erasing never needs room.
  absl::Status MakeRoom(size_t cells) {
    return spare_.size() >= cells ? absl::OkStatus() : Grow(cells);
  }

  // REQUIRES, for both: MakeRoom.
  template <typename Record>
  CellId Add(const Record& record) {
    const CellId place = TakeSpare();
    Remember(place);
    Write(place, record);
    return place;
  }
  Text AddText(absl::string_view bytes);

  template <typename Record>
  Record Get(CellId place) const {
    return std::bit_cast<Record>(cells()[place].words);
  }

  template <typename Record>
  void Replace(CellId place, const Record& record) {
    const Transaction atomically(*this);
    Remember(place);
    Write(place, record);
  }

  void Erase(CellId place) {
    Remember(place);
    Clear(place);
    (depth_ == 0 ? spare_ : erased_).push_back(place);
  }
  // Call it after erasing the record that refers to the text.
  void EraseText(Text text);

  // Makes sure that no restart gives out an id up to `id`. Returns the first id that one might.
  uint64_t ReserveBlockIds(uint64_t id);
  void SetNextOwnerId(uint64_t id) { Put(header().next_owner_id, Seal(id)); }
  void SetFlags(bool seam, bool sparse_region, uint64_t identity) {
    Put(header().flags,
        Seal(seam * kSeamFlag | sparse_region * kSparseFlag | identity << kIdentityShift));
  }

  size_t used_cells() const { return size_ - spare_.size(); }
  // Whether a new ledger with the same records would be much smaller.
  bool sparse() const { return size_ > 4 * kLeastGrowth && used_cells() < size_ / 4; }
  uint64_t bytes() const { return mapping_.get_deleter().bytes; }
  int fd() const { return file_.get(); }

 private:
  static constexpr size_t kLeastGrowth = 1024;

  Ledger(const Directory& directory, UniqueFd file)
      : directory_(&directory), file_(std::move(file)) {}

  // One store, made after all earlier ones and before all later ones. Only the compiler could
  // reorder them: a reader comes after the process is dead, not beside it.
  template <typename Word>
  static void Put(Word& word, Word value) {
    std::atomic_signal_fence(std::memory_order_seq_cst);
    std::atomic_ref(word).store(value, std::memory_order_relaxed);
    std::atomic_signal_fence(std::memory_order_seq_cst);
  }

  Header& header() const { return *reinterpret_cast<Header*>(mapping_.get()); }
  Cell* cells() const { return reinterpret_cast<Cell*>(&header() + 1); }

  template <typename Record>
  void Write(CellId place, const Record& record) {
    const auto words = std::bit_cast<Words>(record);
    cells()[place].words = words;
    Put(cells()[place].tag, TagOf(place, Record::kKind, words));
  }
  void Clear(CellId place) { Put(cells()[place].tag, TagOf(place, Kind::kEmpty, {})); }

  CellId TakeSpare() {
    const CellId place = spare_.back();
    spare_.pop_back();
    return place;
  }
  void Remember(CellId place) {
    if (depth_ != 0) [[unlikely]] {
      Journal(place);
    }
  }
  void Journal(CellId place);
  void Commit();
  absl::Status Grow(size_t cells);
  absl::Status Extend(size_t cells);

  const Directory* directory_;
  UniqueFd file_;
  UniqueMapping mapping_;
  size_t size_ = 0;  // In cells.
  std::vector<CellId> spare_;
  int depth_ = 0;
  size_t undos_ = 0;
  std::vector<CellId> erased_;  // By the open transaction, which may yet be undone.
};

}  // namespace headfirst::server::ledger
