#include "client/simulation/inputs.h"

#include <sys/stat.h>

#include <algorithm>
#include <filesystem>
#include <set>

#include <absl/strings/str_cat.h>
#include <absl/strings/str_join.h>
#include <absl/time/clock.h>

#include "client/simulation/checksum.h"
#include "core/support/system_files.h"
#include "core/support/text.h"

namespace headfirst::simulation {
namespace {

const int64_t program_started_at = absl::GetCurrentTimeNanos();

int64_t ModifiedAt(const struct stat& file) {
  return absl::ToUnixNanos(absl::TimeFromTimespec(file.st_mtim));
}

bool IsOwnOutput(const struct stat& file) {
  return ModifiedAt(file) > program_started_at && ModifiedAt(file) <= absl::GetCurrentTimeNanos();
}

// Each word, and what follows the first = in it. What the system makes for a process, such as
// /dev/stdin, is no file of the user's.
std::set<std::string> PathsIn(const std::vector<std::string>& command) {
  std::set<std::string> paths;
  for (const std::string& word : command) {
    paths.insert(word);
    paths.insert(word.substr(word.find('=') + 1));
  }
  std::erase_if(paths, [](const std::string& path) {
    return path.starts_with("/proc/") ||
           (path.starts_with("/dev/") && !path.starts_with("/dev/shm/"));
  });
  return paths;
}

const InputFile* FindInput(const std::vector<InputFile>& inputs, const std::string& path) {
  const auto found = std::ranges::find(inputs, path, &InputFile::path);
  return found == inputs.end() ? nullptr : &*found;
}

}  // namespace

std::vector<std::string> OwnCommandLine() { return ReadLines("/proc/self/cmdline", '\0'); }

std::vector<InputFile> FindInputs(const std::vector<std::string>& command, const Part* saved) {
  const std::set<std::string> named_before =
      saved ? PathsIn(saved->command) : std::set<std::string>();
  std::vector<InputFile> inputs;
  for (const std::string& path : PathsIn(command)) {
    struct stat file = {};
    if (stat(path.c_str(), &file) != 0 || !S_ISREG(file.st_mode) || IsOwnOutput(file) ||
        (named_before.contains(path) && FindInput(saved->inputs, path) == nullptr))
      continue;
    inputs.push_back({path, ChecksumOfFile(path).value_or("unreadable"), ModifiedAt(file),
                      path == command[0] || path.ends_with(".py")});
  }
  return inputs;
}

std::vector<std::string> ListChanges(const Part& saved, const std::vector<std::string>& command,
                                     const std::vector<InputFile>& inputs) {
  std::vector<std::string> changes;
  if (command != saved.command)
    changes.push_back(
        absl::StrCat("the command was `", Printable(absl::StrJoin(saved.command, " ")), "`"));
  const std::set<std::string> named = PathsIn(command);
  for (const InputFile& was : saved.inputs) {
    const InputFile* now = FindInput(inputs, was.path);
    struct stat file = {};
    if (now != nullptr && now->checksum != was.checksum) {
      changes.push_back(Printable(was.path) + " has changed");
    } else if (named.contains(was.path) && stat(was.path.c_str(), &file) != 0) {
      changes.push_back(Printable(was.path) + " is gone");
    }
  }
  return changes;
}

std::vector<std::string> DropWrittenInputs(std::vector<Part>& parts) {
  const auto resolve = [](const Part& part, const std::string& path) {
    return (std::filesystem::path(part.directory) / path).lexically_normal();
  };
  std::set<std::filesystem::path> outputs;
  for (const Part& part : parts) {
    for (const OutputFile& file : part.files) outputs.insert(resolve(part, file.path));
  }
  std::vector<std::string> changed;
  std::erase_if(parts[0].inputs, [&](const InputFile& input) {
    const std::filesystem::path path = resolve(parts[0], input.path);
    if (outputs.contains(path)) return true;
    struct stat file = {};
    if (input.is_program || stat(path.c_str(), &file) != 0 || ModifiedAt(file) == input.modified_at)
      return false;
    changed.push_back(input.path);
    return true;
  });
  return changed;
}

}  // namespace headfirst::simulation
