#include "tests/fault/meeting.h"

#include <unistd.h>

#include <algorithm>

#include <absl/strings/str_cat.h>

#include "tests/fault/worker.h"

namespace headfirst::fault {
namespace {

using absl::StrCat;
using Place = MeetingHistory::Place;

void NotePass(MeetingHistory& history, Place& own, uint32_t index) {
  const uint64_t round = own.entered;
  for (const Place& place : history.places)
    Require(place.entered >= round, StrCat("round ", round, " was passed without a party"));
  const auto bit = static_cast<uint8_t>(1 << index);
  Require(index < kParties && (history.indices.at(round).fetch_or(bit) & bit) == 0,
          StrCat("round ", round, " gave the index ", index, " wrongly"));
  own.passed = round;
}

void NoteLoss(MeetingHistory& history, Place& own, const absl::Status& status) {
  const std::optional<Owner> lost = PeerDied(status);
  Require(lost && lost->id == history.lost_owner, "a wait failed wrongly: " + status.ToString());
  Require(own.told_of.exchange(lost->id) != lost->id, "told twice that " + status.ToString());
}

// A party's life. Half of its waits have no timeout, and the others are often taken back.
void Attend(const std::string& dir, MeetingHistory& history, Place& own, uint64_t seed) {
  std::mt19937_64 random(seed);
  const Client client =
      Client::Connect({.dir = dir, .label = "party", .wait_for_daemon = absl::Seconds(30)}).value();
  const uint64_t self = client.Identify().value().id;
  const Barrier barrier = client.Barrier("barrier", kParties).value();
  own.owner_id = self;
  while (!own.dismissed && !history.finishing) {
    if (random() % 2 == 0) usleep(static_cast<useconds_t>(random() % 2000));
    own.entered = own.passed + 1;
    const absl::StatusOr<uint32_t> index = barrier.WaitWithIndex(
        random() % 2 == 0 ? absl::InfiniteDuration() : absl::Microseconds(random() % 500));
    if (index.ok()) {
      NotePass(history, own, *index);
    } else if (!absl::IsDeadlineExceeded(index.status()) && !history.finishing) {
      NoteLoss(history, own, index.status());
    }
  }
}

}  // namespace

Meeting::Meeting(std::string dir, MeetingHistory& history, uint64_t seed)
    : dir_(std::move(dir)), history_(history), random_(seed) {
  while (parties_.size() < kParties) parties_.push_back(Start(parties_.size()));
  AwaitRound();  // Until then, the creator could leave unreported.
}

void Meeting::KillParty() {
  if (vacant_ || !AllHaveOpened()) return;
  ChooseParty();
  Require(parties_[*vacant_].Kill() == 128 + SIGKILL, "a party found a broken promise");
}

void Meeting::ReplaceParty() {
  if (!vacant_) {
    if (random_() % 4 != 0 || !AllHaveOpened()) return;
    ChooseParty();
    history_.places[*vacant_].dismissed = true;
    Await([&] { return parties_[*vacant_].Poll().has_value(); }, "a party's last wait hangs");
    Require(parties_[*vacant_].Wait() == 0, "a party found a broken promise");
  }
  const Place& first = history_.places[(*vacant_ + 1) % kParties];
  const Place& second = history_.places[(*vacant_ + 2) % kParties];
  const uint64_t lost = history_.lost_owner;
  Await([&] { return first.told_of == lost && second.told_of == lost; },
        StrCat("a party was not told that owner ", lost, " had gone"));
  Require(first.passed == second.passed, "a round was passed by one party and failed another");

  Place& place = history_.places[*vacant_];
  place.owner_id = 0;
  place.dismissed = false;
  place.entered = place.passed = first.passed.load();
  parties_[*vacant_] = Start(*vacant_);
  vacant_.reset();
  // Otherwise the next kill may find the replacement opening the barrier, or yet to wait.
  if (random_() % 2 == 0) AwaitRound();
}

uint64_t Meeting::Finish() {
  if (vacant_) ReplaceParty();
  AwaitRound();
  history_.finishing = true;
  for (testing::Process& party : parties_) {
    Require(testing::Eventually([&] { return party.Poll().has_value(); }),
            "a party hangs although the others have left");
    Require(party.Wait() == 0, "a party found a broken promise");
  }
  for (const Place& place : history_.places)
    Require(place.passed == history_.places[0].passed, "the parties disagree on the last round");
  return history_.places[0].passed;
}

testing::Process Meeting::Start(size_t place) {
  return testing::Process([this, place, seed = random_()](const testing::Line&) {
    Attend(dir_, history_, history_.places[place], seed);
    return true;
  });
}

bool Meeting::AllHaveOpened() const {
  return std::ranges::all_of(history_.places, [](const Place& any) { return any.owner_id != 0; });
}

void Meeting::ChooseParty() {
  vacant_ = random_() % kParties;
  history_.lost_owner = history_.places[*vacant_].owner_id.load();
}

void Meeting::AwaitRound() {
  const Place& place = history_.places[0];
  Await([&, before = place.passed.load()] { return place.passed > before; }, "the barrier hangs");
}

void Meeting::Await(const std::function<bool()>& condition, const std::string& hang) {
  Require(testing::Eventually([&] {
            for (size_t place = 0; place < kParties; ++place) {
              Require(place == vacant_ || !parties_[place].Poll(),
                      "a party found a broken promise");
            }
            return condition();
          }),
          hang);
}

}  // namespace headfirst::fault
