#include "tests/bench/heaps.h"

#include <cstdlib>
#include <memory>

#include <boost/interprocess/managed_shared_memory.hpp>

#include "headfirst/heap.h"

namespace headfirst::bench {
namespace {

namespace ipc = boost::interprocess;

struct CoreHeap {
  Heap heap;

  uint64_t Allocate(uint64_t size) { return heap.Allocate(size).value_or(Extent()).offset; }
  void Free(uint64_t offset) { heap.Free(offset); }
};

struct BoostHeap {
  explicit BoostHeap(uint64_t bytes) {
    const std::string name = "headfirst-bench-" + std::to_string(getpid());
    segment = ipc::managed_shared_memory(ipc::create_only, name.c_str(), bytes);
    ipc::shared_memory_object::remove(name.c_str());
  }

  void* Allocate(uint64_t size) { return segment.allocate(size, std::nothrow); }
  void Free(void* address) { segment.deallocate(address); }

  ipc::managed_shared_memory segment;
};

struct GlibcHeap {
  void* Allocate(uint64_t size) { return std::malloc(size); }
  void Free(void* address) { std::free(address); }
};

template <typename Allocator, typename... Arguments>
Contender Enter(const std::string& name, const Job& job, Arguments&&... arguments) {
  auto allocator = std::shared_ptr<Allocator>(new Allocator{std::forward<Arguments>(arguments)...});
  return {name, [&job, allocator] { return Time(job, *allocator); }};
}

}  // namespace

Contender Core(const std::string& name, const Job& job, uint64_t region_bytes) {
  return Enter<CoreHeap>(name, job, Heap::Create({region_bytes}).value());
}

Contender Boost(const std::string& name, const Job& job, uint64_t region_bytes) {
  return Enter<BoostHeap>(name, job, region_bytes);
}

Contender Glibc(const Job& job) { return Enter<GlibcHeap>("glibc", job); }

}  // namespace headfirst::bench
