// Which live block or arena object an address lies in. Guarded by the GIL.
#pragma once

#include <atomic>
#include <cstddef>
#include <cstdint>
#include <map>
#include <memory>
#include <span>
#include <tuple>
#include <vector>

namespace headfirst::python {

// Bytes of a region that stay for as long as this object does. It must be made by make_shared.
class Keeper : public std::enable_shared_from_this<Keeper> {
 public:
  Keeper(const Keeper&) = delete;
  Keeper& operator=(const Keeper&) = delete;
  virtual ~Keeper();

  // The keeper of the byte at `address`, or null. Of several, the owner's is preferred.
  static std::shared_ptr<Keeper> Find(const std::byte* address);
  static bool AnyListed();
  static std::vector<std::shared_ptr<Keeper>> AllListed();
  // How many keepers have gone in this process. It may be read without the GIL.
  static uint64_t dropped() { return dropped_; }

  std::span<std::byte> bytes() const { return bytes_; }
  // As it was listed, which may have been in a process that forked this one.
  bool listed_as_owned() const { return entry_ != index().end() && std::get<bool>(entry_->first); }

  // Enters the bytes in the index, in place of any earlier ones.
  void List(std::span<std::byte> bytes, bool owned);
  void Unlist();

 protected:
  Keeper() = default;

 private:
  // Fork generation, start, owned. Ranges of one generation overlap only if they start together.
  // An inherited one may have been freed by the parent, and overlap a newer one in any way.
  using Index = std::multimap<std::tuple<uint64_t, uintptr_t, bool>, Keeper*>;
  static Index& index();

  static inline std::atomic<uint64_t> dropped_ = 0;

  std::span<std::byte> bytes_;
  Index::iterator entry_ = index().end();
};

}  // namespace headfirst::python
