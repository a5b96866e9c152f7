#include "server/rpc/grpc_server.h"

#include <sys/socket.h>

#include <deque>
#include <list>
#include <optional>
#include <thread>
#include <tuple>

#include <absl/container/node_hash_map.h>
#include <absl/strings/str_cat.h>
#include <absl/synchronization/mutex.h>
#include <google/protobuf/message_lite.h>
#include <grpc/grpc.h>
#include <grpc/grpc_security.h>
#include <grpcpp/alarm.h>
#include <grpcpp/generic/async_generic_service.h>
#include <grpcpp/resource_quota.h>
#include <grpcpp/security/server_credentials.h>
#include <grpcpp/server_builder.h>

#include "core/support/status_macros.h"
#include "core/support/text.h"
#include "headfirst/limits.h"
#include "server/rpc/grpc_log.h"
#include "server/system/process_limits.h"

namespace headfirst::server {
namespace {

using Clock = std::chrono::steady_clock;
using google::protobuf::MessageLite;

// What the completion queue hands back.
using Event = std::function<void(bool ok)>;

// Abseil's codes are gRPC's.
grpc::Status ToGrpc(const absl::Status& status) {
  return {static_cast<grpc::StatusCode>(status.code()), ErrorText(status)};
}

// What gRPC's handshake found out about a connection. There is one for each, which all its calls
// share, so its address tells connections apart. A peer's name does not: the form differs between
// versions of gRPC, and later ones give all Unix sockets the same.
using AuthContext = std::unique_ptr<grpc_auth_context, decltype(&grpc_auth_context_release)>;

// Only the credentials of AdoptLocal give this type, and only to a Unix socket. Whatever else, or
// nothing, counts as the network.
bool IsLocal(const grpc_auth_context* context) {
  if (context == nullptr) return false;
  grpc_auth_property_iterator types = grpc_auth_context_find_properties_by_name(
      context, GRPC_TRANSPORT_SECURITY_TYPE_PROPERTY_NAME);
  const grpc_auth_property* type = grpc_auth_property_iterator_next(&types);
  return type != nullptr && absl::string_view(type->value, type->value_length) == "local";
}

class OpenCall;

// One connection.
struct Peer {
  size_t open_calls = 0;
  // Requests that wait their turn, because the connection has many calls open.
  std::list<OpenCall*> deferred;
};

// What the calls of one server share.
struct Switchboard {
  GrpcServer::Config config;
  grpc::AsyncGenericService service;
  std::unique_ptr<grpc::ServerCompletionQueue> queue;
  size_t open_calls ABSL_GUARDED_BY(loop_lock) = 0;
  // Large replies that have yet to leave.
  size_t unread_bytes ABSL_GUARDED_BY(loop_lock) = 0;
  // Those of them whose calls have not been cancelled for it, oldest first.
  std::list<OpenCall*> backlog ABSL_GUARDED_BY(loop_lock);
  size_t backlog_bytes ABSL_GUARDED_BY(loop_lock) = 0;
  absl::node_hash_map<const grpc_auth_context*, Peer> peers ABSL_GUARDED_BY(loop_lock);
  std::deque<Peer*> turns;  // Those with deferred requests. Only the server's thread uses it.
};

// One call, from waiting for it to its last event, after which it deletes itself.
class OpenCall final : public Call {
 public:
  explicit OpenCall(Switchboard& board) : board_(board) {
    context_.AsyncNotifyWhenDone(&ended_);
    board_.service.RequestCall(&context_, &stream_, board_.queue.get(), board_.queue.get(),
                               &arrived_);
  }

  absl::string_view Header(absl::string_view key) const override {
    const auto found = context_.client_metadata().find({key.data(), key.size()});
    if (found == context_.client_metadata().end()) return "";
    return {found->second.data(), found->second.size()};
  }

  bool Parse(MessageLite& request) override {
    grpc::Slice bytes;
    const bool whole =
        request_.TrySingleSlice(&bytes).ok() || request_.DumpToSingleSlice(&bytes).ok();
    request_.Clear();
    if (whole && request.ParseFromArray(bytes.begin(), static_cast<int>(bytes.size()))) return true;
    Finish(absl::InvalidArgumentError(
        absl::StrCat("the request is not a valid ", request.GetTypeName())));
    return false;
  }

