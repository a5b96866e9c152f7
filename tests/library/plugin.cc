// A plugin with a copy of the library in it. It is built twice.
#include <sys/wait.h>
#include <unistd.h>

#include "headfirst/client.h"

// Returns 0 if the copy works, in this process and in a child that holds what it inherits.
extern "C" int Work() {
  static const auto client = headfirst::Client::Connect({.inherit = true}).value();
  const headfirst::Block block = client.Allocate(100).value();
  const uint64_t owners = client.GetStats()->owners;
  int status = 0;
  if (fork() == 0) _exit(!block.inherited() || client.GetStats()->owners <= owners);
  return wait(&status) < 0 || status != 0;
}
