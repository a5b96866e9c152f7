#include "client/cli/trace/bytes.h"

#include <fcntl.h>

#include <array>
#include <cerrno>
#include <system_error>

#include <absl/strings/match.h>
#include <absl/strings/str_cat.h>

#include "core/support/status_macros.h"
#include "headfirst/limits.h"

namespace headfirst::trace {
namespace {

constexpr size_t kPieceBytes = 64 * kKiB;

absl::Status CannotRead(int error) {
  if (error == EISDIR) {
    return absl::InvalidArgumentError("this is a directory: name a trace file in it");
  }
  return {error == ENOENT ? absl::StatusCode::kNotFound : absl::StatusCode::kFailedPrecondition,
          absl::StrCat("cannot read it (", std::generic_category().message(error),
                       "): check the path and its permissions")};
}

}  // namespace

ByteReader::~ByteReader() {
  if (gzip_) inflateEnd(&stream_);
}

absl::Status ByteReader::Open(const std::string& path) {
  fd_ = UniqueFd(path == "-" ? fcntl(STDIN_FILENO, F_DUPFD_CLOEXEC, 0)
                             : open(path.c_str(), O_RDONLY | O_CLOEXEC));
  if (!fd_.valid()) return CannotRead(errno);
  while (unread_.size() < 2 && !at_end_) HF_RETURN_IF_ERROR(Refill());
  gzip_ = absl::StartsWith(unread_, "\x1f\x8b");
  constexpr int kGzipWrapper = 16;
  if (gzip_ && inflateInit2(&stream_, MAX_WBITS + kGzipWrapper) != Z_OK) return CannotRead(ENOMEM);
  return absl::OkStatus();
}

absl::Status ByteReader::Refill() {
  if (at_end_) return absl::OkStatus();
  std::array<char, kPieceBytes> piece;
  const ssize_t length = TEMP_FAILURE_RETRY(read(fd_.get(), piece.data(), piece.size()));
  if (length < 0) return CannotRead(errno);
  unread_.append(piece.data(), length);
  at_end_ = length == 0;
  return absl::OkStatus();
}

absl::StatusOr<std::string> ByteReader::Read() {
  while (true) {
    if (unread_.empty()) HF_RETURN_IF_ERROR(Refill());
    if (!gzip_ || (unread_.empty() && !inside_member_)) return std::exchange(unread_, {});
    HF_ASSIGN_OR_RETURN(std::string piece, Inflate());
    if (!piece.empty()) return piece;
  }
}

absl::StatusOr<std::string> ByteReader::Inflate() {
  std::string piece(kPieceBytes, '\0');
  stream_.next_in = reinterpret_cast<Bytef*>(unread_.data());
  stream_.avail_in = static_cast<uInt>(unread_.size());
  stream_.next_out = reinterpret_cast<Bytef*>(piece.data());
  stream_.avail_out = kPieceBytes;
  const int result = inflate(&stream_, Z_NO_FLUSH);
  if (result == Z_BUF_ERROR) {
    return absl::DataLossError("the gzip data is cut short: copy or compress the file again");
  }
  if (result != Z_OK && result != Z_STREAM_END) {
    return absl::DataLossError("the gzip data is damaged: copy or compress the file again");
  }
  unread_.erase(0, unread_.size() - stream_.avail_in);
  piece.resize(kPieceBytes - stream_.avail_out);
  inside_member_ = result == Z_OK;
  if (!inside_member_) inflateReset(&stream_);  // Another member may follow.
  return piece;
}

}  // namespace headfirst::trace
