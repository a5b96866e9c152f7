// headfirstd's command line.
#include <cstdio>
#include <map>

#include <CLI/CLI.hpp>
#include <absl/strings/ascii.h>
#include <absl/strings/match.h>
#include <absl/strings/str_replace.h>

#include "core/support/flags.h"
#include "server/daemon.h"
#include "server/options.h"
#include "server/system/log.h"
#include "server/system/process.h"
#include "server/system/process_limits.h"

namespace headfirst::server {
namespace {

// This runs before the shared libraries' constructors, one of which opens a descriptor.
[[gnu::used, gnu::section(".preinit_array")]] constexpr void (*kFirstOfAll)() = OpenStandardStreams;

void AddOptions(CLI::App& app, Options& options, std::string& log_level) {
  app.add_option("--dir", options.dir, "The directory, on a tmpfs [/dev/shm/headfirst-<uid>]")
      ->type_name("DIR");
  const auto take_auto = [&options](const std::string& size) {
    options.auto_size = absl::EqualsIgnoreCase(absl::StripAsciiWhitespace(size), "auto");
    return options.auto_size ? "0" : size;
  };
  AddRegionSizeOption(
      app, "--size", options.region_bytes,
      "The region's size, or auto to take memory as blocks need it [the ledger's, or 16MiB]")
      ->transform(take_auto);
  AddRegionSizeOption(app, "--max-size", options.max_bytes,
                      "With --size auto: the most it may take [the size of its tmpfs]");
  app.add_flag("--dump-region", options.dump_region,
               "Include the region in the daemon's core dumps");
  AddPolicyOptions(app, options.policy, options.head_reserve_percent);
  AddSizeOption(app, "--quota", options.quota_bytes, "The most that one owner may hold [no limit]");
  app.add_option("--group", options.group, "Let this group's members use the daemon")
      ->type_name("GROUP");
  app.add_flag("--fresh", options.fresh, "Discard the blocks that an earlier daemon left");
  app.add_flag("--temporary", options.temporary,
               "Stop when the parent process ends, and keep no files");
  app.add_option("--parent-pid", options.parent_pid,
                 "With --temporary: the parent's PID, in case it ends before the daemon starts")
      ->type_name("PID")
      ->transform(Decimal());
  app.add_option("--loan-seconds", options.loan_seconds,
                 "How long a block sent by reference outlives its sender [30]")
      ->type_name("SECONDS")
      ->transform(Decimal());
  app.add_option("--poll", options.poll_microseconds,
                 "Look for the next call this long before sleeping; 0 never does [100]")
      ->type_name("MICROSECONDS")
      ->transform(Decimal())
      ->check(CLI::Range(0, 1'000'000).description(""));
  app.add_flag("--no-lanes", options.no_lanes,
               "Take calls on sockets only, not through shared memory");
  app.add_option("--listen", options.listen, "Also serve gRPC on TCP")->type_name("HOST:PORT");
  app.add_option("--http", options.http, "Serve a live page and /metrics")->type_name("HOST:PORT");
  app.add_option("--allowed-hosts", options.allowed_hosts,
                 "The only names, beside localhost and addresses, by which --http may be called")
      ->type_name("NAME,...")
      ->delimiter(',');
  auto* token = app.add_option("--token-file", options.token_file, "The token that TCP requires");
  app.add_flag("--no-auth", options.no_auth, "Allow TCP beyond loopback without a token");
  auto* cert = app.add_option("--tls-cert", options.tls_cert, "Encrypt TCP with this certificate");
  auto* key = app.add_option("--tls-key", options.tls_key, "The certificate's private key");
  for (CLI::Option* option : {token, cert, key}) option->type_name("FILE");
  cert->needs(key);
  key->needs(cert);
  app.add_option("--log-level", log_level, "[info]")
      ->type_name("LEVEL")
      ->transform(
          CLI::IsMember({"trace", "debug", "info", "warn", "warning", "error", "critical", "off"},
                        CLI::ignore_case));

  for (CLI::Option* option : app.get_options()) {
    if (option == app.get_help_ptr()) continue;
    const std::string name = absl::StrReplaceAll(option->get_lnames().front(), {{"-", "_"}});
    option->envname("HEADFIRST_" + absl::AsciiStrToUpper(name));
  }
}

int Main(int argc, char** argv) {
  CLI::App app("Owns a shared-memory region and hands out blocks of it over gRPC.", "headfirstd");
  Options options;
  std::string log_level = "info";
  AddOptions(app, options, log_level);
  if (const std::optional<int> exit_code = ParseFlags(app, argc, argv)) return *exit_code;

  if (options.max_bytes && !options.auto_size) {
    return ReportFailure(app,
                         absl::InvalidArgumentError(
                             "--max-size limits only --size auto: add that, or give --size alone"));
  }

  const UniqueFd stop_signals = CatchStopSignals(/*on_hangup=*/options.temporary);
  AdaptToLimits();
  if (const absl::Status threads = CheckThreads(); !threads.ok())
    return ReportFailure(app, threads);
  StartLogging(log_level);
  const absl::Status status = RunDaemon(options, stop_signals.get());
  StopLogging();
  return status.ok() ? 0 : ReportFailure(app, status);
}

}  // namespace
}  // namespace headfirst::server

int main(int argc, char** argv) { return headfirst::server::Main(argc, argv); }
