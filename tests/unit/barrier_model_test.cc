// The client's and the daemon's steps at a barrier, on a plain buffer, in every short order.
//
// Each step runs whole. e2e/sync_test.cc kills a process in the middle of one.
#include "tests/unit/barrier_model.h"

#include <cstdlib>
#include <iostream>
#include <vector>

#include <absl/container/flat_hash_set.h>
#include <absl/hash/hash.h>
#include <absl/strings/str_cat.h>
#include <gtest/gtest.h>

#include "client/handles/barrier_steps.h"
#include "server/store/parties.h"

namespace headfirst::testing {
namespace {

using internal::WaitOutcome;
using server::Departure;

constexpr int kOwners = BarrierModel::kOwners;
enum Name : uint8_t { A, B, C, D };  // A is the creator.

// A thread whose round is over stays in its wait until kEndsWait, however late that comes.
enum Verb : uint8_t { kOpens, kJoins, kWaits, kEndsWait, kLeaves, kDies, kVerbs };

struct Step {
  Name owner;
  Verb verb;
};

std::string NameOf(int owner) { return {static_cast<char>('A' + owner)}; }

std::string Describe(Answer answer) {
  if (answer == kNothing) return "nothing";
  if (answer == kWaiting) return "waiting";
  if (answer == kPassed) return "passed";
  if (answer == kTimedOut) return "timed out";
  return answer < Left(A) ? NameOf(answer - Died(A)) + " died" : NameOf(answer - Left(A)) + " left";
}

std::string Describe(Step step) {
  constexpr std::array kWords = {"opens", "joins", "waits", "ends its wait", "leaves", "dies"};
  return absl::StrCat(NameOf(step.owner), " ", kWords[step.verb]);
}

// The block, and what each client keeps. It calls the product as Allocator::Join, Membership and
// Barrier::Wait do.
class RealBarrier {
 public:
  explicit RealBarrier(int parties) { server::Initialize(state(), OwnerOf(A), parties); }

  bool Allows(Step step) {
    const Client& client = clients_[step.owner];
    if (SeatOf(step.owner) == nullptr) {
      // The others are alike, so it is enough that they first come in the order of their names.
      return step.verb == kOpens && !client.dead &&
             (step.owner == A || clients_[step.owner - 1].has_opened);
    }
    // A wait holds its handle, so an owner cannot leave in the middle of one.
    if (SeatOf(step.owner)->waiting != 0) return step.verb == kEndsWait || step.verb == kDies;
    return step.verb != kOpens && step.verb != kEndsWait;
  }

  Answer Take(Step step) {
    Client& client = clients_[step.owner];
    if (step.verb == kWaits) return Wait(client, *SeatOf(step.owner));
    if (step.verb == kEndsWait) return EndWait(client, *SeatOf(step.owner));
    if (step.verb == kOpens) {
      server::TakeSeat(state(), OwnerOf(step.owner));
      server::FillVacancy(state());
      client = {.breaks_seen = state().barrier().breaks, .has_opened = true};
    }
    if (step.verb == kOpens || step.verb == kJoins) {
      SeatOf(step.owner)->NoteOpening(state().barrier().rounds);
      return kNothing;
    }
    client = {.has_opened = true, .dead = step.verb == kDies};
    server::LeaveBarrier(state(), OwnerOf(step.owner),
                         client.dead ? Departure::kDied : Departure::kLeft);
    return kNothing;
  }

  // Only as many notices are kept as a short sequence needs, so that a copy is cheap.
  sync::State state() { return {block_, kNotices}; }
  sync::Seat* SeatOf(int owner) { return state().SeatOf(IdOf(owner)); }
  // The daemon frees a barrier that nobody has open.
  bool IsFreed() {
    return std::ranges::all_of(state().seats(), [](auto& seat) { return seat.owner_id == 0; });
  }
  static uint64_t IdOf(int owner) { return owner + 1; }

