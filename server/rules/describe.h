// The store's content as messages of the API, and as words for errors and the log.
#pragma once

#include <string>

#include "headfirst/v1/allocator.pb.h"
#include "server/store/store.h"

namespace headfirst::server {

void Describe(const Owner& owner, v1::Owner& out);
void Describe(const Owner& owner, v1::OwnerUsage& out);
void Describe(const Store& store, const Extent& block, v1::Block& out);
// Nothing if no simulation has run here.
std::optional<v1::SimulationInfo> DescribeSimulation(const Store& store);
// Adds an owner to one of NameInfo's lists, unless it has ended or the list is full.
void ListOwner(const Store& store, uint64_t id,
               google::protobuf::RepeatedPtrField<v1::Owner>& list);

// Both say what was asked, what is free, the largest gap and who holds most.
absl::Status NoRoom(const Store& store, uint64_t size, uint64_t alignment);
absl::Status OverQuota(const Store& store, const Owner& owner, uint64_t size, uint64_t quota);

absl::Status NoSuchBlock(uint64_t offset, uint64_t id);
absl::Status UnknownOwner();
absl::Status NeedsAdmin(const char* what);
absl::Status CheckSize(uint64_t size);
absl::Status CheckName(const std::string& name);

// OK if a field's length is within its limit.
absl::Status CheckLength(const char* field, size_t length, size_t limit);
// OK if there is room for one more of `things`.
absl::Status CheckCount(const char* things, size_t count, size_t limit);

absl::Status DescribeLayout(const Store& store, const v1::GetLayoutRequest& request,
                            v1::GetLayoutResponse& page);

// Looks at every header.
void DescribeDamage(const Store& store, v1::VerifyResponse& response);

// Sets the fields that describe the store now, and leaves the counters alone.
void DescribeState(const Store& store, v1::Stats& stats);

}  // namespace headfirst::server
