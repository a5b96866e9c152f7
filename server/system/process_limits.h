// The limits on the daemon's threads, descriptors, addresses and file sizes.
//
// gRPC aborts or hangs if it cannot have a thread or a descriptor, so the daemon finds out first.
//
// - It needs room for 8 threads, and one for each core from 2 to 32.
// - It starts with 23 descriptors, and the first process can attach with 25. --listen and
//   --temporary take one more each, and --http two. An attached process costs two, and one more for
//   each thread that waits or for calls too large for its lane.
// - Under `ulimit -v`, --size auto shrinks to a quarter of what is left, so that clients with the
//   same limit can map the region. Under `ulimit -f` it shrinks to the limit itself. A given size
//   that does not fit is refused, and so are blocks whose records would not.
#pragma once

#include <cstdint>
#include <string>

#include <absl/status/status.h>

namespace headfirst::server {

inline constexpr const char* kOutOfDescriptors =
    "the daemon is out of file descriptors: close some clients, or raise its ulimit -n";

// Makes threads and malloc take few addresses, a file that grows too large an error instead of
// SIGXFSZ, and a failure of `new` an exit that gives its cause. Call it before any thread starts.
void AdaptToLimits();

// Whether all the threads that the daemon needs can start.
absl::Status CheckThreads();

// Whether it can open the descriptors that it needs to start, and to answer a call. Some
// options take more, which the check before gRPC's start then finds.
absl::Status CheckDescriptors();

// Whether `bytes` more can be mapped, beside what the daemon needs to go on serving.
absl::Status CheckSpareAddresses(uint64_t bytes);

// Whether gRPC can have the addresses for its threads' stacks, and its descriptors. Call it just
// before gRPC starts.
absl::Status CheckRoomForGrpc();

absl::Status CheckFileSizeLimit(const std::string& path, uint64_t bytes);

// The largest region that suits the file system of `fd`, ulimit -f and ulimit -v, for clients with
// the same limits too.
uint64_t LargestRegionWithinLimits(int fd);
// What the daemon must be run with for a sparse region of more than `bytes` there.
const char* WhatEnlargesRegion(int fd, uint64_t bytes);

}  // namespace headfirst::server
