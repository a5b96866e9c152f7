#include "server/daemon.h"

#include <cstdio>
#include <cstring>

#include <absl/cleanup/cleanup.h>
#include <absl/strings/ascii.h>
#include <absl/strings/str_replace.h>

#include "core/support/leftovers.h"
#include "core/support/status_macros.h"
#include "core/support/text.h"
#include "headfirst/size.h"
#include "server/http/http_server.h"
#include "server/lane/lane_server.h"
#include "server/loop/limit_reader.h"
#include "server/loop/listener.h"
#include "server/rpc/acceptor.h"
#include "server/rpc/health.h"
#include "server/rpc/reflection.h"
#include "server/rpc/sockets.h"
#include "server/rpc/stats_feed.h"
#include "server/rules/allocator.h"
#include "server/service/allocator_service.h"
#include "server/system/log.h"
#include "server/system/process.h"
#include "server/system/process_limits.h"
#include "server/system/tls.h"

namespace headfirst::server {
namespace {

// How often the daemon does the chores that are not urgent.
constexpr std::chrono::milliseconds kRarely(1000);

std::string ForShell(const std::string& word) {
  const auto plain = [](char c) { return absl::ascii_isalnum(c) || std::strchr("/:._-", c); };
  if (std::ranges::all_of(word, plain)) return word;
  return absl::StrCat("'", absl::StrReplaceAll(word, {{"'", "'\\''"}}), "'");
}

struct Port {
  UniqueFd listener;
  bool loopback = false;
  std::string for_ready_line;
};

// Opens nothing if `text` is empty.
absl::StatusOr<Port> OpenPort(const char* flag, const std::string& text, const char* protocol,
                              const Options& options) {
  if (text.empty()) return Port();
  const bool may_expose = options.no_auth || !options.token_file.empty();
  HF_ASSIGN_OR_RETURN(TcpAddress address, ResolveTcp(flag, text, may_expose));
  HF_ASSIGN_OR_RETURN(UniqueFd listener, ListenTcp(address));
  return Port{std::move(listener), address.loopback,
              absl::StrCat(", ", protocol, " on ", address.ToString())};
}

void PrintReadyLine(const Directory& directory, const HeapOptions& heap, const std::string& also) {
  const std::string line = absl::StrCat(
      "headfirstd ready: ", FormatSize(heap.region_bytes), ", ", PolicyName(heap.policy), ", in ",
      directory.path(), also, ". Try: grpcurl -plaintext ",
      ForShell("unix://" + directory.PathOf(kSocketEntry)), " headfirst.v1.Allocator/GetStats");
  std::puts(Printable(line).c_str());
  std::fflush(stdout);
}

bool IsEmpty(const Store& store) {
  return store.owners().all().empty() && store.heap().used_bytes() == 0;
}

std::string Holdings(const Store& store) {
  return absl::StrCat(store.heap().Stats().used_blocks, " blocks and ", store.owners().size(),
                      " owners");
}

// Without the region, the ledger is of no use to the next daemon.
void Leave(const Directory& directory, Store& store, bool temporary) {
  directory.Remove(kSocketEntry);
  directory.Remove(kLanesEntry);
  // Whoever else has the mark locked will start another daemon, or remove the files.
  if (temporary && IsMarkLocked(directory.path())) return;
  if (!temporary && !IsEmpty(store) && !absl::IsDataLoss(store.RestoreFiles())) {
    Log(Level::kInfo, "keeping the files in ", directory.path(), " for ", Holdings(store),
        ": the next daemon there resumes with them, unless it is given --fresh");
    return;
  }
  for (const char* entry : {kLedgerEntry, kRegionEntry, kAdminTokenEntry, kAliveEntry}) {
    directory.Remove(entry);
  }
  if (temporary && directory.CheckInPlace().ok()) RemoveDirectory(directory.path());
}

void Stop(Loop& loop, const char* why) ABSL_EXCLUSIVE_LOCKS_REQUIRED(loop_lock) {
  Log(Level::kInfo, "stopping on ", why);
  loop.Stop();
}

}  // namespace

absl::Status RunDaemon(const Options& options, int stop_signals) {
  const Parent parent(options.parent_pid);
  RaiseDescriptorLimit();
  HF_RETURN_IF_ERROR(CheckDescriptors());
  HF_ASSIGN_OR_RETURN(const std::string path, ResolveDirectory(options.dir));
  GrpcServer::Config config;
  if (!options.tls_cert.empty()) {
    HF_ASSIGN_OR_RETURN(config.tls_cert, ReadOptionFile("--tls-cert", options.tls_cert));
    HF_ASSIGN_OR_RETURN(config.tls_key, ReadOptionFile("--tls-key", options.tls_key));
    HF_RETURN_IF_ERROR(CheckTlsPair(config.tls_cert, config.tls_key));
  }
  HF_ASSIGN_OR_RETURN(Port tcp, OpenPort("--listen", options.listen, "gRPC", options));
  HF_ASSIGN_OR_RETURN(Port web, OpenPort("--http", options.http, "HTTP", options));

  HF_ASSIGN_OR_RETURN(const Directory directory, Directory::Lock(path, options.group));
  UniqueFd mark;
  if (options.temporary) {
    RemoveLeftoversAround(path);
    // Before a large region is made, but files that a lasting daemon kept must first prove usable.
    if (access(directory.PathOf(kLedgerEntry).c_str(), F_OK) != 0) mark = MarkTemporary(path);
  }
  HF_ASSIGN_OR_RETURN(const auto store, Store::Open(directory, options));
  if (options.dump_region) store->region().IncludeInCoreDumps();
  HF_ASSIGN_OR_RETURN(Liveness liveness, Liveness::Open(directory));
  Allocator allocator(*store, liveness, options);
  HF_RETURN_IF_ERROR(allocator.ResumeOwners());
  if (!IsEmpty(*store)) Log(Level::kInfo, "resuming with ", Holdings(*store));
  if (options.temporary) {
    mark = MarkTemporary(path);
  } else {
    directory.Remove(kTemporaryEntry);
  }
  const absl::Cleanup tidy = [&] {
    allocator.ReclaimDead();
    mark = UniqueFd();
    Leave(directory, *store, options.temporary);
  };
  HF_ASSIGN_OR_RETURN(const Access access, Access::Load(directory, options.token_file));

  HF_ASSIGN_OR_RETURN(const auto loop,
                      Loop::Create(std::chrono::microseconds(options.poll_microseconds)));
  loop_lock.AssertHeld();  // No other thread has the loop yet.
  Connections connections;
  std::unique_ptr<Acceptor> acceptor;
  HF_ASSIGN_OR_RETURN(
      const auto local,
      Listener::InDirectory(*loop, directory, kSocketEntry, [&](UniqueFd fd, bool spare) {
        acceptor->AcceptLocal(std::move(fd), spare);
      }));
  const Listener network(*loop, std::move(tcp.listener), [&](UniqueFd fd, bool spare) {
    acceptor->AcceptTcp(std::move(fd), spare);
  });

  AllocatorService service(allocator, access);
  std::optional<LaneServer> lanes;
  std::unique_ptr<Listener> lane_listener;
  directory.Remove(kLanesEntry);
  if (!options.no_lanes) {
    lanes.emplace(*loop, service, allocator);
    HF_ASSIGN_OR_RETURN(lane_listener,
                        Listener::InDirectory(*loop, directory, kLanesEntry,
                                              std::bind_front(&LaneServer::Accept, &*lanes)));
  }
  // Cleaners of old files delete things. All is well if they can be put back.
  HealthService health([&] {
    loop_lock.AssertHeld();
    HF_RETURN_IF_ERROR(directory.CheckInPlace());
    absl::Status restored = store->RestoreFiles();
    restored.Update(local->Restore());
    if (lane_listener) restored.Update(lane_listener->Restore());
    restored.Update(liveness.Restore());
    restored.Update(access.Restore(directory));
    return restored;
  });
  StatsFeed feed(allocator);
  service.AddTo(config.routes);
  feed.AddTo(config.routes);
  health.AddTo(config.routes);
  AddReflection(config.routes);
  config.access = &access;
  config.connections = &connections;
  config.poll = std::chrono::microseconds(options.poll_microseconds);

  config.loop = loop.get();

  loop->Watch(stop_signals, [&] {
    loop_lock.AssertHeld();
    if (const char* signal = ReadStopSignal(stop_signals)) Stop(*loop, signal);
  });
  loop->Watch(liveness.events(), [&] { allocator.ReclaimDead(); });
  loop->Every([&] { return allocator.TimeBetweenChores(); }, [&] { allocator.DoChores(); });
  if (store->pages() != nullptr) {
    loop->Every([&] { return store->pages()->TimeUntilWork(); }, [&] { allocator.WorkOnPages(); });
  }
  loop->Every(std::chrono::minutes(10), [&] {
    if (directory.CheckInPlace().ok()) directory.Touch();
  });
  loop->Every([&] { return feed.empty() ? kRarely : StatsFeed::kShortestInterval / 2; },
              [&] { feed.Send(); });
  loop->Every(kRarely, [&] {
    loop_lock.AssertHeld();
    health.Refresh();
    store->CompactLedger();
    if (options.temporary && parent.HasEnded()) Stop(*loop, "the end of its parent");
  });
  const HeapOptions heap = store->heap().options();

  HF_ASSIGN_OR_RETURN(const auto server, GrpcServer::Start(config));
  acceptor = std::make_unique<Acceptor>(*server, connections);
  std::unique_ptr<HttpServer> http;
  if (web.listener.valid()) {
    const Observer observer(allocator, *store, *loop);
    HF_ASSIGN_OR_RETURN(http,
                        HttpServer::Start(std::move(web.listener),
                                          {access, observer, web.loopback, options.allowed_hosts,
                                           config.tls_cert, config.tls_key}));
  }
  std::optional<LimitReader> limit_reader;
  if (store->pages() != nullptr) {
    limit_reader.emplace(*loop, directory.memory_limit(), [&] { allocator.UseReading(); });
  }
  PrintReadyLine(directory, heap, tcp.for_ready_line + web.for_ready_line);
  // A temporary daemon is part of another program, whose readiness is for that one to report.
  if (!options.temporary) NotifyReady();
  loop->Run();
  return absl::OkStatus();
}

}  // namespace headfirst::server