  void Reply(const MessageLite& response) override {
    loop_lock.AssertHeld();
    if (over_) return;
    grpc::Slice slice(response.ByteSizeLong());
    std::ignore = response.SerializeWithCachedSizesToArray(const_cast<uint8_t*>(slice.begin()));
    const grpc::ByteBuffer buffer(&slice, 1);
    JoinBacklog(slice.size());
    sending_ = true;
    if (route_->shape == Route::Shape::kUnary) {
      over_ = true;
      stream_.WriteAndFinish(buffer, {}, grpc::Status::OK, Expect(sent_));
    } else {
      stream_.Write(buffer, Expect(sent_));
    }
  }

  void Skip() override {
    if (!over_) stream_.Read(&request_, Expect(received_));
  }

  void Finish(const absl::Status& status) override {
    if (!std::exchange(over_, true)) stream_.Finish(ToGrpc(status), Expect(sent_));
  }

  bool sending() const override { return sending_; }
  void OnEnd(std::function<void()> callback) override { on_end_ = std::move(callback); }

  // Handles one request of the connection whose turn it is. REQUIRES: one is deferred.
  static void HandleDeferred(Switchboard& board) ABSL_EXCLUSIVE_LOCKS_REQUIRED(loop_lock) {
    Peer* peer = board.turns.front();
    board.turns.pop_front();
    OpenCall* call = peer->deferred.front();
    peer->deferred.pop_front();
    if (!peer->deferred.empty()) board.turns.push_back(peer);
    call->Handle(true);
  }

 private:
  void Arrived(bool ok) ABSL_EXCLUSIVE_LOCKS_REQUIRED(loop_lock) {
    if (!ok) {  // The server is stopping, and `ended_` will not come.
      delete this;
      return;
    }
    new OpenCall(board_);
    ++board_.open_calls;
    auth_.reset(grpc_call_auth_context(context_.c_call()));
    peer_ = &board_.peers[auth_.get()];
    ++peer_->open_calls;
    if (const absl::Status admitted = Admit(); admitted.ok()) {
      Skip();
    } else {
      Finish(admitted);
    }
    Settle();
  }

  absl::Status Admit() ABSL_EXCLUSIVE_LOCKS_REQUIRED(loop_lock) {
    if (!IsLocal(auth_.get())) {
      absl::Status admitted = board_.config.access->AdmitFromNetwork(Header("authorization"));
      if (!admitted.ok()) return admitted;
    }
    if (board_.open_calls > kMaxOpenCalls) {
      return absl::ResourceExhaustedError(absl::StrCat(
          "the limit of ", kMaxOpenCalls, " open calls is reached: end some streams first"));
    }
    const auto found = board_.config.routes.find(context_.method());
    if (found == board_.config.routes.end()) {
      return absl::UnimplementedError("this daemon has no method " + Quoted(context_.method()));
    }
    route_ = &found->second;
    return absl::OkStatus();
  }

  // Served as they come, a thousand calls on one connection would all go before another's one.
  void Received(bool ok) ABSL_EXCLUSIVE_LOCKS_REQUIRED(loop_lock) {
    constexpr size_t kFewCalls = 4;
    if (!ok || peer_->open_calls <= kFewCalls) return Handle(ok);
    if (peer_->deferred.empty()) board_.turns.push_back(peer_);
    peer_->deferred.push_back(this);
  }

  void Handle(bool ok) ABSL_EXCLUSIVE_LOCKS_REQUIRED(loop_lock) {
    if (ok && !over_) {
      route_->handle(*this);
    } else if (route_->shape == Route::Shape::kTwoWayStream) {
      Finish(absl::OkStatus());
    } else {
      Finish(absl::InvalidArgumentError("the call came without a request"));
    }
    Settle();
  }

  void Sent(bool ok) ABSL_EXCLUSIVE_LOCKS_REQUIRED(loop_lock) {
    sending_ = false;
    LeaveBacklog();
    board_.unread_bytes -= std::exchange(unread_bytes_, 0);
    if (ok && !over_ && route_->shape == Route::Shape::kTwoWayStream) Skip();
    Settle();
  }

  void Ended() ABSL_EXCLUSIVE_LOCKS_REQUIRED(loop_lock) {
    over_ = true;
    if (on_end_) on_end_();
    Settle();
  }

  // Clients that ask for large replies and do not read them must not fill the daemon's memory.
  // A client that reads is never the oldest for long, so the oldest is cancelled.
  void JoinBacklog(size_t bytes) ABSL_EXCLUSIVE_LOCKS_REQUIRED(loop_lock) {
    constexpr size_t kSmallReplyBytes = 4 * kKiB;
    if (bytes <= kSmallReplyBytes) return;
    unread_bytes_ = bytes;
    board_.unread_bytes += bytes;
    backlog_place_ = board_.backlog.insert(board_.backlog.end(), this);
    board_.backlog_bytes += bytes;
    HangUpOnStalled(bytes);
    while (board_.backlog_bytes > kMaxUnreadReplyBytes) {
      board_.backlog.front()->context_.TryCancel();
      board_.backlog.front()->LeaveBacklog();
    }
  }

