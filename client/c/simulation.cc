// Simulations.
#include <cstring>

#include "client/c/arrays.h"
#include "core/support/text.h"

using headfirst::Reduction;
using headfirst::c::ArrayLayoutOf;
using headfirst::c::ElementTypeOf;
using headfirst::c::Run;

struct hf_simulation {
  headfirst::Simulation simulation;
  hf_client client = {simulation.client()};
  std::string prepared;
  bool has_streams = false;
};

namespace {

// The program may have closed any of its streams, so they cannot be flushed one by one.
absl::Status FlushStreams(const hf_simulation& simulation) {
  if (!simulation.has_streams || std::fflush(nullptr) == 0) return absl::OkStatus();
  return absl::ErrnoToStatus(errno, "cannot flush the output files");
}

int Reduce(const char* function, hf_simulation* simulation, Reduction reduction, void* values,
           int dtype, size_t count) {
  return Run(function, {simulation, count == 0 ? simulation : values}, [&] {
    HF_ASSIGN_OR_RETURN(const headfirst::ElementType type, ElementTypeOf(dtype));
    return simulation->simulation.Reduce(reduction, values, type, count);
  });
}

}  // namespace

int hf_simulation_open(uint64_t every, hf_simulation** simulation) {
  return headfirst::c::MakeHandle(__func__, {}, simulation,
                                  [&] { return headfirst::Simulation::Open({every}); });
}

int hf_simulation_open_on(hf_communicator communicator, uint64_t every,
                          hf_simulation** simulation) {
  return headfirst::c::MakeHandle(
      __func__, {}, simulation, [&] { return headfirst::Simulation::Open(communicator, {every}); });
}

void hf_simulation_close(hf_simulation* simulation) { delete simulation; }

int hf_simulation_rank(const hf_simulation* simulation) {
  return simulation ? simulation->simulation.rank() : 0;
}

int hf_simulation_ranks(const hf_simulation* simulation) {
  return simulation ? simulation->simulation.ranks() : 0;
}

void hf_simulation_part(const hf_simulation* simulation, int64_t count, int64_t* begin,
                        int64_t* end) {
  const auto part =
      simulation && count > 0 ? simulation->simulation.Part(count) : headfirst::Simulation::Range();
  if (begin != nullptr) *begin = static_cast<int64_t>(part.begin);
  if (end != nullptr) *end = static_cast<int64_t>(part.end);
}

hf_client* hf_simulation_client(hf_simulation* simulation) {
  return simulation ? &simulation->client : nullptr;
}

int hf_simulation_checkpoint_due(const hf_simulation* simulation) {
  return simulation && simulation->simulation.checkpoint_due() ? 1 : 0;
}

int hf_simulation_zeros(hf_simulation* simulation, const char* name, int dtype, int ndim,
                        const int64_t* shape, int order, void* data) {
  void* address = nullptr;
  const int code = Run(__func__, {simulation, name, data}, [&] {
    HF_ASSIGN_OR_RETURN(const headfirst::ArrayLayout layout,
                        ArrayLayoutOf(dtype, ndim, shape, order));
    HF_ASSIGN_OR_RETURN(const std::span bytes, simulation->simulation.Zeros(name, layout));
    address = bytes.data();
    return absl::OkStatus();
  });
  if (data != nullptr) std::memcpy(data, &address, sizeof address);
  return code;
}

int hf_simulation_protect(hf_simulation* simulation, const char* name, void* data, size_t size) {
  return Run(__func__, {simulation, name}, [&] {
    return simulation->simulation.Protect(name, data, {{'u', 1}, {size}});
  });
}

int hf_simulation_protect_array(hf_simulation* simulation, const char* name, void* data, int dtype,
                                int ndim, const int64_t* shape, int order) {
  return Run(__func__, {simulation, name}, [&] {
    HF_ASSIGN_OR_RETURN(const headfirst::ArrayLayout layout,
                        ArrayLayoutOf(dtype, ndim, shape, order));
    return simulation->simulation.Protect(name, data, layout);
  });
}

int hf_simulation_open_file(hf_simulation* simulation, const char* path, FILE** file) {
  if (file != nullptr) *file = nullptr;
  return Run(__func__, {simulation, path, file}, [&] {
    HF_ASSIGN_OR_RETURN(const std::string prepared, simulation->simulation.PrepareFile(path));
    simulation->has_streams = true;
    *file = std::fopen(prepared.c_str(), "ae");
    return *file != nullptr
               ? absl::OkStatus()
               : absl::ErrnoToStatus(errno, "cannot open " + headfirst::Printable(path));
  });
}

int hf_simulation_prepare_file(hf_simulation* simulation, const char* path, const char** prepared) {
  if (prepared != nullptr) *prepared = nullptr;
  return Run(__func__, {simulation, path, prepared}, [&] {
    HF_ASSIGN_OR_RETURN(simulation->prepared, simulation->simulation.PrepareFile(path));
    *prepared = simulation->prepared.c_str();
    return absl::OkStatus();
  });
}

int hf_simulation_resume(hf_simulation* simulation, int64_t steps, int64_t* step) {
  return Run(__func__, {simulation, step}, [&] {
    HF_RETURN_IF_ERROR(FlushStreams(*simulation));
    HF_ASSIGN_OR_RETURN(*step, simulation->simulation.Resume(
                                   steps < 0 ? std::nullopt : std::optional<uint64_t>(steps)));
    return absl::OkStatus();
  });
}

int hf_simulation_end_step(hf_simulation* simulation) {
  return Run(__func__, {simulation}, [&] {
    if (simulation->simulation.checkpoint_due()) HF_RETURN_IF_ERROR(FlushStreams(*simulation));
    return simulation->simulation.EndStep();
  });
}

int hf_simulation_barrier(hf_simulation* simulation) {
  return Run(__func__, {simulation}, [&] { return simulation->simulation.Barrier(); });
}

int hf_simulation_sum(hf_simulation* simulation, void* values, int dtype, size_t count) {
  return Reduce(__func__, simulation, Reduction::kSum, values, dtype, count);
}

int hf_simulation_min(hf_simulation* simulation, void* values, int dtype, size_t count) {
  return Reduce(__func__, simulation, Reduction::kMin, values, dtype, count);
}

int hf_simulation_max(hf_simulation* simulation, void* values, int dtype, size_t count) {
  return Reduce(__func__, simulation, Reduction::kMax, values, dtype, count);
}

int hf_simulation_broadcast(hf_simulation* simulation, void* values, int dtype, size_t count,
                            int root) {
  return Run(__func__, {simulation, count == 0 ? simulation : values}, [&] {
    HF_ASSIGN_OR_RETURN(const headfirst::ElementType type, ElementTypeOf(dtype));
    return simulation->simulation.Broadcast(values, type, count, root);
  });
}
