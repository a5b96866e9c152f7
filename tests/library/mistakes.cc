// Mistakes for a memory checker to find, each on the line that a comment names, and a program that
// makes none. test_memory_checkers.py runs them.
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#include <cstring>
#include <map>

#include "headfirst/arena.h"

namespace {

using headfirst::Arena;
using headfirst::Block;
using headfirst::Client;

char* Bytes(const Block& block) { return reinterpret_cast<char*>(block.data()); }
char* New(Arena& arena, size_t size) { return static_cast<char*>(arena.Allocate(size).value()); }

void Require(bool condition) {
  if (!condition) std::abort();
}

void InChild(const std::function<void()>& body) {
  if (fork() == 0) {
    body();
    _exit(0);
  }
  int status = 0;
  wait(&status);
  if (status != 0) _exit(WIFEXITED(status) ? WEXITSTATUS(status) : 1);
}

void MakeBlockMistake(const Client& client, const std::string& name) {
  Block block = client.Allocate(name == "block-overrun" ? 96 : 99).value();
  char* bytes = Bytes(block);
  if (name == "block-overrun") {
    bytes[96] = 1;  // block-overrun
  } else if (name == "block-overrun-by-one") {
    bytes[99] = 1;  // block-overrun-by-one
  } else if (name == "block-underrun") {
    bytes[-1] = 1;  // block-underrun
  } else if (name == "block-overrun-in-child") {
    InChild([&] { bytes[99] = 1; });  // block-overrun-in-child
  } else if (name == "block-overrun-after-shrinking") {
    Require(block.Resize(10).ok());
    bytes[10] = 1;  // block-overrun-after-shrinking
  } else if (name == "block-use-after-free") {
    Require(block.Free().ok());
    bytes[0] = 1;  // block-use-after-free
  } else if (name == "block-use-after-batch") {
    Require(client.FreeMany({&block, 1}).ok());
    bytes[0] = 1;  // block-use-after-batch
  } else if (name == "block-use-after-close") {
    Require(block.Publish("grid").ok());
    bytes = Bytes(client.Open("grid", {.readonly = true}).value());
    Require(bytes[0] != 77);  // block-use-after-close
  }
}

void MakeArenaMistake(const Client& client, const std::string& name) {
  auto arena = std::make_unique<Arena>(client);
  std::vector<char*> objects(40);  // So many that they lie side by side.
  for (char*& object : objects) object = New(*arena, 32);
  char* object = objects[30];
  if (name == "arena-overrun") {
    object[32] = 1;  // arena-overrun
  } else if (name == "arena-overrun-of-large") {
    New(*arena, 100'001)[100'001] = 1;  // arena-overrun-of-large
  } else if (name == "arena-use-after-free") {
    Require(arena->Free(object).ok());
    New(*arena, 32);
    object[0] = 1;  // arena-use-after-free
  } else if (name == "arena-use-after-its-end") {
    arena.reset();
    object[0] = 1;  // arena-use-after-its-end
  }
}

void UseBlocks(const Client& client) {
  Block block = client.Allocate(13).value();
  std::memset(block.data(), 1, block.size());
  const Block neighbour = client.Allocate(13).value();
  for (const size_t size : {5000, 7, 900'000}) {
    Require(block.Resize(size).ok() && Bytes(block)[6] == 1);
    std::memset(block.data(), 1, size);
  }
  Require(block.Publish("grid").ok());
  const Block reader = client.Open("grid").value();
  Require(block.Free().ok() && Bytes(reader)[899'999] == 1);

  const headfirst::Queue queue = client.Queue("jobs").value();
  Require(queue.Put("", std::array{&reader}).ok() && Bytes(queue.Get()->blocks[0])[0] == 1);
  Require(client.Barrier("step", 1)->Wait().ok());
}

void UseArena(const Client& client) {
  Arena arena(client);
  std::pmr::map<int, std::pmr::string> texts(&arena);
  for (int i = 0; i < 3000; ++i) texts[i * 7 % 500].assign(i, 'x');
  InChild([&] { Require(texts.at(7).back() == 'x' && (*New(arena, 1) = 1)); });
  char* twice = New(arena, 8);
  Require(arena.Free(twice).ok() && absl::IsNotFound(arena.Free(twice)));
  texts.clear();
  arena.Trim();
  Require(arena.used_bytes() == 0 && arena.held_bytes() == 0);
  New(arena, 8);  // It goes with the arena, and is no leak.
}

// What this process has freed is another's now, before and after it asks for the region.
void FollowOffsets(const Client& client) {
  const Client other = Client::Connect().value();
  for (int round = 0; round < 2; ++round) {
    Require(client.GetStats().ok() && other.GetStats().ok());
    const uint64_t offset = client.Allocate(64)->offset();
    Require(client.GetStats().ok());
    const Block block = other.Allocate(64).value();
    Require(block.offset() == offset);
    std::memset(&client.region()[offset], 1, 64);
  }
}

// No poison stays behind for whatever is mapped there next.
void MapAgain() {
  const size_t page_bytes = getpagesize();
  void* page = nullptr;
  {
    const Block block = Client::Connect()->Allocate(3 * page_bytes).value();
    page = Bytes(block) + page_bytes - block.offset() % page_bytes;
  }
  const int flags = MAP_PRIVATE | MAP_ANONYMOUS;
  Require(mmap(page, page_bytes, PROT_READ | PROT_WRITE, flags, -1, 0) == page);
  std::memset(page, 1, page_bytes);
}

}  // namespace

int main(int argc, char** argv) {
  const std::string name = argc > 1 ? argv[1] : "";
  const Client client = Client::Connect().value();
  if (name.starts_with("block-")) {
    MakeBlockMistake(client, name);
  } else if (name.starts_with("arena-")) {
    MakeArenaMistake(client, name);
  } else {
    MapAgain();
    UseBlocks(client);
    UseArena(client);
    FollowOffsets(client);
    UseBlocks(client);
    InChild([] {});  // It exits with the region mapped, which valgrind then searches.
  }
}