  template <typename Hash>
  friend Hash AbslHashValue(Hash hash, const RealBarrier& real) {
    for (const Client& client : real.clients_) {
      hash = Hash::combine(std::move(hash), std::bit_cast<uint64_t>(client.arrival),
                           client.breaks_seen, client.has_opened, client.dead);
    }
    return Hash::combine_contiguous(
        std::move(hash), reinterpret_cast<const char*>(real.block_.data()), real.block_.size());
  }

 private:
  static constexpr size_t kNotices = 8;

  struct Client {
    sync::BarrierWord arrival = {};
    uint16_t breaks_seen = 0;
    bool has_opened = false;
    bool dead = false;
  };

  static server::Owner OwnerOf(int name) {
    server::Owner owner;
    owner.id = IdOf(name);
    return owner;
  }

  Answer Wait(Client& client, sync::Seat& seat) {
    sync::BarrierWord arrival = {};
    const WaitOutcome outcome = internal::Arrive(state(), seat, client.breaks_seen, arrival);
    if (outcome.kind != WaitOutcome::kWaiting) return AnswerOf(outcome);
    client.arrival = arrival;
    ++seat.waiting;
    return kWaiting;
  }

  Answer EndWait(Client& client, sync::Seat& seat) {
    const sync::BarrierWord arrival = std::exchange(client.arrival, {});
    --seat.waiting;
    if (internal::Withdraw(state(), arrival)) return kTimedOut;
    return AnswerOf(internal::OutcomeOf(state(), arrival, client.breaks_seen));
  }

  Answer AnswerOf(WaitOutcome outcome) {
    if (outcome.kind == WaitOutcome::kPassed) return kPassed;
    const sync::Notice notice = state().notice(outcome.break_number);
    const int owner = static_cast<int>(notice.owner_id - IdOf(A));
    return notice.cause == sync::Notice::kDied ? Died(owner) : Left(owner);
  }

  alignas(sync::Header) std::array<std::byte, sync::State::BytesFor(kNotices, kOwners)> block_ = {};
  std::array<Client, kOwners> clients_;
};

// The barrier and the model side by side.
class Comparison {
 public:
  explicit Comparison(int parties) : parties_(parties), real_(parties), model_(parties) {}

  RealBarrier& real() { return real_; }

  // Takes the step in both. Returns what is wrong after it, if anything.
  std::string Take(Step step) {
    const Answer answer = real_.Take(step);
    if (const Answer expected = TakeInModel(step); answer != expected)
      return "it got \"" + Describe(answer) + "\", and the rule says \"" + Describe(expected) + '"';
    if (real_.state().barrier().arrived != model_.CountWaiting())
      return "the arrivals are not those of the owners that wait";
    if (IsLoss(answer)) expects_all_[step.owner] = false;
    return Check();
  }

  template <typename Hash>
  friend Hash AbslHashValue(Hash hash, const Comparison& both) {
    return Hash::combine(std::move(hash), both.real_, both.model_, both.expects_all_);
  }

 private:
  Answer TakeInModel(Step step) {
    if (step.verb == kWaits) return model_.Wait(step.owner);
    if (step.verb == kEndsWait) return model_.EndWait(step.owner);
    if (step.verb == kOpens) model_.Open(step.owner);
    if (step.verb == kJoins) model_.Join(step.owner);
    if (step.verb == kLeaves || step.verb == kDies) model_.Go(step.owner, step.verb == kDies);
    return kNothing;
  }

  // The last check holds the rule itself to its purpose: a party that has been among enough parties
  // never waits among too few, unless it has been told of a loss since.
  std::string Check() {
    const bool enough = model_.CountParties() >= parties_;
    for (int owner = 0; owner < kOwners; ++owner) {
      const sync::Seat* seat = real_.SeatOf(owner);
      const bool party = model_.IsParty(owner);
      if ((seat != nullptr && real_.state().IsParty(*seat)) != party)
        return NameOf(owner) + (party ? " should be a party" : " should be no party");
      expects_all_[owner] = party && (enough || expects_all_[owner]);
      if (expects_all_[owner] && !enough && model_.IsWaiting(owner))
        return NameOf(owner) + " hangs";
    }
    return "";
  }

