// Forked workers, each of which is replaced if it is killed.
#pragma once

#include <sys/types.h>

#include <functional>
#include <vector>

namespace heat {

// Only a parent sees the death of a worker that has yet to open the barrier, so replacing is the
// parent's job. Workers die with it. Each method throws if a worker fails other than by SIGKILL.
class Workers {
 public:
  // Each runs `work` with its index. One that is killed is replaced while `needed` says so.
  Workers(unsigned count, std::function<void(unsigned)> work, std::function<bool()> needed);

  // Kills a worker that is running, and replaces it.
  void Kill(unsigned index);
  // Replaces those that somebody else has killed, without waiting.
  void Poll();
  // Goes on replacing until all have finished.
  void Wait();

 private:
  void Start(unsigned index);
  // Takes the arguments of waitpid. False if no worker had ended.
  bool Reap(pid_t which, int options);

  std::function<void(unsigned)> work_;
  std::function<bool()> needed_;
  std::vector<pid_t> pids_;
};

}  // namespace heat
