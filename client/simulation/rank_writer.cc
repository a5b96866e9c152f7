#include "client/simulation/rank_writer.h"

#include <csignal>
#include <system_error>

#include <absl/strings/str_cat.h>
#include <absl/time/clock.h>

#include "client/simulation/inputs.h"
#include "client/simulation/schedule.h"
#include "core/support/random.h"
#include "core/support/status_macros.h"
#include "core/support/text.h"

namespace headfirst::simulation {
namespace {

constexpr auto kDraftOfRanks = CheckpointFolder::Draft::kOfRanks;
constexpr absl::Duration kTimeBetweenLooks = absl::Milliseconds(2);
// A rank 0 that leaves its loop waits so long for the others' parts, which may never come.
constexpr absl::Duration kPatienceAtEnd = absl::Seconds(2);

// A meeting is one sum, of a number with a field for each of these, that counts ranks.
enum Field { kBusy, kFailed, kTerminating, kTime };
constexpr int kFieldBits = 20;

int64_t Vote(Field field, bool yes) { return int64_t{yes} << (kFieldBits * field); }
bool HasVotes(int64_t sum, Field field) {
  return (sum >> (kFieldBits * field)) % (1 << kFieldBits) != 0;
}

int64_t After(absl::Duration time) {
  return CoarseNanoseconds() + absl::ToInt64Nanoseconds(std::min(time, absl::Hours(1 << 20)));
}

// The program's signals are for its own threads.
template <typename Body>
std::unique_ptr<std::thread> StartThread(Body body) {
  sigset_t all, before;
  sigfillset(&all);
  pthread_sigmask(SIG_SETMASK, &all, &before);
  std::unique_ptr<std::thread> thread;
  try {
    thread = std::make_unique<std::thread>(body);
  } catch (const std::system_error&) {
    body();  // Without a thread, the rank waits for the disk.
  }
  pthread_sigmask(SIG_SETMASK, &before, nullptr);
  return thread;
}

}  // namespace

absl::StatusOr<std::string> RankWriter::CheckFolder(const std::string& folder, Collectives& ranks) {
  HF_ASSIGN_OR_RETURN(const uint64_t number, ranks.Broadcast(RandomBits(48)));
  const std::string tag = absl::StrCat("-", absl::Hex(number));
  const CheckpointFolder probe(folder, tag);
  const bool is_first = ranks.rank() == 0;
  if (is_first) probe.DiscardOtherDrafts();
  // A full disk does not stop the run, and shows nothing about the others.
  HF_ASSIGN_OR_RETURN(const bool made,
                      ranks.Broadcast(is_first && probe.Begin(kDraftOfRanks).ok()));
  const absl::Status shared = ranks.Agree(
      !made || probe.CheckHasDraft().ok()
          ? absl::OkStatus()
          : absl::FailedPreconditionError(absl::StrCat(
                "the host of rank ", ranks.rank(), " does not see rank 0's ", Printable(folder),
                ": give --checkpoint a folder on a file system that all hosts share")));
  if (is_first) probe.Discard(kDraftOfRanks);
  if (!shared.ok()) return shared;
  return tag;
}

RankWriter::RankWriter(const Settings& settings, Collectives& ranks, MemoryCopies& copies,
                       State& state, Options options)
    : settings_(settings),
      ranks_(ranks),
      copies_(copies),
      state_(state),
      options_(std::move(options)),
      termination_(settings.leads_host ? options_.directory : "") {
  if (options_.has_checkpoint) ScheduleNext(0);
}

RankWriter::~RankWriter() {
  give_up_at_ = std::min<int64_t>(give_up_at_, After(kPatienceAtEnd));
  if (generation_ != internal::ForkGeneration()) std::ignore = thread_.release();
  if (thread_ != nullptr) thread_->join();
}

absl::Status RankWriter::EndStep() {
  int64_t sum = Vote(kBusy, is_busy_);  // First, since the thread clears this last.
  sum += Vote(kFailed, has_failed_) + Vote(kTerminating, termination_.is_requested()) +
         Vote(kTime, settings_.rank == 0 && CoarseNanoseconds() >= next_at_);
  HF_RETURN_IF_ERROR(ranks_.Reduce(Reduction::kSum, std::span(&sum, 1)));
  is_any_busy_ = HasVotes(sum, kBusy);
  is_time_ = HasVotes(sum, kTime);
  is_terminating_ = HasVotes(sum, kTerminating);
  if (is_terminating_) termination_.Request();
  if (HasVotes(sum, kFailed)) give_up_at_ = 0;
  return absl::OkStatus();
}

bool RankWriter::wants_checkpoint() const {
  return is_terminating_ || (is_time_ && !is_any_busy_ && !options_.has_fixed_steps);
}

void RankWriter::Save(Part part) {
  if (!is_time_ || is_any_busy_) return;
  const int64_t start = CoarseNanoseconds();
  const Commit commit = {0, part.step % (uint64_t{1} << 62)};
  absl::StatusOr<LoadedPart> copy = absl::ResourceExhaustedError("");
  if (copies_.Save(commit.slot, part).ok()) copy = copies_.Load(commit);
  Begin(copy.ok() ? *std::move(copy) : LoadedPart{std::move(part)});
  ScheduleNext(options_.has_fixed_steps ? 0 : CoarseNanoseconds() - start);
}

absl::Status RankWriter::SaveAndWait(Part part) {
  HF_RETURN_IF_ERROR(AwaitIdle());
  Begin({std::move(part)});
  return AwaitIdle();
}

CheckpointFolder RankWriter::FolderFor(uint64_t step) const {
  return CheckpointFolder(settings_.folder, absl::StrCat(options_.tag, "-", step));
}

absl::Status RankWriter::AwaitIdle() {
  for (; is_any_busy_; absl::SleepFor(kTimeBetweenLooks)) HF_RETURN_IF_ERROR(EndStep());
  return absl::OkStatus();
}

void RankWriter::Begin(LoadedPart loaded) {
  if (thread_ != nullptr) thread_->join();
  is_any_busy_ = is_busy_ = true;
  has_failed_ = false;
  give_up_at_ = INT64_MAX;
  std::optional<absl::Status> written;
  if (loaded.keepers.empty()) written = FolderFor(loaded.part.step).WriteAlone(loaded.part);
  const auto own = std::make_shared<LoadedPart>(std::move(loaded));
  thread_ = StartThread([this, own, written] { Finish(std::move(*own), written); });
}

void RankWriter::Finish(LoadedPart loaded, std::optional<absl::Status> written) {
  const uint64_t step = loaded.part.step;
  const CheckpointFolder folder = FolderFor(step);
  if (settings_.rank == 0) folder.DiscardOtherDrafts();
  absl::Status saved = written ? *written : folder.WriteAlone(loaded.part);
  if (saved.ok() && settings_.rank == 0) saved = Publish(folder);
  if (saved.ok() && settings_.rank == 0) state_.saved_step = step;
  // The rank that has failed says why, once for each cause.
  const std::string error = saved.ok() ? "" : absl::StatusCodeToString(saved.code());
  if (std::exchange(last_error_, error) != error && !saved.ok() && !absl::IsCancelled(saved)) {
    Say(absl::StrCat("step ", step, " was not saved by rank ", settings_.rank,
                     ", and the run goes on: ", saved.message()));
  }
  has_failed_ = !saved.ok();
  is_busy_ = false;
}

absl::Status RankWriter::Publish(const CheckpointFolder& folder) {
  std::vector<Part> parts;
  for (absl::Duration pause = kTimeBetweenLooks; std::ssize(parts) < settings_.ranks;) {
    absl::StatusOr<Part> part = folder.TakeDescription(static_cast<int>(parts.size()));
    if (part.ok()) {
      parts.push_back(*std::move(part));
      continue;
    }
    if (!absl::IsNotFound(part.status())) return part.status();
    if (CoarseNanoseconds() >= give_up_at_) return absl::CancelledError();
    absl::SleepFor(pause = std::min(pause * 1.5, absl::Milliseconds(200)));
  }
  DropWrittenInputs(parts);
  return folder.Publish(kDraftOfRanks, parts);
}

void RankWriter::ScheduleNext(int64_t pause) {
  absl::Duration interval =
      std::max(settings_.disk_period, kWorkPerPause * absl::Nanoseconds(pause));
  if (const absl::Duration left = settings_.save_by - absl::Now(); left > absl::ZeroDuration())
    interval = std::min(interval, left + absl::Milliseconds(20));
  next_at_ = After(interval);
}

}  // namespace headfirst::simulation
