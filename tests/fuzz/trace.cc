// Any bytes are either a sound trace or an error that names the file.
#include "client/cli/trace/trace.h"

#include "tests/fuzz/fuzz.h"

namespace headfirst::fuzz {

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  const std::string path = TheDirectory().PathOf("trace");
  testing::WriteFile(path, {data, data + size});
  const absl::StatusOr<Trace> trace = ReadTrace(path);
  if (!trace.ok()) {
    Check(trace.status().message().find(path) != std::string::npos, trace.status().ToString());
    return 0;
  }
  std::vector<bool> live(trace->blocks);
  for (const TraceOp op : trace->ops) {
    Check(live.at(op.block) == (op.size == 0),
          "a block is allocated twice, or freed when not live");
    live[op.block].flip();
  }
  return 0;
}

}  // namespace headfirst::fuzz
