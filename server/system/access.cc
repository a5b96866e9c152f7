#include "server/system/access.h"

#include <fcntl.h>

#include <array>

#include <absl/strings/ascii.h>
#include <absl/strings/escaping.h>
#include <absl/strings/match.h>
#include <absl/strings/str_cat.h>
#include <absl/strings/strip.h>
#include <openssl/crypto.h>
#include <openssl/rand.h>

#include "core/support/status_macros.h"
#include "core/support/text.h"

namespace headfirst::server {
namespace {

constexpr size_t kSecretBytes = 16;

absl::StatusOr<std::string> ReadSmallFile(int file, const std::string& what) {
  constexpr size_t kLimit = size_t{256} << 10;
  std::string content(kLimit, '\0');
  size_t size = 0;
  while (const ssize_t got = read(file, &content[size], kLimit - size)) {
    if (got < 0) return absl::ErrnoToStatus(errno, "cannot read " + what);
    size += got;
  }
  if (size == kLimit)
    return absl::InvalidArgumentError(what + " is too large: is it the right file?");
  return content.substr(0, size);
}

absl::StatusOr<std::string> ReadNetworkToken(const std::string& path) {
  HF_ASSIGN_OR_RETURN(const std::string content, ReadOptionFile("--token-file", path));
  const std::string token(absl::StripAsciiWhitespace(absl::StripPrefix(content, "\xEF\xBB\xBF")));
  if (token.empty() || !std::ranges::all_of(token, absl::ascii_isgraph)) {
    return absl::InvalidArgumentError(absl::StrCat(
        "--token-file ", Printable(path), " must hold one word of ASCII text, and is ",
        token.empty() ? "empty" : "something else", ": try `openssl rand -hex 16 > FILE`"));
  }
  return token;
}

absl::Status WriteAdminToken(const Directory& directory, const std::string& token) {
  HF_ASSIGN_OR_RETURN(const UniqueFd file, directory.Create(kAdminTokenEntry, Audience::kDaemon));
  absl::Status written = directory.Reserve(file.get(), kAdminTokenEntry, token.size());
  if (written.ok() && write(file.get(), token.data(), token.size()) != std::ssize(token)) {
    written = absl::ErrnoToStatus(errno, "cannot write the admin token");
  }
  if (!written.ok()) directory.Remove(kAdminTokenEntry);
  return written;
}

absl::StatusOr<std::string> KeepAdminToken(const Directory& directory) {
  if (const auto kept = directory.Open(kAdminTokenEntry, Audience::kDaemon); kept.ok()) {
    const auto token = ReadSmallFile(kept->get(), kAdminTokenEntry);
    if (token.ok() && token->size() == 2 * kSecretBytes) return *token;
  }
  const std::string token = RandomSecret();
  HF_RETURN_IF_ERROR(WriteAdminToken(directory, token));
  return token;
}

absl::string_view BearerToken(absl::string_view authorization) {
  constexpr absl::string_view kScheme = "Bearer ";
  if (!absl::StartsWithIgnoreCase(authorization, kScheme)) return "";
  return absl::StripAsciiWhitespace(authorization.substr(kScheme.size()));
}

}  // namespace

std::string RandomSecret() {
  std::array<unsigned char, kSecretBytes> bytes = {};
  if (RAND_bytes(bytes.data(), bytes.size()) != 1) std::abort();  // Never use a weak secret.
  return absl::BytesToHexString({reinterpret_cast<const char*>(bytes.data()), bytes.size()});
}

bool SameSecret(absl::string_view a, absl::string_view b) {
  return a.size() == b.size() && CRYPTO_memcmp(a.data(), b.data(), a.size()) == 0;
}

absl::StatusOr<std::string> ReadOptionFile(const std::string& flag, const std::string& path) {
  const std::string what = absl::StrCat(flag, " ", Printable(path));
  const UniqueFd file(open(path.c_str(), O_RDONLY | O_CLOEXEC));
  if (!file.valid()) return absl::ErrnoToStatus(errno, "cannot read " + what);
  return ReadSmallFile(file.get(), what);
}

absl::StatusOr<Access> Access::Load(const Directory& directory, const std::string& token_file) {
  Access access;
  if (!token_file.empty()) {
    HF_ASSIGN_OR_RETURN(access.network_token_, ReadNetworkToken(token_file));
  }
  HF_ASSIGN_OR_RETURN(access.admin_token_, KeepAdminToken(directory));
  return access;
}

absl::Status Access::Restore(const Directory& directory) const {
  if (faccessat(directory.fd(), kAdminTokenEntry, F_OK, 0) == 0) return absl::OkStatus();
  HF_RETURN_IF_ERROR(WriteAdminToken(directory, admin_token_));
  directory.LogRestored(kAdminTokenEntry);
  return absl::OkStatus();
}

bool Access::IsAdmin(absl::string_view authorization) const {
  return SameSecret(BearerToken(authorization), admin_token_);
}

absl::Status Access::AdmitFromNetwork(absl::string_view authorization) const {
  if (network_token_.empty() || SameSecret(BearerToken(authorization), network_token_) ||
      IsAdmin(authorization)) {
    return absl::OkStatus();
  }
  return absl::UnauthenticatedError(
      "the token is missing or wrong: send `authorization: Bearer <the daemon's --token-file>`");
}

}  // namespace headfirst::server
