#include "client/process/memory_checker.h"

// A project that fetches the library need not have valgrind.
#if __has_include(<valgrind/memcheck.h>)
#include <valgrind/memcheck.h>
#else
#define VALGRIND_GET_VBITS(address, bits, size) ((void)(address), (void)(bits), 0)
#define VALGRIND_DISABLE_ERROR_REPORTING
#define VALGRIND_ENABLE_ERROR_REPORTING
#define VALGRIND_MAKE_MEM_NOACCESS(address, size)
#define VALGRIND_MAKE_MEM_DEFINED(address, size)
#define VALGRIND_MALLOCLIKE_BLOCK(address, size, red_zone, is_zeroed)
#define VALGRIND_FREELIKE_BLOCK(address, red_zone) (void)(address)
#endif

#include <cstddef>
#include <cstdlib>

#include <absl/strings/numbers.h>

// Null unless the program has AddressSanitizer's runtime.
extern "C" {
[[gnu::weak]] void __asan_poison_memory_region(const volatile void* address, size_t size);
[[gnu::weak]] void __asan_unpoison_memory_region(const volatile void* address, size_t size);
}

namespace headfirst::internal::memory_checker {
namespace {

// valgrind's other tools, which measure, do not answer this request.
bool UnderMemcheck() {
  const char byte = 0;
  char validity = 0;
  return VALGRIND_GET_VBITS(&byte, &validity, 1) != 0;
}

void* Start(Range addresses) { return reinterpret_cast<void*>(addresses.begin); }

}  // namespace

bool Present() {
  if (__asan_poison_memory_region == nullptr && !UnderMemcheck()) return false;
  const char* text = std::getenv("HEADFIRST_ANNOTATE");
  bool wanted = true;
  return text == nullptr || !absl::SimpleAtob(text, &wanted) || wanted;
}

bool ScansForLeaks() { return UnderMemcheck(); }

void StopLeakScan([[maybe_unused]] const char* why) {
#ifdef VALGRIND_CLO_CHANGE
  VALGRIND_PRINTF("headfirst: leak checking is off, because %s\n", why);
  VALGRIND_CLO_CHANGE("--leak-check=no");
#endif
}

void Poison(Range addresses) {
  if (__asan_poison_memory_region != nullptr) {
    __asan_poison_memory_region(Start(addresses), addresses.size());
  }
  VALGRIND_MAKE_MEM_NOACCESS(Start(addresses), addresses.size());
}

// The bytes count as defined, since another process may have written them.
void Unpoison(Range addresses) {
  if (__asan_unpoison_memory_region != nullptr) {
    __asan_unpoison_memory_region(Start(addresses), addresses.size());
  }
  VALGRIND_MAKE_MEM_DEFINED(Start(addresses), addresses.size());
}

[[gnu::no_sanitize_address]] uint64_t LoadUnchecked(const std::atomic<uint64_t>& word) {
  VALGRIND_DISABLE_ERROR_REPORTING;
  const uint64_t value =
      __atomic_load_n(reinterpret_cast<const uint64_t*>(&word), __ATOMIC_SEQ_CST);
  VALGRIND_ENABLE_ERROR_REPORTING;
  return value;
}

void NoteAllocation(Range addresses) {
  VALGRIND_MALLOCLIKE_BLOCK(Start(addresses), addresses.size(), /*rzB=*/0, /*is_zeroed=*/1);
  Unpoison(addresses);
}

void NoteFree(uintptr_t address) { VALGRIND_FREELIKE_BLOCK(address, /*rzB=*/0); }

}  // namespace headfirst::internal::memory_checker
