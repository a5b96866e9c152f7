// Clients, blocks and names.
#include <absl/strings/str_cat.h>

#include "client/c/handles.h"
#include "headfirst/limits.h"

using headfirst::Block;
using headfirst::Client;
using headfirst::c::CheckFlags;
using headfirst::c::MakeHandle;
using headfirst::c::Run;
using headfirst::c::Seconds;

int hf_connect(const char* dir, hf_client** client) {
  return hf_connect_with(dir, nullptr, 0, 0, 0, client);
}

int hf_connect_with(const char* dir, const char* label, double timeout, double wait, unsigned flags,
                    hf_client** client) {
  return MakeHandle("hf_connect", {}, client, [&]() -> absl::StatusOr<Client> {
    HF_RETURN_IF_ERROR(CheckFlags(flags, HF_INHERIT | HF_NO_LANE));
    headfirst::ClientOptions options = {.dir = dir != nullptr ? dir : "",
                                        .label = label != nullptr ? label : "",
                                        .wait_for_daemon = Seconds(wait),
                                        .inherit = (flags & HF_INHERIT) != 0,
                                        .lane = (flags & HF_NO_LANE) == 0};
    if (Seconds(timeout) != absl::ZeroDuration()) options.timeout = Seconds(timeout);
    return Client::Connect(options);
  });
}

void hf_disconnect(hf_client* client) { delete client; }

int hf_allocate(hf_client* client, size_t size, size_t alignment, double wait, hf_block** block) {
  return MakeHandle(__func__, {client}, block, [&] {
    return client->client.Allocate(size, {alignment != 0 ? alignment : 8, Seconds(wait)});
  });
}

int hf_free(hf_block* block) {
  const std::unique_ptr<hf_block> owned(block);
  return block == nullptr ? HF_OK : Run(__func__, {}, [&] { return block->block.Free(); });
}

int hf_resize(hf_block* block, size_t size) {
  return Run(__func__, {block}, [&] {
    HF_RETURN_IF_ERROR(block->block.Resize(size));
    block->metadata.clear();
    return absl::OkStatus();
  });
}

void* hf_block_data(const hf_block* block) { return block ? block->block.data() : nullptr; }
size_t hf_block_length(const hf_block* block) { return block ? block->block.length() : 0; }
uint64_t hf_block_offset(const hf_block* block) { return block ? block->block.offset() : 0; }
int hf_block_readonly(const hf_block* block) { return block && block->block.readonly(); }

const void* hf_block_metadata(const hf_block* block, size_t* size) {
  return headfirst::c::GiveBytes(block ? &block->metadata : nullptr, size);
}

int hf_block_set_metadata(hf_block* block, const void* metadata, size_t size) {
  return Run(__func__, {block}, [&] {
    if (size > headfirst::kMaxMetadataBytes) {
      return absl::InvalidArgumentError(absl::StrCat("metadata of ", size,
                                                     " bytes is over the limit of ",
                                                     headfirst::kMaxMetadataBytes, ": shorten it"));
    }
    HF_ASSIGN_OR_RETURN(const absl::string_view bytes, headfirst::c::BytesAt(metadata, size));
    block->metadata = std::string(bytes);
    return absl::OkStatus();
  });
}

int hf_publish(hf_block* block, const char* name, unsigned flags) {
  return Run(__func__, {block, name}, [&] {
    HF_RETURN_IF_ERROR(CheckFlags(flags, HF_KEEP | HF_READONLY));
    return block->block.Publish(name, {.keep = (flags & HF_KEEP) != 0,
                                       .metadata = block->metadata,
                                       .readonly = (flags & HF_READONLY) != 0});
  });
}

int hf_open(hf_client* client, const char* name, unsigned flags, double wait, hf_block** block) {
  return MakeHandle(__func__, {client, name}, block, [&]() -> absl::StatusOr<hf_block> {
    HF_RETURN_IF_ERROR(CheckFlags(flags, HF_READONLY | HF_TAKE));
    HF_ASSIGN_OR_RETURN(Block opened,
                        client->client.Open(name, {.wait = Seconds(wait),
                                                   .take = (flags & HF_TAKE) != 0,
                                                   .readonly = (flags & HF_READONLY) != 0}));
    std::string metadata = opened.metadata();
    return hf_block{std::move(opened), std::move(metadata)};
  });
}

int hf_unpublish(hf_client* client, const char* name) {
  return Run(__func__, {client, name}, [&] { return client->client.Unpublish(name); });
}