  // Cancelling a call frees nothing while its socket is full. Once unread replies reach their
  // limit, this hangs up on sockets that have been full since they were at half of it. The further
  // they exceed the limit, the shorter the stall that is enough.
  void HangUpOnStalled(size_t new_bytes) ABSL_EXCLUSIVE_LOCKS_REQUIRED(loop_lock) {
    constexpr size_t kHalf = kMaxUnreadReplyBytes / 2;
    Connections& connections = *board_.config.connections;
    if (board_.unread_bytes <= kHalf) return connections.ForgetStalls();
    connections.ExtendStalls(new_bytes);
    if (board_.unread_bytes <= kMaxUnreadReplyBytes) return;
    const size_t excess = board_.unread_bytes - kMaxUnreadReplyBytes;
    connections.HangUpOnStallsOver(kHalf - std::min(kHalf, excess));
  }

  void LeaveBacklog() ABSL_EXCLUSIVE_LOCKS_REQUIRED(loop_lock) {
    if (!backlog_place_) return;
    board_.backlog.erase(*backlog_place_);
    backlog_place_.reset();
    board_.backlog_bytes -= unread_bytes_;
  }

  Event* Expect(Event& event) {
    ++expected_events_;
    return &event;
  }

  void Settle() ABSL_EXCLUSIVE_LOCKS_REQUIRED(loop_lock) {
    if (--expected_events_ != 0) return;
    --board_.open_calls;
    if (--peer_->open_calls == 0) board_.peers.erase(auth_.get());
    delete this;
  }

  Switchboard& board_;
  grpc::GenericServerContext context_;
  grpc::GenericServerAsyncReaderWriter stream_{&context_};
  grpc::ByteBuffer request_;
  const Route* route_ = nullptr;
  AuthContext auth_{nullptr, grpc_auth_context_release};
  Peer* peer_ = nullptr;
  std::function<void()> on_end_;
  int expected_events_ = 2;  // Its arrival and its end.
  bool sending_ = false;
  bool over_ = false;
  size_t unread_bytes_ = 0;
  std::optional<std::list<OpenCall*>::iterator> backlog_place_;
  Event arrived_ = [this](bool ok) ABSL_EXCLUSIVE_LOCKS_REQUIRED(loop_lock) { Arrived(ok); };
  Event received_ = [this](bool ok) ABSL_EXCLUSIVE_LOCKS_REQUIRED(loop_lock) { Received(ok); };
  Event sent_ = [this](bool ok) ABSL_EXCLUSIVE_LOCKS_REQUIRED(loop_lock) { Sent(ok); };
  Event ended_ = [this](bool) ABSL_EXCLUSIVE_LOCKS_REQUIRED(loop_lock) { Ended(); };
};

class Server final : public GrpcServer {
 public:
  explicit Server(Config config) { board_.config = std::move(config); }

  bool Start() {
    RedirectGrpcLog();
    // Debian's Abseil has this debugging aid on, and gRPC pays for it at every lock.
    absl::SetMutexDeadlockDetectionMode(absl::OnDeadlockCycle::kIgnore);
    // gRPC is never shut down: that would wait for ever for any thread that it had failed to start.
    grpc_init();
    grpc::ServerBuilder builder;
    builder.RegisterAsyncGenericService(&board_.service);
    builder.SetResourceQuota(grpc::ResourceQuota().Resize(kMaxTransportBytes));
    builder.AddChannelArgument(GRPC_ARG_MAX_CONCURRENT_STREAMS, int{kMaxCallsPerConnection});
    // Probing would widen the flow-control windows, and with them what a flood can queue here.
    builder.AddChannelArgument(GRPC_ARG_HTTP2_BDP_PROBE, 0);
    builder.AddChannelArgument(GRPC_ARG_ENABLE_CHANNELZ, 0);
    constexpr auto kFromFd =
        grpc::ServerBuilder::experimental_type::ExternalConnectionType::FROM_FD;
    local_ = builder.experimental().AddExternalConnectionAcceptor(
        kFromFd, grpc::experimental::LocalServerCredentials(UDS));
    tcp_ = builder.experimental().AddExternalConnectionAcceptor(kFromFd, TcpCredentials());
    board_.queue = builder.AddCompletionQueue();
    server_ = builder.BuildAndStart();
    // If only one call were awaited, a flood would queue inside gRPC, where connections do not take
    // turns.
    constexpr int kCallsAwaited = 32;
    for (int i = 0; server_ != nullptr && i < kCallsAwaited; ++i) new OpenCall(board_);
    thread_ = std::thread([this] { Serve(); });
    return server_ != nullptr;
  }

