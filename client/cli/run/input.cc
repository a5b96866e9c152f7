#include "client/cli/run/input.h"

#include <sys/stat.h>

#include "core/support/handles.h"

namespace headfirst::cli {
namespace {

void ReadFrom(const char* path, off_t position = 0) {
  const UniqueFd file(open(path, O_RDONLY | O_CLOEXEC));
  if (!file.valid()) return;
  lseek(file.get(), position, SEEK_SET);
  dup2(file.get(), STDIN_FILENO);
}

}  // namespace

void GiveUpTerminalIfInBackground() {
  const pid_t foreground = tcgetpgrp(STDIN_FILENO);
  if (foreground > 0 && foreground != getpgrp()) ReadFrom("/dev/null");
}

void Input::GiveTo(int rank, int attempt) const {
  if (rank != 0) return ReadFrom("/dev/null");
  // The caller shares the position in a file, so a later attempt opens the file for itself.
  if (struct stat file = {};
      attempt > 1 && fstat(STDIN_FILENO, &file) == 0 && S_ISREG(file.st_mode))
    ReadFrom("/proc/self/fd/0", start_);
}

bool Input::IsInteractive() {
  termios modes = {};
  if (is_terminal_ && !interactive_ && tcgetattr(STDIN_FILENO, &modes) == 0)
    interactive_ = (modes.c_lflag & ICANON) == 0 && tcgetpgrp(STDIN_FILENO) == getpgrp();
  return interactive_;
}

// If the output goes elsewhere, the modes may be those of a pager that reads it.
void Input::RestoreTerminal() const {
  if (is_terminal_ && isatty(STDOUT_FILENO) == 1 && tcgetpgrp(STDIN_FILENO) == getpgrp())
    tcsetattr(STDIN_FILENO, TCSANOW, &modes_);
}

}  // namespace headfirst::cli
