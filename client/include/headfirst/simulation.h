// A program in steps, which goes on from its last checkpoint when it is run again.
//
// A checkpoint is the state of all ranks at the end of one step. The ranks copy their state into a
// set of kept blocks that does not hold the newest checkpoint, and meet. Only then does one store
// of one word name that set as the newest. So whoever dies at any instant, that word names a whole
// checkpoint. On disk, one rename does the work of the store.
//
//   Simulation sim = Simulation::Open().value();
//   std::vector<double> u = InitialValues();  // Without a guard: Resume overwrites it.
//   if (!sim.Protect("u", u).ok()) return 1;
//   for (uint64_t step = sim.Resume(steps).value(); step < steps; ++step) {
//     Advance(u);
//     if (!sim.EndStep().ok()) return 1;
//   }
//
// A call that is marked as collective must be made by all ranks, in the same order. Ranks that
// disagree on the call, the type or the shape all get INVALID_ARGUMENT. If a rank has died or left,
// the others get ABORTED, with PeerDied. A Simulation is for one thread at a time, and is of no use
// in a forked child. docs/simulation.md is the guide.
#pragma once

#include <complex>
#include <concepts>
#include <cstdint>
#include <functional>
#include <memory>
#include <optional>
#include <ostream>
#include <ranges>
#include <span>
#include <string>
#include <type_traits>
#include <vector>

#include <absl/status/statusor.h>

#include "headfirst/client.h"
#include "headfirst/communicator.h"

namespace headfirst {

// As NumPy has it. `kind` is 'b', 'i', 'u', 'f' or 'c', or 'V' for bytes of any other type.
struct ElementType {
  char kind = 'V';
  uint64_t bytes = 1;

  template <typename T>
  static constexpr ElementType Of() {
    static_assert(std::is_trivially_copyable_v<T> && !std::is_pointer_v<T>,
                  "only plain data, without pointers, means the same in another process");
    if (std::is_same_v<T, bool>) return {'b', 1};
    if (std::is_integral_v<T>) return {std::is_signed_v<T> ? 'i' : 'u', sizeof(T)};
    if (std::is_floating_point_v<T>) return {'f', sizeof(T)};
    if (std::is_same_v<T, std::complex<float>> || std::is_same_v<T, std::complex<double>>)
      return {'c', sizeof(T)};
    return {'V', sizeof(T)};
  }
};

// Of a contiguous array. A scalar has an empty shape.
struct ArrayLayout {
  ElementType type;
  std::vector<uint64_t> shape;
  bool fortran_order = false;
};

enum class Reduction { kSum, kMin, kMax };

struct SimulationOptions {
  // Takes a checkpoint after every so many steps. 0 takes them as often as costs 2% of the time.
  uint64_t every = 0;
};

class Simulation {
 public:
  // Collective. Outside `headfirst run` this is rank 0 of 1, with a private daemon.
  static absl::StatusOr<Simulation> Open(const SimulationOptions& options = {});
  // Collective, on the ranks of an MPI communicator: see headfirst/mpi.h. The collectives are then
  // MPI's, with its guarantees. Each host gets a daemon, and Zeros needs all ranks on one host.
  template <std::same_as<hf_communicator> Communicator>  // So that Open({5}) has one meaning.
  static absl::StatusOr<Simulation> Open(const Communicator& communicator,
                                         const SimulationOptions& options = {}) {
    return Join(communicator, options);
  }
  Simulation(Simulation&&) noexcept;
  Simulation& operator=(Simulation&&) noexcept;
  // Outside `headfirst run`, it waits until the newest checkpoint is on disk. So does exit().
  ~Simulation();

  int rank() const;
  int ranks() const;
  const Client& client() const;

  // This rank's share of [0, count). The shares differ in length by at most one.
  struct Range {
    uint64_t begin = 0;
    uint64_t end = 0;
  };
  Range Part(uint64_t count) const;

  // Collective, before Resume. One array for all the ranks, which is part of the state. It is zeros
  // at the start of each attempt, is published under its name, and lasts as long as this object.
  template <typename T>
  absl::StatusOr<std::span<T>> Zeros(const std::string& name, const std::vector<uint64_t>& shape) {
    const auto bytes = Zeros(name, {ElementType::Of<T>(), shape});
    if (!bytes.ok()) return bytes.status();
    return std::span(reinterpret_cast<T*>(bytes->data()), bytes->size() / sizeof(T));
  }
  absl::StatusOr<std::span<std::byte>> Zeros(const std::string& name, const ArrayLayout& layout);

