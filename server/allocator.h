// The rules of who may do what. One method for each call of the API.
#pragma once

#include "headfirst/v1/allocator.pb.h"
#include "server/store.h"

namespace headfirst::server {

// What a call has proved.
struct Credentials {
  bool admin = false;
};

// Not thread-safe.
class Allocator {
 public:
  explicit Allocator(Store& store) : store_(store) {}

  absl::Status Allocate(const Credentials&, const v1::AllocateRequest&, v1::AllocateResponse&);
  absl::Status Free(const Credentials&, const v1::FreeRequest&, v1::FreeResponse&);
  absl::Status GetLayout(const Credentials&, const v1::GetLayoutRequest&, v1::GetLayoutResponse&);
  absl::Status GetStats(const Credentials&, const v1::GetStatsRequest&, v1::Stats&);

 private:
  Store& store_;
  v1::Stats counts_;
};

}  // namespace headfirst::server
