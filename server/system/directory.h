// The daemon's directory: checked, locked, and the only place where it makes files.
#pragma once

#include <sys/types.h>

#include <memory>
#include <optional>
#include <string>

#include <absl/functional/function_ref.h>
#include <absl/status/statusor.h>

#include "core/support/directory.h"
#include "core/support/handles.h"
#include "server/system/memory_limit.h"

namespace headfirst::server {

enum class Audience { kDaemon, kClients };

class Directory {
 public:
  // Creates the directory if need be, and makes it private to this user, or to `group` if that is
  // not empty. Refuses one that a stranger could have planted or that another daemon holds. The
  // lock lasts as long as the object, and no longer than the process.
  static absl::StatusOr<Directory> Lock(const std::string& path, const std::string& group);

  const std::string& path() const { return path_; }
  std::string PathOf(const std::string& entry) const { return EntryPath(path_, entry); }
  int fd() const { return fd_.get(); }

  // A new, empty file. One that had the name is unlinked, and so stays intact for who has it open.
  absl::StatusOr<UniqueFd> Create(const std::string& entry, Audience audience) const;

  // NOT_FOUND if there is no such file.
  absl::StatusOr<UniqueFd> Open(const std::string& entry, Audience audience) const;

  // Sets an entry's group and mode.
  absl::Status Grant(const std::string& entry, Audience audience) const;

  // Makes the file at least `bytes` long, with memory behind every page. A file that is merely
  // truncated to size fails later and elsewhere, with SIGBUS. `begin` may do part of the work,
  // once the limits are known to allow it.
  absl::Status Reserve(
      int file, const std::string& entry, uint64_t bytes,
      absl::FunctionRef<void()> begin = [] {}) const;

  // There is none for files on a disk, since the kernel can write their pages out.
  MemoryLimit& memory_limit() const { return *memory_limit_; }

  // Whether the entry is still the open `file`.
  bool StillHas(const std::string& entry, int file) const;

  // Fails if the path no longer leads here. Nothing may then be restored: it may be another
  // daemon's.
  absl::Status CheckInPlace() const;
  void LogRestored(const std::string& entry) const;
  // Makes every file look new, so that cleaners of old files pass it over.
  void Touch() const;

  void Remove(const std::string& entry) const;

 private:
  Directory(std::string path, UniqueFd fd, std::optional<gid_t> group)
      : path_(std::move(path)), fd_(std::move(fd)), group_(group) {}

  absl::Status Failure(const char* action, const std::string& entry) const;

  std::string path_;
  UniqueFd fd_;
  std::optional<gid_t> group_;
  std::unique_ptr<MemoryLimit> memory_limit_;
};

// The size of an open file, or 0.
uint64_t FileSize(int file);

}  // namespace headfirst::server
