#include "client/cli/run/stall_watch.h"

#include <absl/strings/ascii.h>
#include <absl/strings/str_cat.h>
#include <absl/strings/str_join.h>

#include "core/support/text.h"

namespace headfirst::cli {
namespace {

// As the command `timeout` has it.
constexpr int kTimedOutStatus = 124;
constexpr int kMostListedWaiters = 64;
// A longer time between two checks means that the launcher did not run.
constexpr absl::Duration kShortestSuspension = absl::Seconds(1);

std::string Mention(const v1::NameInfo& info) {
  return absl::StrCat("the ", absl::AsciiStrToLower(v1::NameKind_Name(info.kind())), " ",
                      Quoted(info.name()));
}

std::string JoinFirst(std::vector<std::string> items) {
  constexpr size_t kMost = 8;
  const size_t more = items.size() - std::min(items.size(), kMost);
  items.resize(items.size() - more);
  return absl::StrJoin(items, ", ") + (more == 0 ? "" : absl::StrCat(" and ", more, " more"));
}

// The daemon reports the end of a party that has come. It cannot miss one that never came.
bool LacksParty(const v1::NameInfo& info) {
  if (info.kind() == v1::BARRIER) return info.readers() < info.parties();
  if (info.kind() != v1::PIPE) return info.kind() == v1::QUEUE;
  return std::ranges::any_of(info.ends(), [](const auto& end) { return !end.has_owner(); });
}

}  // namespace

void StallWatch::ResetTimers() {
  last_check_ = last_round_ = last_not_deserted_ = last_not_endless_ = SteadyNow();
}

// SIGCONT may be read only after this check, and a cgroup's freezer sends no signal at all.
void StallWatch::SkipSuspension(absl::Time now) {
  const absl::Duration gap = now - std::exchange(last_check_, now);
  if (gap < kShortestSuspension) return;
  for (absl::Time* since : {&last_round_, &last_not_deserted_, &last_not_endless_})
    *since = std::min(now, *since + gap);
}

std::optional<Failure> StallWatch::Check() {
  const absl::Duration timeout = absl::Seconds(options_.step_timeout_seconds);
  const bool some_have_exited = std::ssize(attempt_.running()) < options_.ranks;
  // Ranks that wait for the reader of their output have not hung.
  if ((timeout == absl::ZeroDuration() && !some_have_exited) || relay_.is_congested()) {
    ResetTimers();
    return std::nullopt;
  }
  const absl::Time now = SteadyNow();
  SkipSuspension(now);
  if (now < next_look_ || !daemon_.ready()) return std::nullopt;
  const absl::StatusOr<v1::ListNamesResponse> names = daemon_.Names();
  const absl::Duration period = timeout == absl::ZeroDuration() ? absl::Hours(1) : timeout / 10;
  // With very many names, looking still takes only a small part of the daemon's time.
  const absl::Duration cost = std::min(SteadyNow() - now, kShortestSuspension);
  next_look_ = now + std::max(std::min(period, absl::Milliseconds(400)), 10 * cost);
  if (!names.ok()) return std::nullopt;
  NoteRounds(*names);
  if (timeout != absl::ZeroDuration() && now - last_round_ > timeout)
    return StepTimedOut(ReadWaits(*names));
  return CheckForDesertion(some_have_exited ? ReadWaits(*names) : Waits(), now);
}

void StallWatch::NoteRounds(const v1::ListNamesResponse& names) {
  is_simulation_ |= names.has_simulation();
  if (const v1::SimulationInfo& info = names.simulation(); is_simulation_) {
    const bool is_timed = info.phase() == v1::SimulationInfo::STEPPING &&
                          std::cmp_equal(info.attempt(), attempt_.number());
    const std::optional<uint64_t> step = is_timed ? std::optional(info.step()) : std::nullopt;
    if (std::exchange(step_, step) != step || !step) last_round_ = SteadyNow();
    return;
  }
  std::map<uint64_t, uint32_t> rounds;
  for (const v1::NameInfo& info : names.names()) {
    if (info.kind() != v1::BARRIER) continue;
    rounds[info.block().id()] = info.rounds();
    if (info.rounds() != rounds_[info.block().id()]) last_round_ = SteadyNow();
  }
  rounds_ = std::move(rounds);
}

StallWatch::Waits StallWatch::ReadWaits(const v1::ListNamesResponse& names) const {
  Waits waits;
  const auto rank_of = [&](const v1::Owner& owner) {
    return attempt_.RankOf(static_cast<pid_t>(owner.pid()));
  };
  for (const v1::NameInfo& info : names.names()) {
    if (info.waiters().empty()) continue;
    if (info.kind() == v1::BARRIER) waits.barrier = &info;
    if (LacksParty(info) && (waits.deserted == nullptr || info.kind() != v1::QUEUE))
      waits.deserted = &info;
    waits.truncated |= info.waiters_size() >= kMostListedWaiters;
    for (const v1::Owner& owner : info.waiters()) {
      if (const std::optional<int> rank = rank_of(owner)) waits.of_rank[*rank] = &info;
    }
    for (const v1::Owner& owner : info.missing()) {
      if (const std::optional<int> rank = rank_of(owner)) waits.missing.insert(*rank);
    }
  }
  return waits;
}

Failure StallWatch::StepTimedOut(const Waits& waits) const {
  Failure failure = {.status = kTimedOutStatus};
  std::vector<std::string> culprits, held_up;
  for (const auto& [pid, rank] : attempt_.running()) {
    const v1::NameInfo* wait = waits.of_rank.contains(rank) ? waits.of_rank.at(rank) : nullptr;
    const bool has_arrived = wait != nullptr ? wait->kind() == v1::BARRIER : waits.truncated;
    if (has_arrived && !waits.missing.contains(rank)) continue;
    const bool stopped = ReadProcess(pid).value_or(ProcessInfo()).stopped;
    const std::string name = absl::StrCat("rank ", rank, " (pid ", pid);
    if (wait != nullptr && !stopped) {
      held_up.push_back(absl::StrCat(name, ", waits at ", Mention(*wait), ")"));
    } else {
      culprits.push_back(name + (stopped ? ", stopped)" : ")"));
      failure.ranks.insert(rank);
    }
  }
  culprits.insert(culprits.end(), held_up.begin(), held_up.end());
  if (const std::string exited = NameExitedRanks(); !exited.empty() && waits.deserted != nullptr)
    culprits.push_back(exited + " (exited with status 0)");
  failure.description = absl::StrCat(step_ ? absl::StrCat("step ", *step_, " has not ended for ")
                                           : "no round of a barrier has ended for ",
                                     options_.step_timeout_seconds, " s (--step-timeout)");
  if (waits.barrier == nullptr) {
    absl::StrAppend(&failure.description,
                    ", and nobody waits at a barrier; still running: ", JoinFirst(culprits),
                    step_ ? "" : "; the program's start counts too, so allow for that");
  } else if (culprits.empty()) {
    absl::StrAppend(&failure.description, ": every rank waits, but ", Mention(*waits.barrier),
                    " has ", waits.barrier->parties(), " parties");
  } else {
    absl::StrAppend(&failure.description, "; missing at ", Mention(*waits.barrier), ": ",
                    JoinFirst(culprits));
  }
  return failure;
}

std::optional<Failure> StallWatch::CheckForDesertion(const Waits& waits, absl::Time now) {
  if (waits.deserted == nullptr ||
      (!waits.truncated && waits.of_rank.size() < attempt_.running().size())) {
    last_not_deserted_ = last_not_endless_ = now;
    return std::nullopt;
  }
  if (!AllWaitWithoutEnd()) last_not_endless_ = now;
  if (now - last_not_deserted_ < 2 * kTimeToExit) return std::nullopt;
  const std::string description = absl::StrCat(
      NameExitedRanks(), " exited with status 0, and the others wait at ", Mention(*waits.deserted),
      ": a rank that gives up should exit with another status");
  if (now - last_not_endless_ >= kTimeToExit) return Failure{description};
  if (!std::exchange(has_warned_, true)) relay_.Report(description);
  return std::nullopt;
}

// A wait with a timeout ends by itself, and a rank's child may yet come as the party that is
// lacking.
bool StallWatch::AllWaitWithoutEnd() const {
  for (const auto& [pid, rank] : attempt_.running()) {
    if (directory_.EndlessWaiter(rank) != pid) return false;
  }
  return std::ranges::none_of(Descendants(), [&](const ProcessInfo& process) {
    return attempt_.running().contains(process.parent);
  });
}

std::string StallWatch::NameExitedRanks() const {
  std::vector<bool> runs(options_.ranks);
  for (const auto& [pid, rank] : attempt_.running()) runs[rank] = true;
  std::vector<std::string> exited;
  for (int rank = 0; rank < options_.ranks; ++rank) {
    if (!runs[rank]) exited.push_back(absl::StrCat("rank ", rank));
  }
  return JoinFirst(exited);
}

}  // namespace headfirst::cli
