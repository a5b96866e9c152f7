// The two things that both transports do with a Unix socket.
#pragma once

#include <poll.h>

#include <string>

#include "client/process/fork.h"
#include "client/transport/deadline.h"

namespace headfirst::internal {

// A non-blocking socket, or an invalid one with errno set. While the listener's backlog is full, as
// it is when thousands connect at once, this waits until the deadline and then gives EAGAIN.
PrivateFd ConnectTo(const std::string& path, const Deadline& deadline);

// True once the socket has one of these events, has ended or is no longer ours. False when it is
// time to check the deadline.
bool SleepOn(const PrivateFd& socket, short events, const Deadline& deadline);

}  // namespace headfirst::internal
