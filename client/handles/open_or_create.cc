#include <algorithm>

#include <absl/cleanup/cleanup.h>
#include <absl/strings/str_cat.h>

#include "core/support/status_macros.h"
#include "core/support/text.h"
#include "headfirst/client.h"

namespace headfirst {
namespace {

// Publishing alone would pick one winner. The lock spares the losers from allocating, for which
// there may be no room. The name comes last, so a maker that dies leaves nothing to mend.
absl::StatusOr<Block> Create(const Client& client, const std::string& name, uint64_t size,
                             const CreateOptions& options) {
  HF_ASSIGN_OR_RETURN(const Lock lock,
                      client.Lock(absl::StrCat("creating ", std::hash<std::string>()(name))));
  HF_RETURN_IF_ERROR(lock.Recover());
  const absl::Cleanup release = [&] { lock.Release().IgnoreError(); };
  for (;;) {
    if (absl::StatusOr<Block> made = client.Open(name); !absl::IsNotFound(made.status()))
      return made;
    HF_ASSIGN_OR_RETURN(Block block, client.Allocate(size, {.alignment = options.alignment}));
    std::fill_n(block.data(), size, std::byte());
    const absl::Status published = block.Publish(name, {true, options.metadata});
    if (published.ok()) return Block(block.TakeGrant(), options.metadata);
    if (!absl::IsAlreadyExists(published)) return published;
  }
}

}  // namespace

absl::StatusOr<Block> Client::OpenOrCreate(const std::string& name, uint64_t size,
                                           const CreateOptions& options) const {
  absl::StatusOr<Block> block = Open(name);
  if (absl::IsNotFound(block.status())) block = Create(*this, name, size, options);
  if (!block.ok() || block->length() == size) return block;
  return absl::InvalidArgumentError(
      absl::StrCat(Quoted(name), " has ", block->length(), " bytes, and not ", size,
                   ": ask for that, unpublish it, or choose another name"));
}

}  // namespace headfirst
