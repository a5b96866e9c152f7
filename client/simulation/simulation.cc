// Simulation: the engine, with variables and streams as a rank's own state.
#include "headfirst/simulation.h"

#include <fstream>
#include <map>

#include "client/simulation/engine.h"
#include "client/simulation/manifest.h"
#include "core/support/clock.h"
#include "core/support/status_macros.h"
#include "core/support/text.h"

namespace headfirst {

using simulation::Array;
using simulation::ArrayInfo;

struct Simulation::Impl {
  // Its bytes are at `data`, or else wherever `follower` says.
  struct Variable {
    ArrayInfo info;
    std::byte* data = nullptr;
    Follower follower;
    uint64_t element_bytes = 0;

    std::span<std::byte> bytes() const {
      return follower ? follower(std::nullopt) : std::span(data, info.bytes);
    }
    ArrayInfo InfoWith(uint64_t bytes) const {
      return follower ? ArrayInfo{info.name, info.dtype, {bytes / element_bytes}, false, bytes}
                      : info;
    }
  };

  absl::Status Add(Variable variable) {
    const std::string name = variable.info.name;
    if (name.empty()) return absl::InvalidArgumentError("a protected variable needs a name");
    if (engine->has_resumed() && !variables.contains(name))
      return absl::FailedPreconditionError(
          Quoted(name) + " comes too late to be restored: protect it before resume");
    variables[name] = std::move(variable);
    return absl::OkStatus();
  }

  absl::Status Restore(const std::vector<Array>& arrays) {
    std::map<std::string, uint64_t> saved_bytes;
    std::vector<ArrayInfo> saved, live;
    for (const Array& array : arrays) {
      saved.push_back(array.info);
      saved_bytes[array.info.name] = array.bytes.size();
    }
    for (const auto& [name, variable] : variables)
      live.push_back(variable.InfoWith(saved_bytes[name]));
    HF_RETURN_IF_ERROR(CheckSameArrays(saved, live, "protect"));
    for (const Array& array : arrays) {
      const Variable& variable = variables.at(array.info.name);
      if (variable.follower) variable.follower(array.info.shape[0]);
      simulation::Prefault(variable.bytes());
      array.CopyTo(variable.bytes().data());
    }
    return absl::OkStatus();
  }

  absl::Status FlushFiles() {
    for (auto& [path, stream] : streams) {
      if (!stream.flush())
        return absl::DataLossError("a write to " + Printable(path) + " has failed: check its disk");
    }
    return absl::OkStatus();
  }

  simulation::Job job;
  Client client;
  std::unique_ptr<simulation::Engine> engine;
  std::map<std::string, Variable> variables;
  std::map<std::string, std::ofstream> streams;
};

absl::StatusOr<Simulation> Simulation::Open(const SimulationOptions& options) {
  return Join(std::nullopt, options);
}

absl::StatusOr<Simulation> Simulation::Join(const std::optional<hf_communicator>& communicator,
                                            const SimulationOptions& options) {
  HF_ASSIGN_OR_RETURN(simulation::Job job, simulation::Job::Join(communicator, /*command=*/""));
  HF_ASSIGN_OR_RETURN(const Client client, Client::Connect({.dir = job.directory}));
  HF_ASSIGN_OR_RETURN(auto engine, simulation::Engine::Open(job, client, {options.every}));
  return Simulation(std::unique_ptr<Impl>(new Impl{std::move(job), client, std::move(engine)}));
}

Simulation::Simulation(std::unique_ptr<Impl> impl) : impl_(std::move(impl)) {}
Simulation::Simulation(Simulation&&) noexcept = default;
Simulation& Simulation::operator=(Simulation&&) noexcept = default;
Simulation::~Simulation() = default;

int Simulation::rank() const { return impl_->engine->collectives().rank(); }
int Simulation::ranks() const { return impl_->engine->collectives().ranks(); }
const Client& Simulation::client() const { return impl_->client; }
Simulation::Range Simulation::Part(uint64_t count) const {
  return simulation::ShareOf(count, rank(), ranks());
}
bool Simulation::checkpoint_due() const { return impl_->engine->checkpoint_due(); }

absl::StatusOr<std::span<std::byte>> Simulation::Zeros(const std::string& name,
                                                       const ArrayLayout& layout) {
  HF_ASSIGN_OR_RETURN(const ArrayInfo info, simulation::InfoOf(name, layout));
  HF_ASSIGN_OR_RETURN(const Block* block, impl_->engine->Zeros(info, ArrayMetadata(info)));
  return std::span(block->data(), info.bytes);
}

absl::Status Simulation::Protect(const std::string& name, void* data, const ArrayLayout& layout) {
  HF_ASSIGN_OR_RETURN(ArrayInfo info, simulation::InfoOf(name, layout));
  if (data == nullptr && info.bytes != 0)
    return absl::InvalidArgumentError(Quoted(name) +
                                      " has no memory: allocate it before you protect it");
  return impl_->Add({std::move(info), static_cast<std::byte*>(data)});
}

absl::Status Simulation::Follow(const std::string& name, ElementType type, Follower follower) {
  return impl_->Add({{name, simulation::DtypeOf(type)}, nullptr, std::move(follower), type.bytes});
}

absl::StatusOr<std::string> Simulation::PrepareFile(const std::string& path) {
  return impl_->engine->files().Prepare(path, /*append=*/false);
}

absl::StatusOr<std::ostream*> Simulation::OpenFile(const std::string& path) {
  if (!impl_->streams.contains(path)) {
    HF_ASSIGN_OR_RETURN(const std::string prepared, PrepareFile(path));
    std::ofstream stream(prepared, std::ios::app | std::ios::binary);
    if (!stream) return absl::ErrnoToStatus(errno, "cannot open " + Printable(path));
    impl_->streams[path] = std::move(stream);
  }
  return &impl_->streams[path];
}

absl::StatusOr<uint64_t> Simulation::Resume(std::optional<uint64_t> steps) {
  HF_RETURN_IF_ERROR(impl_->FlushFiles());
  HF_ASSIGN_OR_RETURN(const auto saved, impl_->engine->BeginResume(steps));
  return impl_->engine->FinishResume(saved ? impl_->Restore(*saved) : absl::OkStatus());
}

absl::Status Simulation::EndStep() {
  if (!checkpoint_due()) [[likely]]
    return impl_->engine->EndStep();
  const absl::Time start = SteadyNow();
  HF_RETURN_IF_ERROR(impl_->FlushFiles());
  std::vector<Array> own;
  for (const auto& [name, variable] : impl_->variables) {
    const std::span bytes = variable.bytes();
    own.push_back({variable.InfoWith(bytes.size()), bytes});
  }
  return impl_->engine->EndStep(std::move(own), SteadyNow() - start);
}

absl::Status Simulation::Barrier() {
  return impl_->engine->collectives().Meet({simulation::Collectives::Call::kBarrier});
}

absl::Status Simulation::Reduce(Reduction reduction, void* values, ElementType type,
                                uint64_t count) {
  return impl_->engine->collectives().Reduce(reduction, values, type, count, 0);
}

absl::Status Simulation::Broadcast(void* values, ElementType type, uint64_t count, int root) {
  return impl_->engine->collectives().Broadcast(values, type, count, root);
}

}  // namespace headfirst
