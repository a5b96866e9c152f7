#include "client/simulation/reductions.h"

#include <cmath>
#include <cstring>

#include <absl/strings/str_cat.h>

namespace headfirst::simulation {
namespace {

template <typename T, Reduction kReduction>
T Combine(T left, T right) {
  if constexpr (kReduction == Reduction::kSum && std::is_integral_v<T>) {
    return static_cast<T>(static_cast<uint64_t>(left) + static_cast<uint64_t>(right));
  } else if constexpr (kReduction == Reduction::kSum) {
    return left + right;
  } else {
    const bool keeps_left = kReduction == Reduction::kMin ? left <= right : left >= right;
    return keeps_left || std::isnan(left) ? left : right;
  }
}

// The caller's numbers need not be aligned.
template <typename T, Reduction kReduction>
void CombineAll(std::byte* result, const std::byte* left, const std::byte* right, uint64_t bytes) {
  for (uint64_t at = 0; at < bytes; at += sizeof(T)) {
    T one, other;
    std::memcpy(&one, left + at, sizeof(T));
    std::memcpy(&other, right + at, sizeof(T));
    one = Combine<T, kReduction>(one, other);
    std::memcpy(result + at, &one, sizeof(T));
  }
}

// Null unless `type` is one of these.
template <typename T, typename... Others>
Combiner FindCombiner(Reduction reduction, ElementType type) {
  if (type.kind == ElementType::Of<T>().kind && type.bytes == sizeof(T)) {
    if (reduction == Reduction::kSum) return CombineAll<T, Reduction::kSum>;
    return reduction == Reduction::kMin ? CombineAll<T, Reduction::kMin>
                                        : CombineAll<T, Reduction::kMax>;
  }
  if constexpr (sizeof...(Others) != 0) return FindCombiner<Others...>(reduction, type);
  return nullptr;
}

}  // namespace

ElementType ScalarOf(Reduction reduction, ElementType type) {
  if (type.kind == 'c' && reduction == Reduction::kSum) return {'f', type.bytes / 2};
  if (type.kind == 'b' && reduction != Reduction::kSum) return {'u', type.bytes};
  return type;
}

absl::StatusOr<Combiner> CombinerFor(Reduction reduction, ElementType type) {
  const ElementType scalar = ScalarOf(reduction, type);
  const Combiner combiner = FindCombiner<double, float, int32_t, int64_t, int8_t, int16_t, uint8_t,
                                         uint16_t, uint32_t, uint64_t>(reduction, scalar);
  if (combiner != nullptr) return combiner;
  return absl::InvalidArgumentError(
      absl::StrCat("values of type ", DtypeOf(type),
                   " have no such reduction: give integers, or floats of 4 or 8 bytes"));
}

}  // namespace headfirst::simulation
