// The rule at the top of core/support/sync_state.h, written out for owners with one thread each.
// It shares no code with the barrier. Owner 0 is the creator.
#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <string>
#include <utility>

namespace headfirst::testing {

// What a step tells its owner. A loss is told as the letter of the owner that went: a capital if it
// died, and a small one if it left.
using Answer = char;
inline constexpr Answer kNothing = ' ';
inline constexpr Answer kWaiting = '.';
inline constexpr Answer kPassed = '+';
inline constexpr Answer kTimedOut = '-';
inline Answer Died(int owner) { return static_cast<Answer>('A' + owner); }
inline Answer Left(int owner) { return static_cast<Answer>('a' + owner); }
inline bool IsLoss(Answer answer) { return answer >= Died(0); }

class BarrierModel {
 public:
  static constexpr int kOwners = 4;

  explicit BarrierModel(int parties) : parties_(parties) {}

  void Open(int owner) {
    members_[owner] = {.open = true, .last_round = round_};
    if (CountParties() >= parties_) put_off_ = kNothing;
  }

  void Join(int owner) {
    if (Member& member = members_[owner]; member.last_round < round_) {
      member.last_round = round_;
      member.waited = false;
    }
  }

  Answer Wait(int owner) {
    Member& member = members_[owner];
    member.waited = true;
    member.last_round = round_ + 1;
    if (member.untold.empty()) {
      if (CountParties() < parties_) MakePutOffBreak();
      put_off_ = kNothing;
    }
    if (!member.untold.empty()) {
      const Answer loss = member.untold.front();
      member.untold.erase(0, 1);
      return loss;
    }
    if (CountWaiting() + 1 < parties_) return member.wait = kWaiting;
    NextRound();
    history_.completed_a_round = true;
    return kPassed;
  }

  // The owner wakes if its round is over, and times out if not.
  Answer EndWait(int owner) {
    const Answer answer = std::exchange(members_[owner].wait, kNothing);
    return answer == kWaiting ? kTimedOut : answer;
  }

  void Go(int owner, bool died) {
    const Member member = members_[owner];
    const bool party = IsParty(owner) || (died && member.wait != kNothing);
    const bool idle_creator = IsIdleCreator(owner);
    members_[owner] = {};
    if (!party) return;

    const bool last = CountParties() == 0;
    if (last && (history_.completed_a_round || history_.departures + 1 >= parties_)) {
      NextRound();
      history_ = {};
      return;
    }
    history_.departures += !idle_creator;
    history_.one_had_waited |= member.waited;
    const bool all_gave_up = last && history_.one_had_waited;
    if (all_gave_up) history_ = {};

    if (!died && (idle_creator || CountParties() >= parties_)) return;
    if (died || CountWaiting() > 0 || all_gave_up) {
      MakePutOffBreak();
      Break(died ? Died(owner) : Left(owner));
    } else if (put_off_ == kNothing) {
      put_off_ = Left(owner);
    }
  }

  bool IsParty(int owner) const {
    const Member& member = members_[owner];
    return member.open && member.last_round >= round_ &&
           (!IsIdleCreator(owner) || std::ranges::count(members_, true, &Member::open) <= parties_);
  }
  int CountParties() const {
    int count = 0;
    for (int owner = 0; owner < kOwners; ++owner) count += IsParty(owner) && !IsIdleCreator(owner);
    return count;
  }
  bool IsWaiting(int owner) const { return members_[owner].wait == kWaiting; }
  int CountWaiting() const {
    return static_cast<int>(std::ranges::count(members_, kWaiting, &Member::wait));
  }

  template <typename Hash>
  friend Hash AbslHashValue(Hash hash, const BarrierModel& model) {
    for (const Member& m : model.members_)
      hash = Hash::combine(std::move(hash), m.open, m.waited, m.last_round, m.wait, m.untold);
    const History& history = model.history_;
    return Hash::combine(std::move(hash), model.round_, model.put_off_, history.completed_a_round,
                         history.departures, history.one_had_waited);
  }

 private:
  struct Member {
    bool open = false;
    bool waited = false;
    int last_round = 0;      // For which it is a party.
    Answer wait = kNothing;  // kWaiting, or the answer that it will find when it wakes.
    std::string untold;      // The losses that its next waits will be told of.
  };
  // Since the barrier last started over.
  struct History {
    bool completed_a_round = false;
    int departures = 0;
    bool one_had_waited = false;
  };

  bool IsIdleCreator(int owner) const { return owner == 0 && !members_[0].waited; }

  void NextRound() {
    ++round_;
    put_off_ = kNothing;
    for (Member& member : members_) {
      member.untold.clear();
      if (member.wait == kWaiting) member.wait = kPassed;
    }
  }

  void Break(Answer loss) {
    for (Member& member : members_) {
      if (member.wait == kWaiting) {
        member.wait = loss;
      } else if (member.open) {
        member.untold += loss;
      }
    }
  }

  void MakePutOffBreak() {
    if (put_off_ != kNothing) Break(std::exchange(put_off_, kNothing));
  }

  int parties_;
  int round_ = 0;
  Answer put_off_ = kNothing;  // A loss that has not broken the round yet.
  History history_;
  std::array<Member, kOwners> members_;
};

}  // namespace headfirst::testing
