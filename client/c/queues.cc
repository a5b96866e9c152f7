// Queues.
#include <absl/strings/str_cat.h>

#include "client/c/arrays.h"
#include "client/c/handles.h"

using headfirst::Block;
using headfirst::c::MakeHandle;
using headfirst::c::Run;
using headfirst::c::Seconds;

struct hf_queue {
  headfirst::Queue queue;
};

struct hf_message {
  headfirst::QueueMessage message;
  std::optional<headfirst::Job> job;
};

int hf_queue_open(hf_client* client, const char* name, uint32_t maxsize, hf_queue** queue) {
  return MakeHandle(__func__, {client, name}, queue,
                    [&] { return client->client.Queue(name, maxsize); });
}

int hf_queue_open_with(hf_client* client, const char* name, uint32_t maxsize,
                       uint32_t max_deliveries, hf_queue** queue) {
  return MakeHandle(__func__, {client, name}, queue, [&] {
    return client->client.Queue(name, headfirst::QueueOptions{maxsize, max_deliveries});
  });
}

int hf_queue_failed(hf_queue* queue, hf_queue** failed) {
  return MakeHandle(__func__, {queue}, failed, [&] { return queue->queue.Failed(); });
}

int hf_queue_put(hf_queue* queue, const void* metadata, size_t size, hf_block* const* blocks,
                 size_t count, double timeout) {
  return Run(__func__, {queue}, [&] {
    HF_ASSIGN_OR_RETURN(const absl::string_view bytes, headfirst::c::BytesAt(metadata, size));
    std::vector<const Block*> attached(count);
    for (size_t i = 0; i < count; ++i) {
      if (blocks == nullptr || blocks[i] == nullptr) {
        return absl::InvalidArgumentError(absl::StrCat("block ", i, " of the message is NULL"));
      }
      attached[i] = &blocks[i]->block;
    }
    return queue->queue.Put(bytes, attached, Seconds(timeout));
  });
}

int hf_queue_put_array(hf_queue* queue, const hf_block* block, double timeout) {
  return Run(__func__, {queue, block}, [&] {
    HF_ASSIGN_OR_RETURN(const std::string metadata, headfirst::c::MessageOfArray(*block));
    return queue->queue.Put(metadata, std::array{&block->block}, Seconds(timeout));
  });
}

int hf_queue_get(hf_queue* queue, double timeout, hf_message** message) {
  return MakeHandle(__func__, {queue}, message, [&] { return queue->queue.Get(Seconds(timeout)); });
}

int hf_queue_get_job(hf_queue* queue, double timeout, hf_message** message) {
  return MakeHandle(__func__, {queue}, message, [&]() -> absl::StatusOr<hf_message> {
    HF_ASSIGN_OR_RETURN(headfirst::Job job, queue->queue.GetJob(Seconds(timeout)));
    return hf_message{std::move(job.message()), std::move(job)};
  });
}

int hf_queue_get_array(hf_queue* queue, double timeout, hf_block** block, hf_message** job) {
  if (job != nullptr) *job = nullptr;
  return MakeHandle(__func__, {queue}, block, [&]() -> absl::StatusOr<hf_block> {
    HF_ASSIGN_OR_RETURN(headfirst::Job received,
                        queue->queue.Receive(Seconds(timeout), job != nullptr));
    headfirst::QueueMessage& message = received.message();
    hf_block taken;
    if (!message.blocks.empty())
      taken = {std::move(message.blocks[0]), headfirst::c::ArrayOfMessage(message.metadata)};
    if (hf_array array; !taken.block || hf_block_array(&taken, &array) != HF_OK) {
      return absl::InvalidArgumentError(
          "the queue's oldest message is not one shared array of numbers, and stays there: from "
          "Python, put only what the client has made");
    }
    received.MarkTaken();
    if (job != nullptr) *job = new hf_message{std::move(message), std::move(received)};
    return taken;
  });
}

int hf_queue_join(hf_queue* queue, double timeout) {
  return Run(__func__, {queue}, [&] { return queue->queue.Join(Seconds(timeout)); });
}

void hf_queue_close(hf_queue* queue) { delete queue; }

const void* hf_message_metadata(const hf_message* message, size_t* size) {
  return headfirst::c::GiveBytes(message ? &message->message.metadata : nullptr, size);
}

size_t hf_message_block_count(const hf_message* message) {
  return message ? message->message.blocks.size() : 0;
}

uint32_t hf_message_deliveries(const hf_message* message) {
  return message ? message->message.deliveries : 0;
}

int hf_message_take_block(hf_message* message, size_t index, hf_block** block) {
  return MakeHandle(__func__, {message}, block, [&]() -> absl::StatusOr<hf_block> {
    std::vector<Block>& blocks = message->message.blocks;
    if (index >= blocks.size()) {
      return absl::InvalidArgumentError(
          absl::StrCat("the message has only ", blocks.size(), " blocks"));
    }
    if (!blocks[index]) return absl::FailedPreconditionError("that block has been taken already");
    std::string metadata =
        index == 0 ? headfirst::c::ArrayOfMessage(message->message.metadata) : "";
    return hf_block{std::move(blocks[index]), std::move(metadata)};
  });
}

int hf_message_ack(hf_message* message) {
  return Run(__func__, {message}, [&] {
    if (message->job) return message->job->Ack();
    return absl::FailedPreconditionError(
        "only a job is acknowledged, and this message was taken for good");
  });
}

void hf_message_free(hf_message* message) { delete message; }
