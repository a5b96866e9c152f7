// The rules for who gets an end of a pipe.
#pragma once

#include "headfirst/v1/allocator.pb.h"
#include "server/store/store.h"

namespace headfirst::server {

// A pipe's part in Join. REQUIRES: the name is a pipe's or free.
absl::Status JoinPipe(Store& store, Owner& owner, uint64_t ticket, const v1::JoinRequest& request,
                      v1::JoinResponse& response);

// A pipe's part in ListNames.
void DescribePipe(Store& store, uint32_t slot, v1::NameInfo& info);

}  // namespace headfirst::server
