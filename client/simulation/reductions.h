// The arithmetic of sum, min and max.
#pragma once

#include "client/simulation/part.h"

namespace headfirst::simulation {

// Sets each element of `result` from those of `left` and `right`. `result` may be `left`.
using Combiner = void (*)(std::byte* result, const std::byte* left, const std::byte* right,
                          uint64_t bytes);

// As in NumPy, a sum of integers wraps around, and a NaN wins a min or a max.
absl::StatusOr<Combiner> CombinerFor(Reduction reduction, ElementType type);
// What is really combined: the parts of a complex number, or a boolean as an integer.
ElementType ScalarOf(Reduction reduction, ElementType type);

}  // namespace headfirst::simulation
