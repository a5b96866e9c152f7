// All the lanes: how one is opened and closed, and which of them the loop polls.
#pragma once

#include <list>
#include <memory>
#include <string>
#include <vector>

#include <absl/container/flat_hash_map.h>

#include "server/lane/lane.h"
#include "server/loop/loop.h"
#include "server/service/allocator_service.h"

namespace headfirst::server {

// OpenLane gives an owner a token. It sends that on a new connection to the socket `lanes`, and
// gets the lane's memory in return, as a sealed file that nobody else can open and that it cannot
// truncate. The connection then carries wake-ups, and its end closes the lane.
class LaneServer final : public Loop::Poller {
 public:
  // Serves the methods of `service`, whose OpenLane it answers.
  LaneServer(Loop& loop, AllocatorService& service, Allocator& allocator)
      ABSL_EXCLUSIVE_LOCKS_REQUIRED(loop_lock);
  ~LaneServer();

  // The handler for the Listener of the socket `lanes`.
  void Accept(UniqueFd connection, bool spare) ABSL_EXCLUSIVE_LOCKS_REQUIRED(loop_lock);

  Found Poll(Loop::Clock::time_point now) override ABSL_EXCLUSIVE_LOCKS_REQUIRED(loop_lock);
  bool StopPolling() override ABSL_EXCLUSIVE_LOCKS_REQUIRED(loop_lock);

 private:
  struct Connection {
    UniqueFd socket;
    uint64_t owner_id = 0;
    UniqueMapping mapping;
    std::optional<Lane> lane;  // Empty until its token has come.
    bool polled = false;
    Loop::Clock::time_point last_served;

    lane::Memory& memory() const { return *reinterpret_cast<lane::Memory*>(mapping.get()); }
  };
  using Connections = std::list<Connection>;

  absl::StatusOr<std::string> Invite(uint64_t owner_id) ABSL_EXCLUSIVE_LOCKS_REQUIRED(loop_lock);
  void OnReadable(Connections::iterator connection) ABSL_EXCLUSIVE_LOCKS_REQUIRED(loop_lock);
  bool Open(Connection& connection, const std::string& token)
      ABSL_EXCLUSIVE_LOCKS_REQUIRED(loop_lock);
  void Close(Connections::iterator connection) ABSL_EXCLUSIVE_LOCKS_REQUIRED(loop_lock);
  // False if a request has come meanwhile.
  static bool StopPolling(Connection& connection);

  Loop& loop_;
  Allocator& allocator_ ABSL_GUARDED_BY(loop_lock);
  Routes methods_;
  // Oldest first. Those that are never used make way for new ones.
  std::list<std::pair<std::string, uint64_t>> tokens_ ABSL_GUARDED_BY(loop_lock);
  Connections opening_ ABSL_GUARDED_BY(loop_lock);
  Connections open_ ABSL_GUARDED_BY(loop_lock);
  std::vector<Connections::iterator> polled_ ABSL_GUARDED_BY(loop_lock);
  absl::flat_hash_map<uint64_t, size_t> lanes_by_owner_ ABSL_GUARDED_BY(loop_lock);
};

}  // namespace headfirst::server
