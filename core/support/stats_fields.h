// The fields of Stats, for the code that handles each in turn: the metrics, the C++ client and the
// Python binding. proto/headfirst/v1/allocator.proto describes them.
#pragma once

// Calls X(field, metric, rank, text) for each, in the order in which Python prints them. The metric
// is a `gauge` or a `counter` whose help is the text, the series of `frees` whose result is the
// text, or `none`. /metrics lists them by rank.
// clang-format off
#define HF_STATS_FIELDS(X) \
  X(region_bytes, gauge, 1, "The size of the region.") \
  X(used_bytes, gauge, 3, "Addressable bytes of used blocks.") \
  X(free_bytes, gauge, 4, "Addressable bytes of free blocks.") \
  X(overhead_bytes, gauge, 5, "Bytes of headers.") \
  X(used_blocks, gauge, 11, "Used blocks.") \
  X(free_blocks, gauge, 12, "Free blocks.") \
  X(largest_allocatable_bytes, gauge, 7, "The largest request that would succeed.") \
  X(external_fragmentation_bytes, gauge, 8, "Free bytes outside the largest free run.") \
  X(policy, none, 0, "How blocks are placed: head-first or classic.") \
  X(head_reserve_percent, none, 0, "How much of the region the head keeps.") \
  X(owners, gauge, 13, "Declared and attached owners.") \
  X(published_names, gauge, 14, "Published names.") \
  X(open_references, gauge, 20, "Open references.") \
  X(waiting_calls, gauge, 22, "Calls that wait for room, a name or a queue.") \
  X(quota_bytes, gauge, 10, "The most that one owner may hold, or 0.") \
  X(ledger_bytes, gauge, 9, "The size of the ledger.") \
  X(peak_used_bytes, gauge, 6, "The most that was used at once.") \
  X(allocations, counter, 23, "Allocations that succeeded.") \
  X(refusals, counter, 24, "Allocations refused for want of room or quota.") \
  X(frees, frees, 25, "freed") \
  X(unallocated_frees, frees, 26, "unallocated") \
  X(segfaults, frees, 27, "segfault") \
  X(reclaimed_owners, counter, 28, "Owners that died attached.") \
  X(reclaimed_blocks, counter, 29, "Blocks that they held.") \
  X(damaged_headers, counter, 30, "Headers found overwritten.") \
  X(open_lanes, gauge, 21, "Lanes that are open.") \
  X(barriers, gauge, 15, "Barriers.") \
  X(locks, gauge, 16, "Locks.") \
  X(queues, gauge, 17, "Queues.") \
  X(queued_messages, gauge, 19, "Unfinished messages in all queues.") \
  X(resident_bytes, gauge, 2, "The memory behind the region.") \
  X(pipes, gauge, 18, "Pipes.")
// clang-format on
