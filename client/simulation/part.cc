#include "client/simulation/part.h"

#include <sys/mman.h>

#include <bit>
#include <cstdio>
#include <map>

#include <absl/strings/str_cat.h>
#include <absl/strings/str_join.h>

#include "core/support/kernel.h"
#include "core/support/text.h"
#include "headfirst/heap.h"
#include "headfirst/limits.h"

namespace headfirst::simulation {

absl::StatusOr<ArrayInfo> InfoOf(const std::string& name, const ArrayLayout& layout) {
  ArrayInfo info = {name, DtypeOf(layout.type), layout.shape,
                    layout.fortran_order && layout.shape.size() > 1, layout.type.bytes};
  for (const uint64_t extent : layout.shape) {
    if (__builtin_mul_overflow(info.bytes, extent, &info.bytes) || info.bytes > INT64_MAX)
      return absl::InvalidArgumentError(Quoted(name) +
                                        " is larger than any memory: check its shape");
  }
  return info;
}

std::string DtypeOf(ElementType type) {
  static_assert(std::endian::native == std::endian::little);
  const bool has_order = type.bytes > 1 && type.kind != 'V' && type.kind != 'S';
  return absl::StrCat(has_order ? "<" : "|", std::string(1, type.kind), type.bytes);
}

std::string Describe(const ArrayInfo& info) {
  return absl::StrCat("shape (", absl::StrJoin(info.shape, ", "), ") of ", Printable(info.dtype),
                      info.fortran_order ? " in Fortran's order" : "");
}

absl::Status CheckSameArrays(const std::vector<ArrayInfo>& saved,
                             const std::vector<ArrayInfo>& live, const char* call) {
  const auto differs = [&](const std::string& name, const std::string& how) {
    return absl::FailedPreconditionError(
        absl::StrCat("the ", call, " of ", Quoted(name), how, ": run the program that wrote it"));
  };
  std::map<std::string, const ArrayInfo*> unmatched;
  for (const ArrayInfo& info : saved) unmatched[info.name] = &info;
  for (const ArrayInfo& info : live) {
    const auto was = unmatched.extract(info.name);
    if (was.empty()) return differs(info.name, " is not in the checkpoint");
    if (*was.mapped() != info)
      return differs(info.name, " has " + Describe(info) + ", and had " + Describe(*was.mapped()));
  }
  return unmatched.empty() ? absl::OkStatus()
                           : differs(unmatched.begin()->first, " is only in the checkpoint");
}

Simulation::Range ShareOf(uint64_t count, int rank, int ranks) {
  const auto begin = [&](uint64_t of) {
    return of * (count / ranks) + std::min(of, count % ranks);
  };
  return {begin(rank), begin(rank + 1)};
}

void Say(absl::string_view text) {
  std::fputs(absl::StrCat("headfirst: ", Printable(text), "\n").c_str(), stderr);
}

void Prefault(std::span<std::byte> bytes) {
  constexpr uintptr_t kHugePage = 2 * kMiB;
  const auto address = reinterpret_cast<uintptr_t>(bytes.data());
  const uintptr_t from = RoundUp(address, kHugePage);
  const uintptr_t to = RoundDown(address + bytes.size(), kHugePage);
  if (from >= to) return;
  // A refusal only costs time.
  madvise(reinterpret_cast<void*>(from), to - from, MADV_HUGEPAGE);
  madvise(reinterpret_cast<void*>(from), to - from, kernel::kMadvPopulateWrite);
}

}  // namespace headfirst::simulation
