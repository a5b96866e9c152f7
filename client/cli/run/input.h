// The job's standard input, which goes to rank 0.
//
// Each attempt reads a file from the same place, but a pipe only once. Only a rank 0 that has the
// terminal as its input can open /dev/tty.
#pragma once

#include <termios.h>
#include <unistd.h>

namespace headfirst::cli {

// A job that starts in the background gets no input from the terminal, and so is not stopped for
// it.
void GiveUpTerminalIfInBackground();

class Input {
 public:
  // Sets up a rank's standard input, between fork and exec.
  void GiveTo(int rank, int attempt) const;

  // Whether it is the controlling terminal, which only the launcher's process group may use.
  bool is_terminal() const { return is_terminal_; }
  // Whether rank 0 has been seen to read the terminal key by key, as a debugger or a prompt does.
  // Such a program has its own use for Ctrl-C.
  bool IsInteractive();
  // Such a program may have been ended with the terminal's echo off.
  void RestoreTerminal() const;

 private:
  const off_t start_ = lseek(STDIN_FILENO, 0, SEEK_CUR);
  termios modes_ = {};
  const bool is_terminal_ = tcgetpgrp(STDIN_FILENO) >= 0 && tcgetattr(STDIN_FILENO, &modes_) == 0;
  bool interactive_ = false;
};

}  // namespace headfirst::cli
