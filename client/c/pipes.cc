// Pipes.
#include <algorithm>

#include <absl/strings/str_cat.h>

#include "client/c/handles.h"

using headfirst::c::MakeHandle;
using headfirst::c::Run;
using headfirst::c::Seconds;

struct hf_pipe {
  headfirst::Pipe end;
};

namespace {

// Other calls give these statuses for other reasons.
int CodeOfPipe(absl::StatusCode code) {
  switch (code) {
    case absl::StatusCode::kOutOfRange:
      return HF_ERR_END_OF_PIPE;
    case absl::StatusCode::kAborted:
      return HF_ERR_BROKEN_PIPE;
    case absl::StatusCode::kDataLoss:
      return HF_ERR_DAMAGED;
    default:
      return headfirst::c::CodeOf(code);
  }
}

int RunOnPipe(const char* function, std::initializer_list<const void*> required,
              absl::FunctionRef<absl::Status()> call) {
  return Run(function, required, call, CodeOfPipe);
}

absl::Status CheckBuffer(const void* buffer, size_t size) {
  if (buffer != nullptr || size == 0) return absl::OkStatus();
  return absl::InvalidArgumentError("the buffer is NULL, so its size must be 0");
}

}  // namespace

int hf_pipe_open(hf_client* client, const char* name, size_t size, hf_pipe** pipe) {
  return MakeHandle(__func__, {client, name}, pipe,
                    [&] { return client->client.Pipe(name, size); });
}

int hf_pipe_pair(hf_client* client, size_t size, hf_pipe** ours, hf_pipe** theirs) {
  if (ours != nullptr) *ours = nullptr;
  if (theirs != nullptr) *theirs = nullptr;
  return Run(__func__, {client, ours, theirs}, [&] {
    HF_ASSIGN_OR_RETURN(const auto ends, client->client.PipePair(size));
    auto first = std::make_unique<hf_pipe>(hf_pipe{ends.first});
    *theirs = new hf_pipe{ends.second};
    *ours = first.release();
    return absl::OkStatus();
  });
}

int hf_pipe_send(hf_pipe* pipe, const void* data, size_t size, double timeout) {
  return RunOnPipe(__func__, {pipe}, [&] {
    HF_RETURN_IF_ERROR(CheckBuffer(data, size));
    return pipe->end.Send({static_cast<const char*>(data), size}, Seconds(timeout));
  });
}

int hf_pipe_receive(hf_pipe* pipe, void* buffer, size_t size, double timeout, size_t* length) {
  if (length != nullptr) *length = 0;
  return RunOnPipe(__func__, {pipe}, [&] {
    HF_RETURN_IF_ERROR(CheckBuffer(buffer, size));
    if (length == nullptr) {
      HF_ASSIGN_OR_RETURN(const size_t next, pipe->end.Peek(Seconds(timeout)));
      if (next != size) {
        return absl::InvalidArgumentError(
            absl::StrCat("the message has ", next, " bytes and not ", size,
                         ": it stays in the pipe, so receive it into an array of its size"));
      }
    }
    const absl::StatusOr<size_t> received =
        pipe->end.ReceiveInto({static_cast<std::byte*>(buffer), size}, Seconds(timeout));
    if (received.ok() && length != nullptr) *length = *received;
    return received.status();
  });
}

int hf_pipe_peek(hf_pipe* pipe, double timeout, size_t* length) {
  if (length != nullptr) *length = 0;
  return RunOnPipe(__func__, {pipe, length}, [&] {
    HF_ASSIGN_OR_RETURN(*length, pipe->end.Peek(Seconds(timeout)));
    return absl::OkStatus();
  });
}

int hf_pipe_poll(hf_pipe* pipe, double timeout, int* ready) {
  if (ready != nullptr) *ready = 0;
  return RunOnPipe(__func__, {pipe, ready}, [&] {
    HF_ASSIGN_OR_RETURN(*ready, pipe->end.Poll(Seconds(timeout)));
    return absl::OkStatus();
  });
}

int hf_pipe_wait(hf_pipe* const* pipes, size_t count, double timeout, int* ready) {
  if (ready != nullptr) std::fill_n(ready, count, 0);
  return RunOnPipe(__func__, {pipes, ready}, [&] {
    std::vector<headfirst::Pipe> ends(count);
    for (size_t i = 0; i < count; ++i) {
      if (pipes[i] == nullptr)
        return absl::InvalidArgumentError(absl::StrCat("pipe ", i, " is NULL: leave it out"));
      ends[i] = pipes[i]->end;
    }
    HF_ASSIGN_OR_RETURN(const auto places, headfirst::Pipe::Wait(ends, Seconds(timeout)));
    for (const size_t place : places) ready[place] = 1;
    return absl::OkStatus();
  });
}

void hf_pipe_close(hf_pipe* pipe) { delete pipe; }