  int parties_;
  RealBarrier real_;
  BarrierModel model_;
  std::array<bool, kOwners> expects_all_ = {};
};

using Steps = std::vector<Step>;

std::string Transcript(int parties, const Steps& steps) {
  RealBarrier real(parties);
  std::string text;
  for (const Step step : steps) {
    const Answer answer = real.Take(step);
    absl::StrAppend(&text, "  ", Describe(step), answer == kNothing ? "" : ": " + Describe(answer),
                    "\n");
  }
  return text;
}

// Searches breadth first, so the sequence that fails is a shortest one.
void CheckEverySequence(int parties, int length) {
  std::vector<Steps> frontier = {{{A, kOpens}}};
  absl::flat_hash_set<size_t> seen;
  for (int taken = 1; taken < length; ++taken) {
    for (const Steps& steps : std::exchange(frontier, {})) {
      Comparison before(parties);
      for (const Step step : steps) before.Take(step);
      for (int choice = 0; choice < kOwners * kVerbs; ++choice) {
        const Step step = {static_cast<Name>(choice / kVerbs), static_cast<Verb>(choice % kVerbs)};
        if (!before.real().Allows(step)) continue;
        Comparison after = before;
        const std::string fault = after.Take(step);
        if (fault.empty() && (after.real().IsFreed() || taken + 1 == length ||
                              !seen.insert(absl::Hash<Comparison>()(after)).second))
          continue;
        frontier.emplace_back(steps).push_back(step);
        ASSERT_TRUE(fault.empty()) << "With " << parties << " parties:\n"
                                   << Transcript(parties, frontier.back()) << "But " << fault;
      }
    }
  }
  std::cout << "every step was checked from " << seen.size() << " states" << std::endl;
}

// The time grows about threefold with each step.
int Length() {
  const char* chosen = std::getenv("HEADFIRST_BARRIER_STEPS");
  return chosen != nullptr ? std::stoi(chosen) : 11;
}

TEST(BarrierRule, HoldsInEveryShortSequenceWithTwoParties) { CheckEverySequence(2, Length()); }
TEST(BarrierRule, HoldsInEveryShortSequenceWithThreeParties) { CheckEverySequence(3, Length()); }

// The answer to the last step.
std::string Play(RealBarrier& real, const Steps& steps) {
  Answer answer = kNothing;
  for (const Step step : steps) answer = real.Take(step);
  return Describe(answer);
}

TEST(BarrierRule, AnOwnerThatWakesRoundsLateDoesNotHideALoss) {
  RealBarrier real(2);
  Play(real, {{A, kOpens}, {B, kOpens}, {A, kWaits}, {B, kWaits}});
  EXPECT_EQ(Play(real, {{C, kOpens}, {C, kWaits}, {B, kWaits}, {C, kEndsWait}}), "passed");
  EXPECT_EQ(Play(real, {{C, kLeaves}, {A, kEndsWait}, {A, kLeaves}, {B, kWaits}}), "C left");
}

TEST(BarrierRule, ADeathThatTheNextDaemonDeclaresAgainIsToldOnce) {
  RealBarrier real(4);
  Play(real, {{A, kOpens}, {B, kOpens}, {C, kOpens}, {D, kOpens}});
  sync::Seat& seat = *real.SeatOf(B);
  Play(real, {{B, kDies}});
  seat.owner_id = RealBarrier::IdOf(B);  // The daemon was killed before it emptied the seat.
  Play(real, {{C, kDies}, {B, kDies}});
  EXPECT_EQ(Play(real, {{D, kWaits}}), "B died");
  EXPECT_EQ(Play(real, {{D, kWaits}}), "C died");
  EXPECT_EQ(Play(real, {{D, kWaits}}), "waiting");
}

}  // namespace
}  // namespace headfirst::testing
