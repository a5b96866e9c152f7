// The command line of `headfirst`.
#include <cmath>
#include <functional>

#include <absl/strings/numbers.h>

#include "client/cli/blocks.h"
#include "client/cli/inspect.h"
#include "client/cli/list.h"
#include "client/cli/load.h"
#include "client/cli/map.h"
#include "client/cli/names.h"
#include "client/cli/replay.h"
#include "client/cli/run/checkpoint_writer.h"
#include "client/cli/run/run.h"
#include "client/cli/top.h"
#include "core/support/flags.h"

namespace headfirst::cli {
namespace {

class CommandLine {
 public:
  CommandLine() {
    app_.require_subcommand(0, 1);  // With a least of 1, a mistyped command would go unnamed.
    app_.footer(
        "Exit codes: 0 done, 1 error, 2 wrong usage, 3 the answer is no (such as SEGFAULT).");
    AddCommon(app_);
    AddRun();
    Add(kWriterCommand, "The launcher's writer of checkpoints", WriteCheckpoints).group("");
    AddBlockCommands();
    AddInspectionCommands();
    AddReplay();
    AddLoad();
  }

  int Run(int argc, char** argv) {
    std::vector<char*> words = SeparateJob({argv, argv + argc});
    if (const auto exit_code = ParseFlags(app_, static_cast<int>(words.size()), words.data()))
      return *exit_code;
    if (!chosen_) {
      std::fputs(app_.help().c_str(), stderr);
      return 2;
    }
    const absl::Status found = only_looks_ ? ChooseRunningDaemon(common_) : absl::OkStatus();
    const Outcome outcome = found.ok() ? chosen_() : found;
    return outcome.ok() ? static_cast<int>(*outcome) : ReportFailure(app_, outcome.status());
  }

 private:
  void AddCommon(CLI::App& app) {
    app.add_option("--dir", common_.dir,
                   "The daemon's directory [$HEADFIRST_DIR, or /dev/shm/headfirst-<uid>]")
        ->type_name("DIR");
    app.add_flag_callback(
        "--json", [this] { common_.json = true; }, "Print JSON");
  }

  template <typename... Options>
  CLI::App& Add(const char* name, const char* help,
                Outcome (*run)(const CommonOptions&, const Options&...),
                const Options&... options) {
    CLI::App& command = *app_.add_subcommand(name, help);
    AddCommon(command);
    command.callback([&, run] { chosen_ = [&, run] { return run(common_, options...); }; });
    return command;
  }

  // The same for a command that only looks, and so may find its daemon by itself.
  template <typename... Options>
  CLI::App& AddLook(const char* name, const char* help,
                    Outcome (*run)(const CommonOptions&, const Options&...),
                    const Options&... options) {
    CLI::App& command = Add(name, help, run, options...);
    command.preparse_callback([this](size_t) { only_looks_ = true; });
    return command;
  }

  template <typename Number>
  static CLI::Option* AddNumber(CLI::App& command, const char* name, Number& number,
                                const char* help) {
    return command.add_option(name, number, help)->type_name("N")->transform(Decimal());
  }

  static CLI::Option* AddSeconds(CLI::App& command, const char* name, double& seconds,
                                 const char* help) {
    const auto fault = [](const std::string& text) -> std::string {
      double value = 0;
      if (absl::SimpleAtod(text, &value) && std::isfinite(value) && value >= 0) return "";
      return Quoted(text) + " is not a time: give seconds, such as 0, 0.5 or 30";
    };
    return command.add_option(name, seconds, help)->type_name("SECONDS")->check(fault);
  }

