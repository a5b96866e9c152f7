#include "client/simulation/checkpoint_folder.h"

#include <sys/stat.h>

#include <algorithm>
#include <filesystem>
#include <fstream>
#include <sstream>

#include <absl/strings/numbers.h>
#include <absl/strings/str_cat.h>
#include <absl/strings/strip.h>

#include "client/simulation/checksum.h"
#include "client/simulation/manifest.h"
#include "core/support/handles.h"
#include "core/support/status_macros.h"
#include "core/support/text.h"

namespace headfirst::simulation {
namespace {

namespace fs = std::filesystem;

constexpr const char* kManifest = "/manifest.json";
constexpr const char* kRanksDraft = ".draft-of-ranks";
constexpr size_t kKept = 2;
// Restoring may unpickle, so whatever the umask, strangers may not write.
constexpr mode_t kFolderMode = 0775;
constexpr mode_t kFileMode = 0664;

absl::Status Cannot(const char* verb, const std::string& path) {
  return absl::ErrnoToStatus(errno, absl::StrCat("cannot ", verb, " ", Printable(path)));
}

void RemoveTree(const std::string& path) {
  std::error_code ignored;
  fs::remove_all(path, ignored);
}

// Some file systems have no fsync for a folder.
absl::Status Sync(const std::string& path) {
  const UniqueFd file(open(path.c_str(), O_RDONLY | O_NONBLOCK | O_CLOEXEC));
  if (file.valid() && (fsync(file.get()) == 0 || errno == EINVAL)) return absl::OkStatus();
  return Cannot("flush", path);
}

// It starts the disk on each piece at once, so that little is left for fsync, or in memory.
bool WriteAt(int fd, std::span<const std::byte> bytes, uint64_t offset) {
  constexpr size_t kPiece = 8 << 20;
  while (!bytes.empty()) {
    const ssize_t count =
        pwrite(fd, bytes.data(), std::min(bytes.size(), kPiece), static_cast<off_t>(offset));
    if (count < 0 && errno == EINTR) continue;
    if (count < 0) return false;
    if (count == kPiece)
      sync_file_range(fd, static_cast<off_t>(offset), count, SYNC_FILE_RANGE_WRITE);
    bytes = bytes.subspan(count);
    offset += count;
  }
  return true;
}

// `head` goes at the start of the file, and `bytes` at `offset`.
absl::Status WriteFile(const std::string& path, const std::string& head,
                       std::span<const std::byte> bytes = {}, uint64_t offset = 0) {
  const UniqueFd file(open(path.c_str(), O_WRONLY | O_CREAT | O_NOFOLLOW | O_CLOEXEC, kFileMode));
  const bool written = file.valid() && WriteAt(file.get(), std::as_bytes(std::span(head)), 0) &&
                       WriteAt(file.get(), bytes, offset) && fsync(file.get()) == 0;
  return written ? absl::OkStatus() : Cannot("write", path);
}

// The file is read once before it is mapped, since a disk's error in a mapping would be SIGBUS.
absl::Status LoadArray(const std::string& folder, Array& array, LoadedPart& loaded) {
  const std::string name = FileOf(array.info, loaded.part.rank);
  const std::string path = folder + "/" + name;
  const std::string header = NpyHeader(array.info);
  const auto [begin, end] = loaded.part.RangeOf(array.info);
  const UniqueFd file(open(path.c_str(), O_RDONLY | O_NONBLOCK | O_CLOEXEC));
  struct stat info = {};
  if (!file.valid() || fstat(file.get(), &info) != 0) return Cannot("open", path);
  const size_t size = header.size() + array.info.bytes;
  if (std::cmp_not_equal(info.st_size, size))
    return absl::DataLossError(absl::StrCat(name, " has ", info.st_size, " bytes, and not ", size));
  HF_ASSIGN_OR_RETURN(const std::string of_header, ChecksumOfFile(path, 0, header.size()));
  HF_ASSIGN_OR_RETURN(const std::string of_bytes,
                      ChecksumOfFile(path, header.size() + begin, end - begin));
  if (of_header != Checksum(header) || of_bytes != array.checksum)
    return absl::DataLossError(name + " does not match its checksum");
  void* address = mmap(nullptr, size, PROT_READ, MAP_PRIVATE, file.get(), 0);
  if (address == MAP_FAILED) return Cannot("map", path);
  loaded.keepers.emplace_back(static_cast<std::byte*>(address), Unmapper{size});
  array.bytes = {static_cast<std::byte*>(address) + header.size() + begin, end - begin};
  return absl::OkStatus();
}

}  // namespace

std::string CheckpointFolder::PathOf(uint64_t step) const {
  return absl::StrCat(path_, "/step-", step);
}

std::string CheckpointFolder::PathOf(Draft draft) const {
  return draft == Draft::kOfWriter ? path_ + "/.draft"
                                   : absl::StrCat(path_, "/", kRanksDraft, tag_);
}

std::string CheckpointFolder::DescriptionOf(int rank) const {
  return absl::StrCat(PathOf(Draft::kOfRanks), "/rank-", rank, ".json");
}

absl::StatusOr<std::vector<uint64_t>> CheckpointFolder::Steps() const {
  std::vector<uint64_t> steps;
  std::error_code error;
  for (fs::directory_iterator entry(path_, error), end; entry != end; entry.increment(error)) {
    const std::string name = entry->path().filename();
    uint64_t step = 0;
    if (absl::SimpleAtoi(absl::StripPrefix(name, "step-"), &step) &&
        name == absl::StrCat("step-", step))
      steps.push_back(step);
  }
  if (error) return absl::ErrnoToStatus(error.value(), "cannot read " + Printable(path_));
  std::ranges::sort(steps, std::greater());
  return steps;
}

absl::StatusOr<LoadedPart> CheckpointFolder::Load(uint64_t step, int rank, int ranks) const {
  // A file that is gone or that the disk cannot read is damage. A lack of rights or memory is not.
  const auto judged = [](const absl::Status& error) {
    if (absl::IsPermissionDenied(error) || absl::IsResourceExhausted(error)) return error;
    return absl::DataLossError(error.message());
  };
  const std::string folder = PathOf(step);
  const std::ifstream manifest(folder + kManifest);
  if (!manifest) return judged(Cannot("open", folder + kManifest));
  std::ostringstream text;
  text << manifest.rdbuf();
  HF_ASSIGN_OR_RETURN(std::vector<Part> parts, DecodeManifest(text.str()));
  if (parts[0].step != step)
    return absl::DataLossError(absl::StrCat("its manifest is that of step ", parts[0].step));
  if (parts[0].ranks != ranks) {
    return absl::FailedPreconditionError(absl::StrCat("it is of ", parts[0].ranks,
                                                      " ranks, and this job has ", ranks,
                                                      ": run it with -n ", parts[0].ranks));
  }
  LoadedPart loaded = {std::move(parts[rank])};
  for (Array& array : loaded.part.arrays) {
    if (const absl::Status read = LoadArray(folder, array, loaded); !read.ok()) return judged(read);
  }
  return loaded;
}

absl::Status CheckpointFolder::SetAside(uint64_t step) const {
  const std::string aside = absl::StrCat(path_, "/damaged-", step);
  RemoveTree(aside);
  if (rename(PathOf(step).c_str(), aside.c_str()) != 0) return Cannot("rename", PathOf(step));
  return absl::OkStatus();
}

absl::Status CheckpointFolder::Begin(Draft draft) const {
  Discard(draft);
  mkdir(path_.c_str(), kFolderMode);  // In case it has been removed under the job.
  if (mkdir(PathOf(draft).c_str(), kFolderMode) != 0) return Cannot("create", PathOf(draft));
  return absl::OkStatus();
}

absl::Status CheckpointFolder::Write(Draft draft, Part& part) const {
  const std::string own = absl::StrCat(PathOf(draft), "/rank-", part.rank);
  if (mkdir(own.c_str(), kFolderMode) != 0) return Cannot("create", own);
  for (Array& array : part.arrays) {
    const std::string header = NpyHeader(array.info);
    array.checksum = Checksum(array.bytes);
    HF_RETURN_IF_ERROR(WriteFile(PathOf(draft) + "/" + FileOf(array.info, part.rank),
                                 array.info.shared && part.rank != 0 ? "" : header, array.bytes,
                                 header.size() + part.RangeOf(array.info).begin));
  }
  // Otherwise a power cut could leave one shorter than the checkpoint says.
  for (const OutputFile& file : part.files) {
    const fs::path path = fs::path(part.directory) / file.path;
    if (const absl::Status synced = Sync(path); !absl::IsNotFound(synced))
      HF_RETURN_IF_ERROR(synced);
    Sync(path.parent_path()).IgnoreError();  // The user may have no right to read the folder.
  }
  return Sync(own);
}

absl::Status CheckpointFolder::Publish(Draft draft, const std::vector<Part>& parts) const {
  const std::string from = PathOf(draft);
  HF_RETURN_IF_ERROR(WriteFile(from + kManifest, EncodeManifest(parts)));
  HF_RETURN_IF_ERROR(Sync(from));
  // A writer that was killed may have published this step already.
  if (rename(from.c_str(), PathOf(parts[0].step).c_str()) != 0 && errno != ENOTEMPTY &&
      errno != EEXIST)
    return Cannot("rename", from);
  HF_RETURN_IF_ERROR(Sync(path_));
  Discard(draft);
  HF_ASSIGN_OR_RETURN(const std::vector<uint64_t> steps, Steps());
  // Each becomes the draft first, so that no half of one is ever left under its name.
  for (size_t old = kKept; old < steps.size(); ++old) {
    if (rename(PathOf(steps[old]).c_str(), from.c_str()) == 0) Discard(draft);
  }
  return absl::OkStatus();
}

void CheckpointFolder::Discard(Draft draft) const { RemoveTree(PathOf(draft)); }

absl::Status CheckpointFolder::WriteAlone(Part& part) const {
  for (const std::string& folder : {path_, PathOf(Draft::kOfRanks)})
    mkdir(folder.c_str(), kFolderMode);  // Another rank may have been first.
  HF_RETURN_IF_ERROR(Write(Draft::kOfRanks, part));
  const std::string path = DescriptionOf(part.rank);
  HF_RETURN_IF_ERROR(WriteFile(path + ".new", EncodePart(part)));
  return rename((path + ".new").c_str(), path.c_str()) == 0 ? absl::OkStatus()
                                                            : Cannot("create", path);
}

absl::StatusOr<Part> CheckpointFolder::TakeDescription(int rank) const {
  HF_RETURN_IF_ERROR(CheckHasDraft());
  const std::ifstream file(DescriptionOf(rank));
  if (!file) return Cannot("open", DescriptionOf(rank));
  std::ostringstream text;
  text << file.rdbuf();
  unlink(DescriptionOf(rank).c_str());
  return DecodePart(text.str());
}

// Opening a folder makes NFS forget the names that it had found missing there.
absl::Status CheckpointFolder::CheckHasDraft() const {
  for (const std::string& folder : {path_, PathOf(Draft::kOfRanks)}) {
    if (!UniqueFd(open(folder.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC)).valid())
      return Cannot("open", folder);
  }
  return absl::OkStatus();
}

void CheckpointFolder::DiscardOtherDrafts() const {
  std::error_code error;
  for (fs::directory_iterator entry(path_, error), end; entry != end; entry.increment(error)) {
    const std::string name = entry->path().filename();
    if (name.starts_with(kRanksDraft) && name != kRanksDraft + tag_) RemoveTree(entry->path());
  }
}

absl::Status CheckpointFolder::Amend(const std::vector<Part>& parts) const {
  const std::string manifest = PathOf(parts[0].step) + kManifest;
  const std::string draft = PathOf(Draft::kOfWriter);
  Discard(Draft::kOfWriter);
  HF_RETURN_IF_ERROR(WriteFile(draft, EncodeManifest(parts)));
  if (rename(draft.c_str(), manifest.c_str()) != 0) return Cannot("replace", manifest);
  return Sync(PathOf(parts[0].step));
}

}  // namespace headfirst::simulation
