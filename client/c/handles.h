// What is behind the C handles, and what every function of the C interface is wrapped in.
#pragma once

#include <initializer_list>
#include <optional>
#include <string>

#include <absl/functional/function_ref.h>

#include "core/support/status_macros.h"
#include "headfirst.h"
#include "headfirst/client.h"

struct hf_client {
  headfirst::Client client;
};

struct hf_block {
  headfirst::Block block;
  std::string metadata;
};

namespace headfirst::c {

int CodeOf(absl::StatusCode code);

// Runs a call, and turns its failure or its exception into a code and this thread's last error.
// It fails at once if one of the `required` pointers is null. Only pthread_cancel unwinds past it.
int Run(const char* function, std::initializer_list<const void*> required,
        absl::FunctionRef<absl::Status()> call, int (*code_of)(absl::StatusCode) = CodeOf);

// The same for a call that makes a handle, which is null after a failure.
template <typename Handle, typename Make>
int MakeHandle(const char* function, std::initializer_list<const void*> required, Handle** handle,
               Make make) {
  if (handle == nullptr) return Run(function, {handle}, absl::OkStatus);
  *handle = nullptr;
  return Run(function, required, [&]() -> absl::Status {
    HF_ASSIGN_OR_RETURN(auto made, make());
    *handle = new Handle{std::move(made)};
    return absl::OkStatus();
  });
}

// Negative seconds are for ever. NaN is no time at all.
absl::Duration Seconds(double seconds);

absl::Status CheckFlags(unsigned flags, unsigned allowed);

// What a caller's pointer and size stand for. A null pointer is allowed for no bytes.
absl::StatusOr<absl::string_view> BytesAt(const void* data, size_t size);
// The reverse. `bytes` and `size` may be null.
const void* GiveBytes(const std::string* bytes, size_t* size);

}  // namespace headfirst::c
