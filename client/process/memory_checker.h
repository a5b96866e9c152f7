// AddressSanitizer or valgrind's memcheck, whichever watches this process. Both are found at run
// time, so the library needs no build of its own for them.
#pragma once

#include <atomic>
#include <cstdint>

#include "core/support/range_set.h"

namespace headfirst::internal::memory_checker {

// Whether there is one, and $HEADFIRST_ANNOTATE is not 0. Without one, the rest do nothing.
bool Present();

// Whether it is valgrind, which at exit reads every byte that is not poisoned in search of leaks.
bool ScansForLeaks();
// Turns that off, and says why.
void StopLeakScan(const char* why);

// Makes an access to these addresses an error, or no error. A range begins at a multiple of 8.
void Poison(Range addresses);
void Unpoison(Range addresses);

// Reads a word that may be poisoned, and has no error reported.
uint64_t LoadUnchecked(const std::atomic<uint64_t>& word);

// Lets valgrind's reports say where the bytes were allocated and freed. The first unpoisons them,
// and the second may poison them. REQUIRES: no two live allocations overlap.
void NoteAllocation(Range addresses);
void NoteFree(uintptr_t address);

}  // namespace headfirst::internal::memory_checker
