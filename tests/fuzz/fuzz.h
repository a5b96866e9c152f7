// What the libFuzzer targets share.
#pragma once

#include <cstdint>
#include <cstdio>
#include <cstdlib>

#include <absl/status/status.h>

#include "server/store/store.h"
#include "server/system/log.h"
#include "tests/support/scratch.h"

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size);

namespace headfirst::fuzz {

inline void Check(bool promise, const std::string& otherwise) {
  if (promise) return;
  std::fprintf(stderr, "%s\n", otherwise.c_str());
  std::abort();
}

inline void Check(const absl::Status& status) { Check(status.ok(), status.ToString()); }

inline const server::Directory& TheDirectory() {
  static const testing::Scratch scratch;
  static const server::Directory directory = [] {
    server::StartLogging("off");
    return server::Directory::Lock(scratch.path(), "").value();
  }();
  return directory;
}

}  // namespace headfirst::fuzz
