#pragma once

#include <mutex>

#include "client/connection.h"
#include "client/mapping.h"
#include "headfirst/client.h"

namespace headfirst::internal {

// What a Client and its Blocks share. Thread-safe.
class Session : public std::enable_shared_from_this<Session> {
 public:
  absl::Status Call(const std::string& method, const Message& request, Message& response) {
    const std::lock_guard lock(mutex);
    return connection->Call(method, {}, request, response, Patience::For(options.timeout));
  }

  Block MakeBlock(uint64_t offset, uint64_t size, uint64_t asked, uint64_t id) {
    Block block;
    block.session_ = shared_from_this();
    block.data_ = mapping->bytes.data() + offset;
    block.offset_ = offset;
    block.size_ = size;
    block.asked_ = asked;
    block.id_ = id;
    return block;
  }

  ClientOptions options;
  std::shared_ptr<const Mapping> mapping;
  std::mutex mutex;
  std::unique_ptr<Connection> connection;
};

}  // namespace headfirst::internal
