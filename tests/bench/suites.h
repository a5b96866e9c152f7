// What `bench` can measure beside its ratios. Each prints its own lines.
#pragma once

namespace headfirst::bench {

// The paper's Tables 8 and 9, and its open question.
void RepeatThePaper();

// The daemon's memory, restart, reclaiming and idling, at scale.
void MeasureScale();
// Barriers, locks and queues beside their peers.
void CompareWaysOfWorkingTogether(int rounds);
// Pipes beside Open MPI.
void ComparePipesWithMpi(int rounds);

// A warm block with --size auto, beside one in a fixed region.
void CompareSparseWithFixed(int rounds);
// That, and how 4 GiB come and go.
void MeasureSparse();

}  // namespace headfirst::bench
