#include "client/simulation/output_files.h"

#include <sys/stat.h>

#include <atomic>
#include <cstring>
#include <fstream>

#include <absl/strings/numbers.h>
#include <absl/strings/str_cat.h>

#include "client/simulation/checksum.h"
#include "core/support/status_macros.h"
#include "core/support/text.h"

namespace headfirst::simulation {
namespace {

std::filesystem::path WorkingDirectory() {
  std::error_code ignored;
  return std::filesystem::current_path(ignored);
}

uint64_t LengthOf(const std::string& path) {
  struct stat file = {};
  return stat(path.c_str(), &file) == 0 ? file.st_size : 0;
}

// Such as a device or a pipe, which cannot be cut back.
bool IsStream(const std::string& path) {
  struct stat file = {};
  return path.starts_with("/dev/std") || path.starts_with("/dev/fd/") ||
         (stat(path.c_str(), &file) == 0 && !S_ISREG(file.st_mode));
}

std::string PathOfDescriptor(int fd) { return absl::StrCat("/proc/self/fd/", fd); }

absl::Status CannotWrite(const std::string& path) {
  return absl::InvalidArgumentError(absl::StrCat("cannot write ", Printable(path), " (",
                                                 std::strerror(errno), "): check its folder"));
}

absl::Status Redirect(const UniqueFd& stand_in, const std::string& real) {
  const UniqueFd file(open(real.c_str(), O_WRONLY | O_APPEND | O_CLOEXEC));
  struct stat wanted = {};
  if (!file.valid() || fstat(stand_in.get(), &wanted) != 0) return CannotWrite(real);
  for (const auto& [fd, path] : ListOpenFiles()) {
    struct stat open = {};
    if (fstat(fd, &open) == 0 && open.st_dev == wanted.st_dev && open.st_ino == wanted.st_ino)
      dup3(file.get(), fd, (fcntl(fd, F_GETFD) & FD_CLOEXEC) != 0 ? O_CLOEXEC : 0);
  }
  return absl::OkStatus();
}

}  // namespace

std::map<int, std::string> ListOpenFiles() {
  std::map<int, std::string> files;
  std::error_code error, ignored;
  for (std::filesystem::directory_iterator entry("/proc/self/fd", error), end; entry != end;
       entry.increment(error)) {
    struct stat file = {};
    if (int fd = 0; absl::SimpleAtoi(entry->path().filename().string(), &fd) &&
                    fstat(fd, &file) == 0 && S_ISREG(file.st_mode))
      files[fd] = std::filesystem::read_symlink(entry->path(), ignored);
  }
  return files;
}

OutputFiles::OutputFiles(Client client, bool may_restore, std::string scratch)
    : client_(std::move(client)),
      scratch_(std::move(scratch)),
      directory_(WorkingDirectory()),
      settled_(!may_restore) {}

std::string OutputFiles::RealPath(const std::string& path) const {
  const std::string real = directory_ / path;
  return scratch_.empty() ? real : absl::StrCat(scratch_, "/file-", Checksum(real));
}

absl::StatusOr<std::string> OutputFiles::Prepare(const std::string& path, bool append) {
  if (IsStream(path)) return path;
  // A relative path stays so, and a run's folder can then be moved or copied as a whole.
  const std::string key =
      path.starts_with('/')
          ? path
          : (WorkingDirectory().lexically_relative(directory_) / path).lexically_normal().string();
  if (!files_.contains(key)) {
    File file = {append, UniqueFd(settled_ ? -1 : memfd_create("output", MFD_CLOEXEC))};
    if (!settled_ && !file.stand_in.valid()) return CannotWrite(path);
    if (settled_) HF_RETURN_IF_ERROR(Start(key, append));
    files_[key] = std::move(file);
  }
  return settled_ ? RealPath(key) : PathOfDescriptor(files_[key].stand_in.get());
}

OutputFile OutputFiles::Describe(const std::string& key, uint64_t length) const {
  const uint64_t tail = std::min<uint64_t>(length, 4096);
  return {key, length, ChecksumOfFile(RealPath(key), length - tail, tail).value_or("")};
}

absl::Status OutputFiles::CheckContent(const OutputFile& saved) const {
  const uint64_t found = LengthOf(RealPath(saved.path));
  if (found < saved.length) {
    return absl::FailedPreconditionError(absl::StrCat(Printable(saved.path), " has ", found,
                                                      " bytes, and had ", saved.length,
                                                      " at the checkpoint: put the file back"));
  }
  if (saved.length == 0 || Describe(saved.path, saved.length).tail_checksum == saved.tail_checksum)
    return absl::OkStatus();
  return absl::FailedPreconditionError(Printable(saved.path) +
                                       " is not the file that this run has written: put that back");
}

absl::Status OutputFiles::Check(const std::vector<OutputFile>& saved) const {
  for (const OutputFile& file : saved) {
    if (files_.contains(file.path)) HF_RETURN_IF_ERROR(CheckContent(file));
  }
  return absl::OkStatus();
}

// The first attempt notes it for the others.
absl::StatusOr<uint64_t> OutputFiles::LengthBeforeRun(const std::string& real) const {
  HF_ASSIGN_OR_RETURN(const Block note,
                      client_.OpenOrCreate("headfirst.file." + Checksum(real), sizeof(uint64_t)));
  const std::atomic_ref length_plus_1(note.as<uint64_t>()[0]);
  uint64_t unset = 0;
  length_plus_1.compare_exchange_strong(unset, LengthOf(real) + 1);
  return std::min(length_plus_1 - 1, LengthOf(real));
}

absl::Status OutputFiles::Start(const std::string& key, bool append) {
  const std::string real = RealPath(key);
  uint64_t length = 0;
  if (const auto saved = unopened_.find(key); saved != unopened_.end()) {
    length = saved->second.length;
    HF_RETURN_IF_ERROR(CheckContent(saved->second));
  } else if (append) {
    HF_ASSIGN_OR_RETURN(length, LengthBeforeRun(real));
  }
  const UniqueFd file(open(real.c_str(), O_WRONLY | O_CREAT | O_CLOEXEC, 0666));
  if (!file.valid() || ftruncate(file.get(), static_cast<off_t>(length)) != 0)
    return CannotWrite(key);
  unopened_.erase(key);
  return absl::OkStatus();
}

absl::Status OutputFiles::Settle(const std::vector<OutputFile>& saved) {
  if (std::exchange(settled_, true)) return absl::OkStatus();
  for (const OutputFile& file : saved) unopened_[file.path] = file;
  for (auto& [key, file] : files_) {
    const bool is_new = !unopened_.contains(key);
    HF_RETURN_IF_ERROR(Start(key, file.append));
    const UniqueFd stand_in = std::move(file.stand_in);
    if (const std::string head = PathOfDescriptor(stand_in.get()); is_new && LengthOf(head) != 0) {
      if (!(std::ofstream(RealPath(key), std::ios::app)
            << std::ifstream(head).rdbuf() << std::flush))
        return CannotWrite(key);
    }
    HF_RETURN_IF_ERROR(Redirect(stand_in, RealPath(key)));
  }
  return absl::OkStatus();
}

std::vector<OutputFile> OutputFiles::Measure() const {
  std::vector<OutputFile> all;
  for (const auto& [key, file] : files_) all.push_back(Describe(key, LengthOf(RealPath(key))));
  for (const auto& [key, file] : unopened_) all.push_back(file);
  return all;
}

}  // namespace headfirst::simulation
