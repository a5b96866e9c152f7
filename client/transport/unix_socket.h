// The two things that both transports do with a Unix socket.
#pragma once

#include <poll.h>

#include <string>

#include "client/process/fork.h"
#include "client/transport/deadline.h"

namespace headfirst::internal {

// It never blocks. Invalid, with errno set, on failure.
PrivateFd ConnectTo(const std::string& path);

// True once the socket has one of these events, has ended or is no longer ours. False when it is
// time to check the deadline.
bool SleepOn(const PrivateFd& socket, short events, const Deadline& deadline);

}  // namespace headfirst::internal