  ~Server() override {
    if (server_ != nullptr) server_->Shutdown(gpr_inf_past(GPR_CLOCK_MONOTONIC));
    // An alarm that is due queues its event at once, and may be destroyed before that is taken.
    grpc::Alarm().Set(board_.queue.get(), gpr_inf_past(GPR_CLOCK_MONOTONIC), &stop_);
    thread_.join();
  }

  void AdoptLocal(UniqueFd connection) override { HandOver(std::move(connection), *local_); }
  void AdoptTcp(UniqueFd connection) override { HandOver(std::move(connection), *tcp_); }

 private:
  using ExternalAcceptor = grpc::experimental::ExternalConnectionAcceptor;

  // From 1.60, gRPC aborts on a connection that has been reset, or that names no listener.
  static void HandOver(UniqueFd connection, ExternalAcceptor& acceptor) {
    sockaddr_storage peer = {};
    socklen_t size = sizeof peer;
    if (getpeername(connection.get(), reinterpret_cast<sockaddr*>(&peer), &size) != 0) return;
    ExternalAcceptor::NewConnectionParameters parameters;
    parameters.fd = connection.release();
    parameters.listener_fd = parameters.fd;  // It only records the number.
    acceptor.HandleNewConnection(&parameters);
  }

  std::shared_ptr<grpc::ServerCredentials> TcpCredentials() const {
    if (board_.config.tls_cert.empty()) return grpc::InsecureServerCredentials();
    grpc::SslServerCredentialsOptions tls;
    tls.pem_key_cert_pairs.push_back({board_.config.tls_key, board_.config.tls_cert});
    return grpc::SslServerCredentials(tls);
  }

  void Serve() {
    Clock::time_point next_turn;
    int misses = 0;
    Clock::time_point poll_until;
    for (;;) {
      if (stopping_ && board_.turns.empty()) {
        stopping_ = false;
        board_.queue->Shutdown();
      }
      const bool polling = Clock::now() < poll_until || !board_.turns.empty();
      const gpr_timespec deadline = (polling ? gpr_inf_past : gpr_inf_future)(GPR_CLOCK_MONOTONIC);
      void* event = nullptr;
      bool ok = false;
      const auto outcome = board_.queue->AsyncNext(&event, &ok, deadline);
      if (outcome == grpc::CompletionQueue::SHUTDOWN) return;
      // After an event, gRPC comes back empty-handed once before it looks at the sockets again.
      misses = outcome == grpc::CompletionQueue::GOT_EVENT ? 0 : std::min(misses + 1, 2);
      const bool idle = misses == 2;
      if (misses == 0) {
        const Loop::Lock lock(*board_.config.loop);
        (*static_cast<Event*>(event))(ok);
        poll_until = Clock::now() + board_.config.poll;
      }
      if (!board_.turns.empty()) {
        // While others wait, deferred requests get half of the time.
        const Clock::time_point start = Clock::now();
        if (!idle && start < next_turn) continue;
        const Loop::Lock lock(*board_.config.loop);
        OpenCall::HandleDeferred(board_);
        next_turn = start + 2 * (Clock::now() - start);
      } else if (idle && polling) {
        std::this_thread::yield();  // On a busy machine, the next request needs this core.
      }
    }
  }

  Switchboard board_;
  std::unique_ptr<ExternalAcceptor> local_;
  std::unique_ptr<ExternalAcceptor> tcp_;
  std::unique_ptr<grpc::Server> server_;
  bool stopping_ = false;
  Event stop_ = [this](bool) { stopping_ = true; };
  std::thread thread_;
};

}  // namespace

absl::StatusOr<std::unique_ptr<GrpcServer>> GrpcServer::Start(Config config) {
  HF_RETURN_IF_ERROR(CheckRoomForGrpc());
  auto server = std::make_unique<Server>(std::move(config));
  if (server->Start()) return server;
  return absl::InternalError("gRPC did not start: run with --log-level debug for its reason");
}

}  // namespace headfirst::server
