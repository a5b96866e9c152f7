#include "tests/fault/worker.h"

#include <fcntl.h>
#include <unistd.h>

#include <algorithm>
#include <map>
#include <random>

#include <absl/strings/str_cat.h>

#include "tests/support/process.h"

namespace headfirst::fault {
namespace {

using absl::StrCat;

uint64_t Pattern(const Block& block) { return block.id() * 0x9E3779B97F4A7C15; }

std::span<uint64_t> Words(const Block& block) {
  return {reinterpret_cast<uint64_t*>(block.data()), block.size() / sizeof(uint64_t)};
}

void Require(const absl::Status& status) { fault::Require(status.ok(), status.ToString()); }
using fault::Require;

class Worker {
 public:
  Worker(const std::string& dir, uint64_t seed)
      : dir_(dir),
        witness_(Witness::Of(dir)),
        random_(seed),
        impatience_(random_(), witness_.given_up),
        client_(Client::Connect({.dir = dir,
                                 .wait_for_daemon = absl::Seconds(30),
                                 .interrupted = [this] { return impatience_.Interrupted(); },
                                 .inherit = true})
                    .value()) {}

  void Run() {
    while (!witness_.finishing) {
      Step();
      ++witness_.steps;
      if (impatience_.leaving()) return;  // With no further call, which might mend something.
    }
    Audit();
  }

 private:
  void Misbehave() {
    const uint64_t choice = random_() % 8;
    if (choice == 0) {
      execl("/proc/self/exe", "fault", "work", dir_.c_str(), StrCat(random_()).c_str(), nullptr);
    }
    // A sanitizer's allocator is not safe to fork while another thread uses it.
    if (choice < 4 || testing::kSanitized) return testing::CloseFrom(3);
    if (fork() != 0) return;
    try {  // Meanwhile the parent frees these, or is killed.
      if (choice == 4) testing::CloseFrom(3);
      usleep(static_cast<useconds_t>(random_() % 5000));
      for (const auto& [id, block] : own_) CheckBytes(block);
      own_.clear();
      for (const Block& block : open_) CheckBytes(block);
    } catch (const std::exception&) {
      witness_.a_child_saw_damage = true;
    }
    if (choice == 5) execlp("true", "true", nullptr);
    _exit(0);
  }

  void Step() {
    if (random_() % 100 == 0) return Misbehave();
    const uint64_t choice = random_() % 32;
    if (choice > 25) return piping_.Step(client_, impatience_, random_());
    if (choice == 25) return UseLock();
    if (choice == 24) return random_() % 4 == 0 ? AwaitName() : PublishAwaitedName();
    if (choice >= 20) return UseQueue();
    if (own_.size() < 8 || (choice < 7 && own_.size() < 40)) return Allocate(choice);
    if (choice == 7) return Audit();
    if (choice < 11) return UseAnothers();
    Block block =
        std::move(own_.extract(std::next(own_.begin(), random_() % own_.size())).mapped());
    CheckBytes(block);
    if (choice < 14) return Require(block.Free());
    if (choice < 16) return;
    if (choice == 16) return Transfer(std::move(block));
    Publish(std::move(block), /*keep=*/choice == 17);
  }

  // The queue is by turns mostly full and mostly empty, so that both puts and gets must wait.
  void UseQueue() {
    const auto attempt = [this](auto call) { return impatience_.Call(call); };
    const bool filling = witness_.steps / 2000 % 2 == 0;
    if (filling == (random_() % 3 != 0)) {
      return witness_.history.Put(client_, queue_, last_put_, attempt);
    }
    witness_.history.Get(queue_, attempt, random_(), witness_.clients_may_be_killed);
  }

  void UseLock() {
    absl::Status status =
        impatience_.Call([&](absl::Duration timeout) { return lock_.Acquire(timeout); });
    const bool holder_died = PeerDied(status).has_value();
    if (holder_died) {
      Require(witness_.a_client_was_killed, "nobody was killed, yet " + status.ToString());
      status = impatience_.Call([&](absl::Duration timeout) { return lock_.Recover(timeout); });
    }
    if (GaveUp(status)) {
      return Require(absl::IsFailedPrecondition(lock_.Release()), "a failed wait took the lock");
    }
    Require(witness_.lock_holder.exchange(self_) == 0 || holder_died, "the lock has two holders");
    usleep(static_cast<useconds_t>(random_() % 300));
    Require(witness_.lock_holder.exchange(0) == self_, "the lock was taken from its holder");
    Require(lock_.Release());
  }

  // The next audit finds the reference, if a wait that was given up has left one.
  void AwaitName() {
    absl::StatusOr<Block> block;
    const absl::Status status = impatience_.Call([&](absl::Duration timeout) {
      return (block = client_.Open("awaited", {.wait = timeout})).status();
    });
    const bool no_daemon = absl::IsUnavailable(status);
    if (!absl::IsNotFound(status) && !no_daemon && !GaveUp(status)) CheckBytes(*block);
  }

  void PublishAwaitedName() {
    Block block = client_.Allocate(64).value();
    FillBytes(block);
    const absl::Status status = block.Publish("awaited");
    if (!absl::IsAlreadyExists(status)) Require(status);
  }