  // Makes a variable part of this rank's state: plain data, or an array or a span of it. Its
  // address is kept. Protecting a name again replaces it, which is for memory that has moved. A new
  // name must come before Resume.
  template <typename T>
  absl::Status Protect(const std::string& name, T&& variable) {
    static_assert(std::is_lvalue_reference_v<T> || std::ranges::borrowed_range<T>,
                  "a temporary cannot be restored");
    static_assert(!std::ranges::range<T> || std::is_trivially_copyable_v<std::remove_cvref_t<T>>,
                  "of the containers, only a vector or a string is followed: protect a span");
    const std::span values = AsSpan(variable);
    ArrayLayout layout = {ElementType::Of<typename decltype(values)::element_type>()};
    if (std::ranges::contiguous_range<T>) layout.shape = {values.size()};
    return Protect(name, values.data(), layout);
  }
  // A vector or a string is followed wherever its elements move, and is resized on restoring.
  template <typename T, typename Allocator>
  absl::Status Protect(const std::string& name, std::vector<T, Allocator>& vector) {
    return FollowContainer(name, vector);
  }
  absl::Status Protect(const std::string& name, std::string& text) {
    return FollowContainer(name, text);
  }
  absl::Status Protect(const std::string& name, void* data, const ArrayLayout& layout);

  // An output file that only grows. It is flushed with each checkpoint, and cut back to that length
  // on restoring. What is written to it before Resume appears once. The stream lasts as long as
  // this object.
  absl::StatusOr<std::ostream*> OpenFile(const std::string& path);
  // The same for another library's streams: gives a path to open at once, for appending. The caller
  // flushes that stream before Resume, and before EndStep if a checkpoint is due.
  absl::StatusOr<std::string> PrepareFile(const std::string& path);

  // Collective, once. Restores the state from the newest checkpoint, if there is one, and gives the
  // number of finished steps. If the number of `steps` is known, the last is always saved.
  // FAILED_PRECONDITION refuses a checkpoint that does not suit this program, and changes no file.
  absl::StatusOr<uint64_t> Resume(std::optional<uint64_t> steps = std::nullopt);
  // Whether the next EndStep will take a checkpoint. If so, the program must first copy a GPU's
  // data back, and let its threads and messages finish.
  bool checkpoint_due() const;
  // Collective. The ranks meet, and take a checkpoint if one is due.
  absl::Status EndStep();

  // All of these are collective. They take a number or a contiguous range of numbers, and replace
  // it with the result. All ranks get the same bits, combined in the order of ranks.
  absl::Status Barrier();
  absl::Status Sum(auto&& values) { return Reduce(Reduction::kSum, AsSpan(values)); }
  absl::Status Min(auto&& values) { return Reduce(Reduction::kMin, AsSpan(values)); }
  absl::Status Max(auto&& values) { return Reduce(Reduction::kMax, AsSpan(values)); }
  absl::Status Broadcast(auto&& values, int root = 0) {
    const std::span all = AsSpan(values);
    return Broadcast(all.data(), ElementType::Of<typename decltype(all)::element_type>(),
                     all.size(), root);
  }
  absl::Status Reduce(Reduction reduction, void* values, ElementType type, uint64_t count);
  absl::Status Broadcast(void* values, ElementType type, uint64_t count, int root);

 private:
  struct Impl;
  // Gives a container's bytes, after resizing it if there is a count.
  using Follower = std::function<std::span<std::byte>(std::optional<uint64_t> count)>;

  static absl::StatusOr<Simulation> Join(const std::optional<hf_communicator>& communicator,
                                         const SimulationOptions& options);
  explicit Simulation(std::unique_ptr<Impl> impl);

  template <typename T>
  static auto AsSpan(T& values) {
    if constexpr (std::ranges::contiguous_range<T>) {
      return std::span(std::ranges::data(values), std::ranges::size(values));
    } else {
      return std::span(&values, 1);
    }
  }
  template <typename T>
  absl::Status Reduce(Reduction reduction, std::span<T> values) {
    return Reduce(reduction, values.data(), ElementType::Of<T>(), values.size());
  }
  template <typename Container>
  absl::Status FollowContainer(const std::string& name, Container& container) {
    return Follow(name, ElementType::Of<typename Container::value_type>(),
                  [&container](std::optional<uint64_t> count) {
                    if (count) container.resize(*count);
                    return std::as_writable_bytes(AsSpan(container));
                  });
  }
  absl::Status Follow(const std::string& name, ElementType type, Follower follower);

  std::unique_ptr<Impl> impl_;
};

}  // namespace headfirst
