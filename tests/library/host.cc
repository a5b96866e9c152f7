// Programs that treat the library as hosts do. The first argument says how.
#include <dlfcn.h>
#include <pthread.h>

#include <atomic>
#include <filesystem>
#include <iostream>
#include <thread>

#include "headfirst/client.h"
#include "headfirst/v1/allocator.pb.h"

namespace {

using headfirst::Client;

// The host has messages of its own from the .proto too.
int LoadPlugins(char** paths, int scope) {
  if (headfirst::v1::Stats::descriptor()->full_name() != "headfirst.v1.Stats") return 1;
  for (; *paths != nullptr; ++paths) {
    void* plugin = dlopen(*paths, RTLD_NOW | scope);
    if (plugin == nullptr || reinterpret_cast<int (*)()>(dlsym(plugin, "Work"))() != 0) return 1;
  }
  return 0;
}

// Leaves a free to be sent, once a line of input has let the test do its worst to the daemon.
int ExitTheMainThread() {
  static const Client client = Client::Connect().value();
  {
    const headfirst::Block block = client.Allocate(8).value();
    std::cout << "allocated" << std::endl;
    std::cin.ignore();
  }
  pthread_exit(nullptr);
}

int CancelThreads() {
  static const Client client = Client::Connect().value();
  static std::atomic<int> steps = 0;
  for (int round = 0; round < 40; ++round) {
    std::thread busy([] {
      for (;; ++steps, pthread_testcancel()) client.Allocate(64).IgnoreError();
    });
    std::thread waiting(
        [] { client.Open("never", {.wait = absl::InfiniteDuration()}).IgnoreError(); });
    for (const int goal = steps + round; steps < goal;) std::this_thread::yield();
    while (round % 2 == 0 && client.GetStats()->waiting_calls == 0) std::this_thread::yield();
    for (std::thread* thread : {&busy, &waiting}) {
      pthread_cancel(thread->native_handle());
      thread->join();
    }
  }
  while (client.GetStats()->waiting_calls != 0) std::this_thread::yield();
  return client.GetStats()->used_blocks != 0;
}

int AwaitTheIdleThreadsEnd() {
  const auto threads = [] {
    return std::distance(std::filesystem::directory_iterator("/proc/self/task"), {});
  };
  const Client client = Client::Connect().value();
  for (int round = 0; round < 2; ++round) {
    client.Allocate(8).IgnoreError();
    const auto with_it = threads();
    while (threads() == with_it) std::this_thread::sleep_for(std::chrono::milliseconds(5));
  }
  return 0;
}

}  // namespace

int main(int argc, char** argv) {
  const std::string how = argc > 1 ? argv[1] : "";
  if (how == "local-plugins") return LoadPlugins(argv + 2, RTLD_LOCAL);
  if (how == "global-plugins") return LoadPlugins(argv + 2, RTLD_GLOBAL);
  if (how == "exit") return ExitTheMainThread();
  if (how == "cancel") return CancelThreads();
  if (how == "idle") return AwaitTheIdleThreadsEnd();
  return 2;
}
