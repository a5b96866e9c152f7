// Whatever a client writes into its lane, the daemon stays within it, and others keep their blocks.
#include "server/lane/lane.h"

#include <cstring>

#include "server/service/allocator_service.h"
#include "tests/fuzz/fuzz.h"

namespace headfirst::fuzz {
namespace {

using server::Lane;

// Each step is a byte that says how to write, a length, and that many bytes.
void Step(std::span<const uint8_t>& input, const std::vector<std::string>& methods,
          lane::Memory& memory) {
  const uint8_t how = input[0];
  const auto bytes = input.subspan(2, std::min<size_t>(input[1], input.size() - 2));
  input = input.subspan(2 + bytes.size());
  const lane::Position last = memory.written;
  if (how >= 224) {  // Anything, over the position and the first requests.
    std::memcpy(static_cast<void*>(&memory.written), bytes.data(), bytes.size());
    return;
  }
  // Any message, well framed, after the last or in a new round.
  const std::string& method = methods[how / 2 % methods.size()];
  const lane::RequestHeader header = {how % 5u, static_cast<uint32_t>(method.size()),
                                      static_cast<uint32_t>(bytes.size())};
  const size_t start = how % 2 == 0 ? 0 : lane::OffsetOf(last) % lane::kMaxRequestBytes;
  auto* out = reinterpret_cast<uint8_t*>(&memory.requests[start]);
  std::memcpy(out, &header, sizeof header);
  std::ranges::copy(bytes, std::ranges::copy(method, out + sizeof header).out);
  memory.written = lane::MakePosition(lane::RoundOf(last) + (how % 2 == 0),
                                      start + sizeof header + method.size() + bytes.size());
}

void Run(std::span<const uint8_t> input) {
  static const server::Access access = server::Access::Load(TheDirectory(), "").value();
  static server::Liveness liveness = server::Liveness::Open(TheDirectory()).value();
  const server::Options options = {.region_bytes = 8192, .fresh = true};
  const auto store = server::Store::Open(TheDirectory(), options).value();
  server::Allocator allocator(*store, liveness, options);
  server::AllocatorService service(allocator, access);
  const server::Routes routes = service.Methods();
  std::vector<std::string> methods;
  for (const auto& [name, route] : routes) methods.push_back(name);
  std::ranges::sort(methods);

  server::Owner& other = *store->owners().Add({1, "", "secret", "other"}).value();
  const Extent theirs = store->Allocate(other, 64, kGranule, 0).block.value();
  const uint64_t owner_id = store->owners().Add({2, "", "secret", "fuzzed"}).value()->id;
  const auto memory = std::make_unique<lane::Memory>();
  std::optional<Lane> lane(std::in_place, *memory, owner_id, routes, [] {});
  while (input.size() >= 2) {
    Step(input, methods, *memory);
    Lane::Outcome outcome = Lane::Outcome::kServed;
    while (outcome == Lane::Outcome::kServed) outcome = lane->Serve();
    if (outcome == Lane::Outcome::kIdle) continue;
    memory->written = 0;
    lane.emplace(*memory, owner_id, routes, [] {});
  }
  Check(store->heap().CheckInvariants());
  Check(store->holding(theirs.slot).owner == &other &&
            store->heap().At(theirs.slot).size == theirs.size,
        "a lane changed another owner's block");
}

}  // namespace

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  Run({data, size});
  return 0;
}

}  // namespace headfirst::fuzz