  void Allocate(uint64_t way) {
    const uint64_t size = 1 + random_() % 2000;
    if (way == 0) {
      for (auto many = client_.AllocateMany(std::vector(5, size)).value(); Block & block : many) {
        Gain(std::move(block));
      }
      return;
    }
    const AllocateOptions options = {way == 1 ? 64u : 8u, absl::Seconds(way == 2 ? 30 : 0)};
    Block block = client_.Allocate(size, options).value();
    if (way == 3) Require(block.Resize(1 + random_() % 2000));
    Gain(std::move(block));
  }

  void Gain(Block block) {
    Require(!witness_.Note(block.id(), Witness::kAllocated),
            StrCat("id ", block.id(), " came twice"));
    if (block.id() > witness_.highest_id) witness_.highest_id = block.id();
    FillBytes(block);
    Keep(std::move(block));
  }

  void Keep(Block block) {
    CheckBytes(block);
    const uint64_t id = block.id();
    Require(own_.emplace(id, std::move(block)).second, StrCat("block ", id, " was given twice"));
  }

  void Transfer(Block block) {
    const LayoutRow* row =
        SomeRow([](const LayoutRow& r) { return r.owner && r.owner->label == "fault"; });
    if (row == nullptr) return;
    witness_.Note(block.id(), Witness::kInTransit);
    const absl::Status status = block.Transfer({.owner_id = row->owner->id}).status();
    if (!absl::IsNotFound(status)) return Require(status);
    Require(block.Free());  // The recipient is dead, so this must still be ours.
  }

  void Publish(Block block, bool keep) {
    const uint64_t id = block.id();
    const std::string name = StrCat(self_, "/", ++names_);
    const absl::Status status = block.Publish(name, {keep, StrCat(id)});
    if (absl::IsAlreadyExists(status)) {
      Require(status.message().find("already published") != std::string::npos, status.ToString());
    } else {
      Require(status);
      if (keep) witness_.Note(id, Witness::kKept);
    }
    if (block.owned()) Keep(std::move(block));
  }

  void UseAnothers() {
    const LayoutRow* row =
        SomeRow([](const LayoutRow& r) { return r.name.find('/') != std::string::npos; });
    if (row == nullptr) return;
    if (!row->owner) witness_.Note(row->id, Witness::kWanted);
    absl::StatusOr<Block> block = client_.Open(row->name, {.take = !row->owner});
    if (absl::IsNotFound(block.status())) return;
    Require(block.value().metadata() == StrCat(row->id), "a name leads to another block");
    if (block->owned()) return Keep(*std::move(block));
    Block& slot = open_[random_() % open_.size()];
    CheckBytes(slot);
    slot = *std::move(block);
  }

  // The daemon's books must agree with ours exactly, but for blocks that others have sent.
  void Audit() {
    layout_ = client_.GetLayout().value();
    size_t found = 0;
    for (const LayoutRow& row : layout_) {
      if (!row.owner || row.owner->id != self_) continue;
      if (!own_.contains(row.id)) {
        Require(witness_.Knows(row.id, Witness::kInTransit), StrCat("block ", row.id, " leaked"));
        Keep(client_.Adopt({row.offset, row.id, row.size}).value());
      }
      const Block& block = own_.at(row.id);
      Require(block.offset() == row.offset && block.size() == row.size, "a block has moved");
      CheckBytes(block);
      ++found;
    }
    Require(found == own_.size(), "a block was lost");
    const auto open = static_cast<uint64_t>(std::ranges::count_if(open_, &Block::operator bool));
    for (const auto owners = client_.ListOwners().value(); const OwnerUsage& usage : owners) {
      // Two are of the queue and the lock.
      Require(usage.owner.id != self_ || usage.references == open + 2 + piping_.has_end(),
              "a reference was lost or leaked");
    }
  }

  const LayoutRow* SomeRow(bool (*wanted)(const LayoutRow&)) {
    for (size_t tries = 0; tries < layout_.size(); ++tries) {
      if (const LayoutRow& row = layout_[random_() % layout_.size()]; wanted(row)) return &row;
    }
    return nullptr;
  }

  const std::string dir_;
  Witness& witness_;
  std::mt19937_64 random_;
  uint64_t last_put_ = 0;
  Impatience impatience_;
  const Client client_;
  const uint64_t self_ = client_.Identify()->id;
  const Queue queue_ = client_.Queue("queue", kQueueSize).value();
  const Lock lock_ = client_.Lock("lock").value();
  Piping piping_{witness_.pipes};
  std::map<uint64_t, Block> own_;
  std::array<Block, 4> open_;
  std::vector<LayoutRow> layout_;  // As of the last audit.
  uint64_t names_ = 0;
};

}  // namespace

void Require(bool promise, const std::string& otherwise) {
  if (!promise) throw std::runtime_error(otherwise);
}

void FillBytes(const Block& block) { std::ranges::fill(Words(block), Pattern(block)); }

void CheckBytes(const Block& block) {
  if (std::ranges::count(Words(block), Pattern(block)) == std::ssize(Words(block))) return;
  throw std::runtime_error(StrCat("the bytes of block ", block.id(), " have changed"));
}

Witness& Witness::Of(const std::string& dir) {
  const UniqueFd file(open((dir + ".witness").c_str(), O_RDWR | O_CREAT, 0600));
  Require(ftruncate(file.get(), sizeof(Witness)) == 0, "cannot make the witness's file");
  return *reinterpret_cast<Witness*>(MapShared(file.get(), sizeof(Witness)).release());
}

void Work(const std::string& dir, uint64_t seed) {
  std::signal(SIGCHLD, SIG_IGN);
  Worker(dir, seed).Run();
}

}  // namespace headfirst::fault
