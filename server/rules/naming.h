// Finding and making what a name stands for, with the errors that tell a caller why not.
#pragma once

#include <optional>
#include <string>

#include "server/store/store.h"

namespace headfirst::server {

// The slot that has the name, if any does. ALREADY_EXISTS if it is of another kind.
absl::StatusOr<std::optional<uint32_t>> FindNamed(const Store& store, const std::string& name,
                                                  NameKind kind);
// As Store::CreateNamed.
absl::StatusOr<uint32_t> CreateNamed(Store& store, NameKind kind, const std::string& name,
                                     uint32_t parties, Owner& creator, uint64_t ticket);

// For a caller that asks for a setting which the name has already, with another value.
absl::Status Differs(const std::string& name, const char* what, uint32_t has, uint32_t asked);

}  // namespace headfirst::server
