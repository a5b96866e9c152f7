// The ledger at every instant, and with every byte damaged.
#include <sys/ptrace.h>
#include <sys/wait.h>

#include <absl/strings/str_cat.h>
#include <absl/strings/str_join.h>

#include "server/store/store.h"
#include "tests/support/check.h"
#include "tests/support/process.h"
#include "tests/support/scratch.h"

namespace headfirst::server {
namespace {

using absl::StrCat;
using testing::ReadFile;

// The records, whichever cells they are in, or the error.
std::string Meaning(const std::string& file) {
  const auto read = ledger::Read(std::as_bytes(std::span(file)));
  if (!read.ok()) return read.status().ToString();
  std::multiset<std::string> lines;
  for (const auto& o : read->owners)
    lines.insert(StrCat("owner ", o.id, " ", o.last_ticket, o.text));
  for (const auto& b : read->blocks) {
    lines.insert(StrCat("block ", b.id, " ", b.offset, "+", b.size, " of ", b.owner_id));
  }
  for (const auto& n : read->names) lines.insert(StrCat("name ", n.offset, " ", n.text));
  for (const auto& r : read->references) lines.insert(StrCat("ref ", r.offset, " ", r.owner_id));
  for (const auto& m : read->messages)
    lines.insert(StrCat("message ", m.id, " ", m.receiver_id, " ", m.tentative, m.text));
  return absl::StrJoin(lines, "\n");
}

class Ledger : public ::testing::Test {
 protected:
  // One change of each kind, with `between` after each.
  void Exercise(const std::function<void()>& between) {
    Store& store = *store_;
    const auto step = [&](auto result) { return between(), result; };
    const auto done = [&](const absl::Status& status) { step(status).IgnoreError(); };
    Owner& ann = *step(store.owners().Add({1, std::string(100, 'a'), "secret", "lock"}).value());
    Owner& bob = *step(store.owners().Add({2, "b"}).value());
    const uint32_t x = step(store.Allocate(ann, 100, 8, 7)).block->slot;
    const uint32_t y = step(store.Allocate(ann, 200, 8, 8)).block->slot;
    step(store.Resize(x, 1000));
    done(store.Publish(x, {"x", std::string(200, 'm')}, false, 0));
    done(store.AddReference(x, bob, 0));
    {
      const auto atomically = store.Atomically();
      store.Publish(y, {"y"}, /*keep=*/true, 9).IgnoreError();
      store.owners().SetLastTicket(ann, 9);
    }
    between();
    store.Take(y, bob), between();
    store.Transfer(y, ann), between();
    store.Free(x), between();
    step(store.DropReference(x, bob, 0));
    store.RemoveOwner(bob), between();
    done(store.Publish(y, {"again"}, false, 0));
    const uint32_t queue =
        step(store.CreateNamed(NameKind::kQueue, "queue", 0, ann, 10)).block->slot;
    const uint64_t message = step(store.queues().Put(queue, ann, std::string(40, 'q'), {}).value());
    step(store.queues().Deliver(queue, ann, 11, /*job=*/true, /*tentative=*/true).value());
    store.queues().MarkTaken(message), between();
    store.queues().Requeue(message), between();
    store.queues().Finish(message), store.FreeUnheld(), between();
    step(store.queues().Put(queue, ann, "stays", {}).value());
  }