  void AddRun() {
    CLI::App& run = Add("run", "Run copies of a program with a daemon of their own", RunJob, run_);
    run.remove_option(run.get_option("--json"));
    run.get_option("--dir")->description("A new directory for the daemon [one in /dev/shm]");
    const auto range = [](int least, int most) { return CLI::Range(least, most).description(""); };
    AddNumber(run, "-n,--ranks", run_.ranks, "How many copies [1]")->check(range(1, 65536));
    AddNumber(run, "--restarts", run_.restarts, "How often all start again when one fails [0]")
        ->check(range(0, 1'000'000'000));
    AddSeconds(run, "--grace", run_.grace_seconds, "From asking ranks to end to killing them [10]");
    AddSeconds(run, "--step-timeout", run_.step_timeout_seconds,
               "Fail an attempt in which no round of a barrier ends for this long [never]");
    run.add_flag("--tag-output", run_.tag_output, "Put the rank before each line of output");
    run.add_option("--checkpoint", run_.checkpoint,
                   "Save a Simulation here, and go on from there [$HEADFIRST_CHECKPOINT]")
        ->type_name("DIR")
        ->check([](const std::string& path) {
          return path.empty() ? "it is empty: give a folder" : "";
        });
    AddSeconds(run, "--checkpoint-every", run_.checkpoint_every_seconds,
               "Between two checkpoints on disk [$HEADFIRST_CHECKPOINT_EVERY, or 300]");
    run.add_flag("--accept-changes", run_.accept_changes,
                 "Go on although the command or its input files have changed");
    run.add_flag("--check-restart", run_.check_restart,
                 "Only test whether a restart changes the Simulation's state or output");
    run.footer(
        "headfirst run [OPTIONS] [headfirstd's options] -- PROGRAM [ARGUMENTS]\n"
        "It exits with the status of the rank that failed first.");
  }

  // Takes the daemon's options and the program out of a line with `run`, and returns the rest.
  std::vector<char*> SeparateJob(const std::vector<char*>& words) {
    auto next = words.begin() + 1;
    while (next < words.end() && **next == '-') next += *next == std::string("--dir") ? 2 : 1;
    if (next >= words.end() || *next != std::string("run")) return words;
    std::vector<char*> rest(words.begin(), ++next);
    while (next != words.end() && (**next == '-' || !run_.daemon_options.empty())) {
      if (*next == std::string("-np")) (*next)[2] = '\0';  // As mpirun spells -n.
      const std::string word = *next++;
      if (word == "--") break;
      const std::string name = word.substr(0, word.starts_with("--") ? word.find('=') : 2);
      const CLI::Option* option =
          word.starts_with('-') ? app_.get_subcommand("run")->get_option_no_throw(name) : nullptr;
      if (option == nullptr) {
        run_.daemon_options.push_back(word);
        continue;
      }
      rest.push_back(next[-1]);
      if (word == name && option->get_expected_min() > 0 && next != words.end())
        rest.push_back(*next++);
    }
    run_.command.assign(next, words.end());
    return rest;
  }

  void AddBlockCommands() {
    constexpr const char* kPidHelp = "Act as this PID [the calling shell's]";
    CLI::App& alloc = Add("alloc", "Allocate a block and print its offset", Alloc, alloc_);
    AddSizeOption(alloc, "size", alloc_.size, "Such as 512, 64K or 1.5MiB")->required();
    AddSizeOption(alloc, "--alignment,--align", alloc_.alignment, "A power of two [8]");
    AddNumber(alloc, "--pid", alloc_.pid, kPidHelp);
    alloc.add_option("--label", alloc_.label, "Shown beside the PID");
    alloc.add_flag("--hold", alloc_.hold, "Attach, and keep the block until standard input closes")
        ->excludes("--pid");
    AddSeconds(alloc, "--wait", alloc_.wait_seconds, "Wait this long for room");

    CLI::App& free = Add("free", "Free a block: FREED, UNALLOCATED or SEGFAULT", Free, free_);
    AddNumber(free, "offset", free_.offset, "As alloc printed it")->required();
    AddNumber(free, "--pid", free_.pid, kPidHelp);
    AddNumber(free, "--id", free_.id, "Only if the block has this id");
    free.add_flag("--force", free_.force, "Whoever owns it. Needs the admin token");

    CLI::App& release = Add("release", "Free all of one owner's blocks", Release, release_);
    AddNumber(release, "pid,--pid", release_.pid, "The owner's PID");
    AddNumber(release, "--owner-id", release_.owner_id, "Or its id, as `owners` shows it");
    release.add_flag("--even-if-alive", release_.even_if_alive, "Although it may still write");

    CLI::App& unpublish = Add("unpublish", "Remove a block's name, or a queue that nobody has open",
                              Unpublish, unpublish_);
    unpublish.add_option("name", unpublish_.name, "As `names` shows it")->required();
    AddNumber(unpublish, "--pid", unpublish_.pid, kPidHelp);
    unpublish.add_flag("--force", unpublish_.force, "Whoever owns it. Needs the admin token");
  }

  void AddInspectionCommands() {
    CLI::App& list =
        Add("list", "List your running daemons, and the jobs that they serve", ListDaemons);
    list.remove_option(list.get_option("--dir"));
    AddLook("layout", "List every block, as the paper's tables do", ShowLayout);
    AddLook("stats", "Show use, fragmentation and counts", ShowStats);
    AddLook("owners", "Show who holds how much", ShowOwners);
    AddLook("names", "List published blocks, barriers, locks, queues and pipes, and who waits",
            ShowNames);
    CLI::App& map = AddLook("map", "Draw the region, by owner", ShowMap, map_);
    AddNumber(map, "--width", map_.width, "Cells in a row [64]")->check(CLI::Range(1, 1000));
    AddNumber(map, "--rows", map_.rows, "[16]")->check(CLI::Range(1, 1000));
    CLI::App& top = AddLook("top", "Follow the stats and the largest owners", Top, top_);
    AddSeconds(top, "--interval", top_.interval_seconds, "[1]");
    AddNumber(top, "--count", top_.count, "Stop after this many [never]");
    AddLook("verify", "Look for overruns, and name who probably did them", Verify);
    Add("health", "Exit with 0 if the daemon is serving", ShowHealth);
  }

  void AddLoad() {
    CLI::App& load =
        Add("load", "Run client processes that allocate, fill, check and free", Load, load_);
    AddNumber(load, "--clients", load_.clients, "Processes [1]")->check(CLI::Range(1, 4096));
    AddSeconds(load, "--seconds,--duration", load_.seconds, "[5]");
    load.add_option("--workload", load_.workload, "[steady]")
        ->transform(CLI::IsMember({"steady", "mixed", "fill"}, CLI::ignore_case));
    load.add_option("--way", load_.way, "[call]")
        ->transform(CLI::IsMember({"call", "batch", "arena"}, CLI::ignore_case));
    AddNumber(load, "--live", load_.live, "Blocks that each client holds [a share of the region]");
    AddSizeOption(load, "--max-size", load_.max_size, "Requests are from 1 byte to this [1KiB]");
    AddNumber(load, "--batch", load_.batch, "Operations in a batch [1024]")
        ->check(CLI::Range(uint64_t{1}, kMaxBatchItems));
    AddNumber(load, "--poll", load_.poll_microseconds,
              "Look for an answer this long before sleeping")
        ->type_name("MICROSECONDS");
    load.add_flag("--no-lanes", load_.no_lanes, "Make every call on the socket");
    AddSeconds(load, "--wait", load_.wait_for_daemon_seconds, "Wait this long for a daemon [0]");
    AddNumber(load, "--seed", load_.seed, "[1]");
    load.add_flag("--sabotage", load_.sabotage,
                  "Have one client write into the others' blocks, to see the check fail");
  }

  void AddReplay() {
    CLI::App& replay = Add("replay", "Run a trace: does the workload fit?", Replay, replay_);
    replay.add_option("trace", replay_.trace, "A file, or - for standard input")->required();
    auto* local = replay.add_flag("--local", replay_.local, "On a heap alone, without a daemon");
    replay.add_flag("--fit", replay_.fit, "Find how small a region serves under each policy");
    AddRegionSizeOption(replay, "--size", replay_.heap.region_bytes, "The region's size [16MiB]");
    AddPolicyOptions(replay, replay_.heap.policy, replay_.heap.head_reserve_percent);
    for (const char* name : {"--fit", "--size", "--policy", "--head-reserve"}) {
      replay.get_option(name)->needs(local);
    }
  }

  CLI::App app_{"Uses and inspects a headfirstd.", "headfirst"};
  std::function<Outcome()> chosen_;
  bool only_looks_ = false;
  CommonOptions common_;
  RunOptions run_;
  AllocOptions alloc_;
  FreeOptions free_;
  ReleaseOptions release_;
  UnpublishOptions unpublish_;
  MapOptions map_;
  TopOptions top_;
  ReplayOptions replay_;
  LoadOptions load_;
};

}  // namespace
}  // namespace headfirst::cli

int main(int argc, char** argv) { return headfirst::cli::CommandLine().Run(argc, argv); }
