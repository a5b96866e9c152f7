#include "client/simulation/checksum.h"

#define XXH_INLINE_ALL  // So that no user of the library has another to link.
#include <xxhash.h>

#include <vector>

#include <absl/strings/str_cat.h>

#include "core/support/handles.h"
#include "core/support/text.h"
#include "headfirst/limits.h"

namespace headfirst::simulation {
namespace {

std::string AsDigits(uint64_t hash) { return absl::StrCat(absl::Hex(hash, absl::kZeroPad16)); }

}  // namespace

uint64_t Hash(absl::string_view bytes) { return XXH3_64bits(bytes.data(), bytes.size()); }

std::string Checksum(absl::string_view bytes) { return AsDigits(Hash(bytes)); }

absl::StatusOr<std::string> ChecksumOfFile(const std::string& path, uint64_t offset,
                                           uint64_t length) {
  const UniqueFd file(open(path.c_str(), O_RDONLY | O_NONBLOCK | O_CLOEXEC));
  if (!file.valid()) return absl::ErrnoToStatus(errno, "cannot open " + Printable(path));
  XXH3_state_t state = {};
  XXH3_64bits_reset(&state);
  std::vector<char> buffer(std::min(length, 256 * kKiB));
  for (uint64_t done = 0; done < length;) {
    const ssize_t count =
        pread(file.get(), buffer.data(), std::min<uint64_t>(buffer.size(), length - done),
              static_cast<off_t>(offset + done));
    if (count == 0) break;
    if (count < 0 && errno == EINTR) continue;
    if (count < 0) return absl::ErrnoToStatus(errno, "cannot read " + Printable(path));
    XXH3_64bits_update(&state, buffer.data(), count);
    done += count;
  }
  return AsDigits(XXH3_64bits_digest(&state));
}

}  // namespace headfirst::simulation
