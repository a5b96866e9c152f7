#include "client/simulation/restart_check.h"

#include <sys/stat.h>

#include <fstream>
#include <set>

#include <absl/strings/str_cat.h>

#include "client/simulation/checksum.h"
#include "core/support/directory.h"
#include "core/support/text.h"

namespace headfirst::simulation {
namespace {

// The files that the program appends to by itself. After a restart they would have some rows twice.
std::set<std::string> UnprotectedLogs(const std::string& job_directory) {
  const std::map<int, std::string> open = ListOpenFiles();
  std::error_code ignored;
  const std::string ours = std::filesystem::canonical(job_directory, ignored);
  std::set<std::string> logs;
  for (const auto& [fd, path] : open) {
    const bool is_inherited = std::filesystem::read_symlink(
                                  absl::StrCat("/proc/", getppid(), "/fd/", fd), ignored) == path;
    if ((fcntl(fd, F_GETFL) & O_APPEND) != 0 && fd > STDERR_FILENO && !is_inherited &&
        !path.starts_with(ours))
      logs.insert(path);
  }
  return logs;
}

}  // namespace

std::string CheckFolder(const std::string& job_directory) {
  return EntryPath(job_directory, kCheckEntry);
}

std::string ChecksumsPath(const std::string& job_directory, int pass, int rank) {
  return absl::StrCat(CheckFolder(job_directory), "/pass-", pass, "-rank-", rank);
}

absl::Status WriteChecksums(const std::string& job_directory, int pass, const Part& part,
                            const OutputFiles& files) {
  const std::set<std::string> logs = UnprotectedLogs(job_directory);
  const std::string path = ChecksumsPath(job_directory, pass, part.rank);
  std::ofstream out(path);
  for (const Array& array : part.arrays) {
    out << Checksum(array.bytes) << " " << Quoted(array.info.name)
        << (array.info.shared || part.ranks == 1 ? "" : absl::StrCat(" of rank ", part.rank))
        << "\n";
  }
  for (const OutputFile& file : part.files)
    out << ChecksumOfFile(files.RealPath(file.path)).value_or("-") << " the file "
        << Printable(file.path) << "\n";
  for (const std::string& log : logs) {
    out << (pass == 1 ? "once" : "twice") << " the file " << Printable(log)
        << " (which the simulation did not open)\n";
  }
  return out.flush() ? absl::OkStatus()
                     : absl::ErrnoToStatus(errno, "cannot write " + Printable(path));
}

}  // namespace headfirst::simulation
