// For the tests of the commands: party barrier|lock|queue|pipe NAME
// Prints its PID once it has NAME open. After a line of input it waits on it, prints the outcome,
// and stays until its input closes. A barrier has 3 parties. On a pipe it sends 8 bytes instead.
// `party locks COUNT` only opens that many locks.
#include <unistd.h>

#include <iostream>

#include "headfirst/client.h"

namespace {

void Report(const absl::Status& status) {
  std::cout << (headfirst::PeerDied(status) ? "PeerDied: " : "") << status << std::endl;
  std::cin.get();
}

void Announce() {
  std::cout << getpid() << std::endl;
  std::cin.get();
}

}  // namespace

int main(int argc, char** argv) {
  if (argc != 3) return 2;
  const std::string kind = argv[1];
  const headfirst::Client client = headfirst::Client::Connect().value();
  if (kind == "barrier") {
    const headfirst::Barrier barrier = client.Barrier(argv[2], 3).value();
    Announce();
    Report(barrier.Wait());
  } else if (kind == "lock") {
    const headfirst::Lock lock = client.Lock(argv[2]).value();
    Announce();
    Report(lock.Acquire());
  } else if (kind == "locks") {
    std::vector<headfirst::Lock> locks;
    for (int i = 0; i < std::stoi(argv[2]); ++i)
      locks.push_back(client.Lock(std::to_string(i)).value());
    Announce();
  } else if (kind == "pipe") {
    const headfirst::Pipe pipe = client.Pipe(argv[2]).value();
    Announce();
    Report(pipe.Send("12345678"));
  } else {
    const headfirst::Queue queue = client.Queue(argv[2]).value();
    Announce();
    Report(queue.Get().status());
  }
}
