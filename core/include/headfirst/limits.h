// Every limit of the service, in one place. docs/limits.md lists them for users.
#pragma once

#include <cstddef>
#include <cstdint>

namespace headfirst {

inline constexpr uint64_t kKiB = 1024;
inline constexpr uint64_t kMiB = 1024 * kKiB;
inline constexpr uint64_t kGiB = 1024 * kMiB;

inline constexpr uint64_t kDefaultRegionBytes = 16 * kMiB;
inline constexpr uint64_t kMinRegionBytes = 64;
inline constexpr uint64_t kMaxRegionBytes = 1024 * kGiB;

// Clients map the region at a multiple of this, so an aligned offset is an aligned address.
inline constexpr uint64_t kMaxAlignment = 2 * kMiB;

inline constexpr size_t kMaxLabelBytes = 128;
inline constexpr size_t kMaxNameBytes = 255;
inline constexpr size_t kMaxMetadataBytes = 4 * kKiB;
inline constexpr size_t kMaxOwners = 8192;  // Of each kind.
inline constexpr size_t kMaxNames = 262'144;
inline constexpr size_t kMaxReferences = 1'048'576;
inline constexpr uint32_t kMaxParties = 4096;
inline constexpr size_t kMaxMessageMetadataBytes = 8 * kKiB;
inline constexpr size_t kMaxMessageBlocks = 64;
inline constexpr size_t kMaxMessages = 1'048'576;              // In one queue.
inline constexpr size_t kMaxQueuedMetadataBytes = 256 * kMiB;  // Likewise.
// Once all queues together hold this many times as much, only an empty one takes a message.
inline constexpr size_t kMaxFullQueues = 4;
// Of each of a pipe's two rings.
inline constexpr uint64_t kMinPipeBytes = 256;
inline constexpr uint64_t kDefaultPipeBytes = 64 * kKiB;
inline constexpr uint64_t kMaxPipeBytes = 16 * kMiB;
inline constexpr size_t kMaxWaitingCalls = 8192;
inline constexpr size_t kMaxBatchItems = 65'536;
inline constexpr size_t kMaxListedDamage = 1000;
inline constexpr size_t kDefaultPageSize = 10'000;
inline constexpr size_t kMaxPageSize = 100'000;

inline constexpr size_t kMaxConnections = 16'384;
inline constexpr size_t kMaxLanes = 16'384;
inline constexpr size_t kMaxLanesPerOwner = 16;
inline constexpr int kMaxHttpConnections = 64;
inline constexpr size_t kMaxCallsPerConnection = 1024;
inline constexpr size_t kMaxOpenCalls = 32'768;
inline constexpr size_t kMaxUnreadReplyBytes = 64 * kMiB;
inline constexpr size_t kMaxTransportBytes = 1024 * kMiB;

}  // namespace headfirst
