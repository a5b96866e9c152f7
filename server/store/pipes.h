// What the daemon writes into the block of a pipe as owners come and go.
#pragma once

#include "core/support/pipe_state.h"
#include "server/store/parties.h"

namespace headfirst::server {

// Its cost does not depend on the size of the rings.
void InitializePipe(const pipe::State& state);

// It does no harm if a restart repeats it.
void LeavePipe(const pipe::State& state, const Owner& owner, Departure why);

// Takes the second end back from an owner that has both, and never got the reply for the second.
void UndoSecondEnd(const pipe::State& state, const Owner& owner);

// Whether something has been sent to an end that the next owner to name the pipe will get.
bool WaitsForSecondOwner(const pipe::State& state);

}  // namespace headfirst::server
