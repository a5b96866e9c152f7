// Arrays' metadata, in the JSON that docs/c.md defines.
#pragma once

#include <string>

#include "client/c/handles.h"
#include "headfirst/simulation.h"

namespace headfirst::c {

absl::StatusOr<ElementType> ElementTypeOf(int dtype);
absl::StatusOr<ArrayLayout> ArrayLayoutOf(int dtype, int ndim, const int64_t* shape, int order);

// The metadata of a message whose item is the array in its only block.
absl::StatusOr<std::string> MessageOfArray(const hf_block& block);
// The reverse: that array's metadata, or nothing if the message is of another form.
std::string ArrayOfMessage(const std::string& metadata);

}  // namespace headfirst::c
