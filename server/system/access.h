// Tokens: who may call at all, and who may force.
#pragma once

#include <string>

#include <absl/status/statusor.h>
#include <absl/strings/string_view.h>

#include "server/system/directory.h"

namespace headfirst::server {

// 128 random bits, in hexadecimal.
std::string RandomSecret();

// Takes the same time wherever the two differ.
bool SameSecret(absl::string_view a, absl::string_view b);

// The content of a small file that the option `flag` names.
absl::StatusOr<std::string> ReadOptionFile(const std::string& flag, const std::string& path);

// Immutable, and so thread-safe.
class Access {
 public:
  // Reads admin.token or writes a new one. `token_file` may be empty: TCP then needs no token.
  static absl::StatusOr<Access> Load(const Directory& directory, const std::string& token_file);

  // Writes admin.token again if it has been deleted.
  absl::Status Restore(const Directory& directory) const;

  // `authorization` is the header's value, or empty.
  bool IsAdmin(absl::string_view authorization) const;
  absl::Status AdmitFromNetwork(absl::string_view authorization) const;

 private:
  std::string admin_token_;
  std::string network_token_;
};

}  // namespace headfirst::server
