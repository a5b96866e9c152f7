// `headfirst run`: a private daemon, and ranks that all start again when one fails.
//
//   launcher ─ reaper ─ supervisor ─┬─ headfirstd
//                                   ├─ the writer of checkpoints
//                                   └─ rank 0, rank 1, ...
//
// The launcher is the process that the user started, and only passes signals on. The supervisor
// does the work. It stays in the launcher's process group, so it is stopped when a shell or a
// scheduler suspends that group. The reaper has a session of its own, so it then stops the ranks,
// and it cleans up after whatever kills the other two. The launcher does that if the reaper is
// killed.
//
// Each rank has a process group of its own, so that it gets a signal once, and can signal its group
// without harm to the others. Only a rank 0 that reads the terminal stays in the launcher's.
//
// - What finished ranks leave running gets two seconds before it is asked to end.
// - If all of a job's processes are killed at once, the same user's next job or private daemon
//   removes its files from /dev/shm, or from beside its own directory, unless a live client still
//   uses them.
// - If the daemon's directory is removed under a job, the kept blocks are out of reach. The job
//   then ends at the next failure instead of starting over.
// - A queue's job is charged a delivery only if its own rank failed, and not if the launcher ended
//   it.
#pragma once

#include <string>
#include <vector>

#include "client/cli/output.h"

namespace headfirst::cli {

struct RunOptions {
  int ranks = 1;
  int restarts = 0;
  double grace_seconds = 10;
  double step_timeout_seconds = 0;  // 0 for none.
  bool tag_output = false;
  // Where one of these three is not given, its variable counts.
  std::string checkpoint;
  double checkpoint_every_seconds = -1;
  bool accept_changes = false;
  bool check_restart = false;
  std::vector<std::string> daemon_options;
  std::vector<std::string> command;
};

// The outcome is any exit status, and not only one that `Exit` names.
Outcome RunJob(const CommonOptions& common, const RunOptions& options);

}  // namespace headfirst::cli
