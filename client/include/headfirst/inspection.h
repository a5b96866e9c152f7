// What the daemon tells of itself. proto/headfirst/v1/allocator.proto describes each field.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

namespace headfirst {

struct Owner {
  uint64_t id = 0;
  uint32_t pid = 0;
  std::string label;
  bool attached = false;
};

struct LayoutRow {
  uint64_t position = 0;
  uint64_t offset = 0;
  uint64_t left_offset = 0;
  bool free = false;
  uint64_t size = 0;
  std::optional<Owner> owner;
  uint64_t id = 0;
  std::string name;
  uint64_t readers = 0;
};

struct OwnerUsage {
  Owner owner;
  uint64_t blocks = 0;
  uint64_t bytes = 0;
  uint64_t references = 0;
};

struct Stats {
  uint64_t region_bytes = 0;
  uint64_t used_bytes = 0;
  uint64_t free_bytes = 0;
  uint64_t overhead_bytes = 0;
  uint64_t used_blocks = 0;
  uint64_t free_blocks = 0;
  uint64_t largest_allocatable_bytes = 0;
  uint64_t external_fragmentation_bytes = 0;
  std::string policy;
  uint32_t head_reserve_percent = 0;
  uint64_t owners = 0;
  uint64_t published_names = 0;
  uint64_t open_references = 0;
  uint64_t waiting_calls = 0;
  uint64_t quota_bytes = 0;
  uint64_t ledger_bytes = 0;
  uint64_t peak_used_bytes = 0;
  uint64_t allocations = 0;
  uint64_t refusals = 0;
  uint64_t frees = 0;
  uint64_t unallocated_frees = 0;
  uint64_t segfaults = 0;
  uint64_t reclaimed_owners = 0;
  uint64_t reclaimed_blocks = 0;
  uint64_t damaged_headers = 0;
  uint64_t open_lanes = 0;
  uint64_t barriers = 0;
  uint64_t locks = 0;
  uint64_t queues = 0;
  uint64_t queued_messages = 0;
  uint64_t resident_bytes = 0;
  uint64_t pipes = 0;
};

struct Damage {
  uint64_t position = 0;
  // Of the block that was probably overrun, or 0.
  uint64_t offset = 0;
  std::optional<Owner> owner;
};

struct Verdict {
  bool ok = false;
  std::vector<Damage> damaged;  // The first 1,000.
  uint64_t damaged_count = 0;
};

}  // namespace headfirst