  const testing::Scratch scratch_;
  const Directory directory_ = Directory::Lock(scratch_.path(), "").value();
  const std::string path_ = directory_.PathOf(kLedgerEntry);
  std::unique_ptr<Store> store_ = Store::Open(directory_, {.region_bytes = kMiB}).value();
};

// What a kill would leave, after each machine instruction.
TEST_F(Ledger, EveryInstantShowsTheStateBeforeAChangeOrAfterIt) {
  if (testing::kSanitized) GTEST_SKIP() << "a sanitizer runs too many instructions to step through";
  const testing::Process child([&](const testing::Line&) {
    if (ptrace(PTRACE_TRACEME, 0, nullptr, nullptr) != 0) return false;
    raise(SIGUSR1);
    Exercise([] { raise(SIGUSR1); });
    return true;
  });
  int status = 0;
  waitpid(child.pid(), &status, 0);
  if (WIFEXITED(status)) GTEST_SKIP() << "ptrace is not allowed here";

  const UniqueMapping live = MapShared(store_->ledger().fd(), store_->ledger().bytes());
  const absl::string_view now(reinterpret_cast<const char*>(live.get()), store_->ledger().bytes());
  std::string file(now);
  std::vector<std::string> seen = {Meaning(file)};
  int changes = 0;
  while (ptrace(PTRACE_SINGLESTEP, child.pid(), nullptr, nullptr) == 0 &&
         waitpid(child.pid(), &status, 0) > 0 && WIFSTOPPED(status)) {
    if (now != file && Meaning(file = std::string(now)) != seen.back())
      seen.push_back(Meaning(file));
    if (WSTOPSIG(status) != SIGUSR1) continue;
    ASSERT_EQ(seen.size(), 2) << absl::StrJoin(seen, "\n--\n");
    seen.erase(seen.begin());
    ++changes;
  }
  EXPECT_EQ(changes, 21);
}

// So a daemon that is killed as it migrates leaves one version or the other, whole.
TEST_F(Ledger, MigratingFromVersion1ChangesOneByte) {
  Owner& owner = *store_->owners().Add({1}).value();
  ASSERT_OK(
      store_->Publish(store_->Allocate(owner, 8, 8, 0).block->slot, {"x", "m"}, /*keep=*/true, 0));
  const std::string current = ReadFile(path_);
  std::string old = current;
  old[offsetof(ledger::Header, version)] = 1;
  store_ = nullptr;
  testing::WriteFile(path_, old);
  store_ = Store::Open(directory_, {}).value();
  EXPECT_TRUE(ReadFile(path_) == current);
  EXPECT_TRUE(store_->names().Find("x"));
}

TEST_F(Ledger, NoDamagedByteIsMisread) {
  Exercise([] {});
  std::string file = ReadFile(path_);
  const std::string meaning = Meaning(file);
  ASSERT_THAT(meaning, ::testing::HasSubstr("again"));
  for (size_t i = 0; i < sizeof(ledger::Header) + 32 * sizeof(ledger::Cell); ++i) {
    file[i] ^= static_cast<char>(1 << i % 8);
    EXPECT_THAT(Meaning(file), ::testing::AnyOf(meaning, ::testing::StartsWith("DATA_LOSS"),
                                                ::testing::HasSubstr("format version")))
        << "byte " << i;
    file[i] ^= static_cast<char>(1 << i % 8);
  }
  EXPECT_THAT(Meaning(file.substr(0, file.size() - 1)), ::testing::HasSubstr("cut short"));
}

TEST_F(Ledger, UndoingATicketFindsItsBlocksAmongTransferredAndRestoredOnes) {
  Owner* ann = store_->owners().Add({1, "", "secret", "lock"}).value();
  Owner& bob = *store_->owners().Add({2, "", "secret", "other"}).value();
  for (const uint64_t ticket : {5, 9, 2, 7, 2, 3}) {
    store_->Allocate(*ann, 8 * ticket, 8, ticket);
    store_->Transfer(store_->Allocate(bob, 8, 8, ticket).block->slot, *ann);
  }
  const uint64_t all = ann->bytes;
  store_->UndoTickets(*ann, {9, 10});
  EXPECT_EQ(ann->bytes, all - 72);
  store_ = Store::Open(directory_, {}).value();
  ann = store_->owners().Find(1);
  store_->UndoTickets(*ann, {2, 7});
  EXPECT_EQ(ann->bytes, all - 72 - 32 - 56);
}

TEST_F(Ledger, NamesOfAllKindsFollowEachOtherInOneOrder) {
  Owner& ann = *store_->owners().Add({1}).value();
  for (const char* name : {"a", "c", "d"})
    ASSERT_OK(store_->Publish(store_->Allocate(ann, 8, 8, 0).block->slot, {name}, false, 0));
  for (const char* name : {"b", "e"}) store_->CreateNamed(NameKind::kQueue, name, 0, ann, 0);
  store_ = Store::Open(directory_, {}).value();
  std::string seen;
  for (std::string name; const auto slot = store_->names().After(name);)
    seen += name = store_->share(*slot)->name;
  EXPECT_EQ(seen, "abcde");
  EXPECT_EQ(store_->names().others().size(), 2);
}

TEST_F(Ledger, FollowsTheLiveStateAndKeepsItsRecordsAsItShrinks) {
  Exercise([] {});
  const std::string meaning = Meaning(ReadFile(path_));
  const uint64_t small = store_->ledger().bytes();
  Owner& owner = *store_->owners().Add({3}).value();
  for (int i = 0; i < 100'000; ++i) store_->Free(store_->Allocate(owner, 8, 8, 0).block->slot);
  EXPECT_EQ(store_->ledger().bytes(), small);
  while (store_->Allocate(owner, 8, 8, 0).block) continue;
  const uint64_t last_id = store_->holding(owner.first_block).id;
  EXPECT_GT(store_->ledger().bytes(), 20 * small);
  store_->RemoveOwner(owner);
  store_->CompactLedger();
  EXPECT_LT(store_->ledger().bytes(), 2 * small);
  EXPECT_EQ(Meaning(ReadFile(path_)), meaning);

  store_->queues()
      .Deliver(*store_->names().Find("queue"), *store_->owners().Find(1), 12, /*job=*/false,
               /*tentative=*/false)
      .value();
  store_->RemoveOwner(*store_->owners().Find(1));
  EXPECT_EQ(Meaning(ReadFile(path_)), "");
  store_ = Store::Open(directory_, {}).value();
  Owner& next = *store_->owners().Add({4}).value();
  EXPECT_EQ(next.id, 4);
  EXPECT_GT(store_->holding(store_->Allocate(next, 8, 8, 0).block->slot).id, last_id);
}

}  // namespace
}  // namespace headfirst::server
