#include "client/c/handles.h"

#include <cxxabi.h>

#include <algorithm>
#include <array>
#include <cmath>

#include <absl/strings/str_cat.h>

namespace headfirst::c {
namespace {

// Plain data, so that recording a failure cannot fail, and a thread's end has nothing to destroy.
struct LastError {
  std::array<char, 2048> message;
  uint32_t dead_pid;
  uint64_t dead_owner_id;
};
constinit thread_local LastError last_error = {};

int Fail(int code, absl::string_view message) noexcept {
  last_error = {};
  message.copy(last_error.message.data(), last_error.message.size() - 1);
  return code;
}

}  // namespace

int CodeOf(absl::StatusCode code) {
  switch (code) {
    using enum absl::StatusCode;
    case kInvalidArgument:
      return HF_ERR_INVALID;
    case kResourceExhausted:
      return HF_ERR_NO_ROOM;
    case kNotFound:
      return HF_ERR_NOT_FOUND;
    case kAlreadyExists:
      return HF_ERR_EXISTS;
    case kPermissionDenied:
      return HF_ERR_PERMISSION;
    case kDeadlineExceeded:
      return HF_ERR_TIMEOUT;
    case kUnavailable:
    case kUnauthenticated:
      return HF_ERR_UNAVAILABLE;
    case kFailedPrecondition:
    case kAborted:
      return HF_ERR_STATE;
    default:
      return HF_ERR_INTERNAL;
  }
}

int Run(const char* function, std::initializer_list<const void*> required,
        absl::FunctionRef<absl::Status()> call, int (*code_of)(absl::StatusCode)) try {
  if (std::ranges::count(required, nullptr) != 0) {
    return Fail(HF_ERR_INVALID,
                absl::StrCat(function, " was given NULL for a handle, a name or a result: connect ",
                             "or open first, and check that this succeeded"));
  }
  const absl::Status status = call();
  if (status.ok()) return HF_OK;
  const std::optional<Owner> dead = PeerDied(status);
  const int code = Fail(dead ? HF_ERR_PEER_DIED : code_of(status.code()), status.message());
  if (dead) {
    last_error.dead_pid = dead->pid;
    last_error.dead_owner_id = dead->id;
  }
  return code;
} catch (const abi::__forced_unwind&) {
  throw;
} catch (const std::bad_alloc&) {
  return Fail(HF_ERR_NO_ROOM, "this process is out of memory");
} catch (const std::exception& error) {
  return Fail(HF_ERR_INTERNAL, error.what());
} catch (...) {
  return Fail(HF_ERR_INTERNAL, "an unknown exception was thrown");
}

absl::Duration Seconds(double seconds) {
  if (std::isnan(seconds)) return absl::ZeroDuration();
  return seconds < 0 ? absl::InfiniteDuration() : absl::Seconds(seconds);
}

absl::Status CheckFlags(unsigned flags, unsigned allowed) {
  if ((flags & ~allowed) == 0) return absl::OkStatus();
  return absl::InvalidArgumentError(absl::StrCat("this function does not take the flag ",
                                                 flags & ~allowed,
                                                 ": headfirst.h lists those that it does"));
}

absl::StatusOr<absl::string_view> BytesAt(const void* data, size_t size) {
  if (data != nullptr) return absl::string_view(static_cast<const char*>(data), size);
  if (size == 0) return "";
  return absl::InvalidArgumentError("the metadata is NULL, so its size must be 0");
}

const void* GiveBytes(const std::string* bytes, size_t* size) {
  if (size != nullptr) *size = bytes != nullptr ? bytes->size() : 0;
  return bytes != nullptr ? bytes->c_str() : nullptr;
}

}  // namespace headfirst::c

const char* hf_strerror(int code) {
  static constexpr std::array kTexts = {"success",
                                        "invalid argument",
                                        "no room",
                                        "not found",
                                        "already exists",
                                        "permission denied",
                                        "timed out",
                                        "a peer has died",
                                        "the daemon is unavailable",
                                        "not allowed in this state",
                                        "internal error",
                                        "end of pipe",
                                        "broken pipe",
                                        "the pipe is damaged"};
  static_assert(kTexts.size() == HF_ERR_DAMAGED + 1);
  return code >= 0 && code < std::ssize(kTexts) ? kTexts[code] : "unknown error";
}

const char* hf_last_error() { return headfirst::c::last_error.message.data(); }
uint32_t hf_last_dead_pid() { return headfirst::c::last_error.dead_pid; }
uint64_t hf_last_dead_owner_id() { return headfirst::c::last_error.dead_owner_id; }
const char* hf_version() { return HEADFIRST_VERSION; }
