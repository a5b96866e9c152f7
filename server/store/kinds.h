// What the daemon does for each kind of name, as one table.
#pragma once

#include <span>

#include "server/store/parties.h"

namespace headfirst::server {

using ledger::NameKind;

struct Kind {
  using Bytes = std::span<std::byte>;

  const char* word;  // Such as "barrier".
  uint64_t alignment;
  // The size of its block. `size` is a barrier's parties, or the bytes in a pipe's ring.
  uint64_t (*block_bytes)(uint32_t size);
  void (*initialize)(Bytes block, const Owner& creator, uint32_t size);
  // Tells the block of an owner that has closed it or died.
  void (*leave)(Bytes block, const Owner& owner, Departure why);
  // Whether something in the block is for its next user, so that it stays when nobody has it open.
  bool (*has_content)(Bytes block);
};

// REQUIRES: it is one of the enum's values.
const Kind& KindOf(NameKind kind);

// REQUIRES: it is a barrier or a lock.
sync::State SyncStateOf(NameKind kind, Kind::Bytes block);

}  // namespace headfirst::server
