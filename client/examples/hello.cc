// Takes a block, writes into it and reads it back. Holds it until standard input closes.
#include <algorithm>
#include <iostream>
#include <numeric>

#include <headfirst/client.h>
#include <headfirst/size.h>

int main(int argc, char** argv) {
  const uint64_t bytes = headfirst::ParseSize(argc > 1 ? argv[1] : "1MiB").value_or(0);
  absl::StatusOr<headfirst::Client> client = headfirst::Client::Connect();
  const absl::StatusOr<headfirst::Block> block =
      client.ok() ? client->Allocate(bytes) : client.status();
  if (!block.ok()) {
    std::cerr << block.status().message() << "\n";
    return 1;
  }
  const std::span<uint64_t> numbers = block->as<uint64_t>();
  std::iota(numbers.begin(), numbers.end(), 1);
  std::cout << "wrote " << numbers.size() << " numbers at offset " << block->offset() << std::endl;

  std::cin.ignore(std::numeric_limits<std::streamsize>::max());
  const uint64_t sum = std::accumulate(numbers.begin(), numbers.end(), uint64_t{0});
  const bool intact = sum == numbers.size() * (numbers.size() + 1) / 2;
  std::cout << "read them back: " << (intact ? "intact" : "CHANGED") << std::endl;
  return intact ? 0 : 1;
}
