// The allocators that need no daemon.
#include <dlfcn.h>

#include <cstdlib>
#include <memory>

#include <boost/interprocess/managed_shared_memory.hpp>

#include "headfirst/heap.h"
#include "tests/bench/contenders.h"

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

struct MimallocHeap {
  explicit MimallocHeap(void* library) {
    Allocate = reinterpret_cast<decltype(Allocate)>(dlsym(library, "mi_malloc"));
    Free = reinterpret_cast<decltype(Free)>(dlsym(library, "mi_free"));
  }

  void* (*Allocate)(size_t);
  void (*Free)(void*);
};

// Linking it would replace glibc's malloc for everyone.
void* LoadMimalloc(const char* path) { return dlopen(path, RTLD_NOW | RTLD_LOCAL | RTLD_DEEPBIND); }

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

Contender BoostInTwoProcesses(const Job& job, uint64_t region_bytes) {
  BoostHeap heap(region_bytes);
  return InProcesses("boost-2p", 2, [&](const auto& start) { return Time(job, heap, start); });
}

Contender Mimalloc(const Job& job) {
  void* library = LoadMimalloc("libmimalloc.so.2");
  if (library == nullptr) throw std::runtime_error(dlerror());
  return Enter<MimallocHeap>("mimalloc", job, library);
}

std::optional<Contender> NewestMimalloc(const Job& job) {
  void* library = LoadMimalloc(HEADFIRST_BIN_DIR "/../tools/conda/mimalloc/lib/libmimalloc.so");
  if (library == nullptr) return std::nullopt;
  return Enter<MimallocHeap>("mimalloc-newest", job, library);
}

Contender Glibc(const Job& job) { return Enter<GlibcHeap>("glibc", job); }

}  // namespace headfirst::bench
