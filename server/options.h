// How a daemon is set up. main.cc describes each option.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "headfirst/heap.h"

namespace headfirst::server {

struct Options {
  std::string dir;
  std::optional<uint64_t> region_bytes;
  Policy policy = Policy::kHeadFirst;
  std::optional<int> head_reserve_percent;
  uint64_t quota_bytes = 0;
  std::string listen;
  std::string http;
  std::string token_file;
  bool no_auth = false;
  std::string tls_cert;
  std::string tls_key;
  std::string group;
  bool fresh = false;
  bool temporary = false;
  int parent_pid = 0;
  int loan_seconds = 30;
  int poll_microseconds = 100;
  bool no_lanes = false;
  bool auto_size = false;
  std::optional<uint64_t> max_bytes;
  bool dump_region = false;
  std::vector<std::string> allowed_hosts;
};

}  // namespace headfirst::server
