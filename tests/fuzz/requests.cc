// Any sequence of requests and restarts leaves the books right, and a refusal changes nothing.
#include <fcntl.h>

#include "server/rules/allocator.h"
#include "tests/fuzz/fuzz.h"

namespace headfirst::fuzz {
namespace {

using google::protobuf::FieldDescriptor;
using server::Allocator;
using server::Credentials;
using server::QueueRules;

class Run {
 public:
  explicit Run(std::span<const uint8_t> input) : input_(input) {
    options_.policy = Byte() % 2 == 0 ? Policy::kHeadFirst : Policy::kClassic;
    options_.quota_bytes = Byte() % 2 * 3000;
    Start();
    options_.fresh = false;
    while (!input_.empty()) Step();
    Restart();
  }

 private:
  uint8_t Byte() {
    if (input_.empty()) return 0;
    return std::exchange(input_, input_.subspan(1)).front();
  }

  // Small numbers and real offsets, which reach the rules, and extremes, which test them.
  uint64_t Number(const std::string& field) {
    const uint64_t byte = Byte();
    if (byte >= 248) return (uint64_t{1} << Byte() % 64) - byte % 2 * 2;
    if (field.find("offset") != std::string::npos) {
      const std::vector<HeapRow> rows = store_->heap().Layout();
      return rows[byte % rows.size()].offset;
    }
    return field.starts_with("size") ? byte * byte / 16
           : field == "id"           ? byte / 128 * (byte % 8)
                                     : byte % 5;
  }

  void Fill(google::protobuf::Message& request) {
    const auto& write = *request.GetReflection();
    for (int i = 0; i < request.GetDescriptor()->field_count(); ++i) {
      const FieldDescriptor* field = request.GetDescriptor()->field(i);
      if (field->is_repeated() && field->cpp_type() == FieldDescriptor::CPPTYPE_MESSAGE) {
        for (int n = Byte() % 3; n > 0; --n) Fill(*write.AddMessage(&request, field));
      } else if (field->cpp_type() == FieldDescriptor::CPPTYPE_ENUM) {
        write.SetEnumValue(&request, field, Byte() % 7);
      } else if (field->is_repeated()) {
        for (int n = Byte() % 4; n > 0; --n)
          write.AddUInt64(&request, field, Number(std::string(field->name())));
      } else if (field->cpp_type() == FieldDescriptor::CPPTYPE_UINT64) {
        write.SetUInt64(&request, field, Number(std::string(field->name())));
      } else if (field->cpp_type() == FieldDescriptor::CPPTYPE_UINT32) {
        write.SetUInt32(&request, field, Byte() % 4);
      } else if (field->cpp_type() == FieldDescriptor::CPPTYPE_BOOL) {
        write.SetBool(&request, field, Byte() % 2 != 0);
      } else {
        write.SetString(&request, field, std::string(Byte() % 5 * 70, 'x'));
      }
    }
  }

  template <typename Request>
  Request Make() {
    Request request;
    Fill(request);
    return request;
  }

  template <typename Rules>
  Rules& RulesOf() {
    if constexpr (std::is_same_v<Rules, Allocator>) {
      return *allocator_;
    } else {
      return allocator_->queues();
    }
  }

  Credentials Caller() {
    const uint8_t byte = Byte();
    const server::Owner* owner = store_->owners().Find(byte % 8);
    return {byte >= 128, owner && owner->attached() && !owner->departed ? owner->id : 0,
            uint64_t{byte} / 8 % 8};
  }

  template <typename Rules, typename Request, typename Response>
  void Call(absl::Status (Rules::*rule)(const Credentials&, const Request&, Response&)) {
    const std::string before = Picture();
    const Credentials caller = Caller();
    Response response;
    const absl::Status status = (RulesOf<Rules>().*rule)(caller, Make<Request>(), response);
    Check(!absl::IsInternal(status) && (status.ok() || Picture() == before), status.ToString());
  }

  template <typename Rules, typename Request, typename Response>
  void Call(server::Outcome (Rules::*rule)(const Credentials&, const Request&, Response&,
                                           server::Attempt)) {
    const Credentials caller = Caller();
    const std::string before = Picture();
    const auto answer = std::make_shared<std::optional<absl::Status>>();
    Response response;
    last_wait_ =
        allocator_->Call(RulesOf<Rules>(), rule, caller, Make<Request>(), response,
                         [answer](const auto& status, const auto&) {
                           Check(!std::exchange(*answer, status), "a call was answered twice");
                         });
    const absl::Status status = answer->value_or(absl::OkStatus());
    Check(!absl::IsInternal(status) && (status.ok() || Picture() == before), status.ToString());
  }

  // Unlike a POSIX lock, one on an open file description shows as held in this process too.
  void Attach() {
    const size_t number = Byte() % locks_.size();
    v1::AttachRequest request;
    v1::AttachResponse response;
    request.set_lock_file(std::to_string(number));
    if (std::exchange(locks_[number], UniqueFd()).valid())
      return static_cast<void>(allocator_->ReclaimDead());
    locks_[number] = UniqueFd(open(TheDirectory().PathOf("alive/" + request.lock_file()).c_str(),
                                   O_RDWR | O_CREAT, 0600));
    struct flock lock = {.l_type = F_WRLCK};
    fcntl(locks_[number].get(), F_OFD_SETLK, &lock);
    Check(allocator_->Attach({}, request, response));
  }

  void Step() {
    switch (Byte() % 26) {
      case 0:
        Call(&Allocator::Free);
        break;
      case 1:
        Call(&Allocator::Resize);
        break;
      case 2:
        Call(&Allocator::Batch);
        break;
      case 3:
        Call(&Allocator::Transfer);
        break;
      case 4:
        Call(&Allocator::Publish);
        break;
      case 5:
        Call(&Allocator::Unpublish);
        break;
      case 6:
        Call(&Allocator::Open);
        break;
      case 7:
        Call(&Allocator::Close);
        break;
      case 8:
        Call(&Allocator::Detach);
        break;
      case 9:
        Call(&Allocator::ReleaseOwner);
        break;
      case 10:
        Call(&Allocator::GetLayout);
        break;
      case 11:
        Call(&Allocator::GetBlock);
        break;
      case 15:
        Call(&Allocator::Lend);
        break;
      case 16:
        Call(&Allocator::Borrow);
        break;
      case 17:
      case 18:
        Call(&Allocator::Join);
        break;
      case 19:
        Call(&QueueRules::Put);
        break;
      case 20:
        Call(&QueueRules::Get);
        break;
      case 21:
        Call(&QueueRules::Ack);
        break;
      case 12:
        Attach();
        break;
      case 13:
        Restart();
        break;
      case 14:
        allocator_->CancelWait(last_wait_);
        break;
      default:
        Call(&Allocator::Allocate);
    }
    allocator_->ServeWaiters();
    v1::VerifyResponse verdict;
    Check(allocator_->Verify({}, {}, verdict));
    Check(verdict.ok(), "the daemon misplaced a header");
  }

  std::string Picture() {
    v1::GetLayoutResponse layout;
    v1::ListOwnersResponse owners;
    Check(allocator_->GetLayout({}, {}, layout));
    Check(allocator_->ListOwners({}, {}, owners));
    layout.clear_version();
    return layout.SerializeAsString() + owners.SerializeAsString();
  }

  void Start() {
    allocator_.reset();
    store_ = server::Store::Open(TheDirectory(), options_).value();
    liveness_ = server::Liveness::Open(TheDirectory()).value();
    allocator_.emplace(*store_, liveness_, options_);
    Check(allocator_->ResumeOwners());
  }

  void Restart() {
    const std::string before = Picture();
    Start();
    Check(Picture() == before, "a restart changed the state");
  }

  std::span<const uint8_t> input_;
  server::Options options_ = {.region_bytes = 32 * kKiB, .fresh = true};
  std::array<UniqueFd, 3> locks_;
  std::unique_ptr<server::Store> store_;
  server::Liveness liveness_;
  std::optional<Allocator> allocator_;
  server::WaitId last_wait_ = 0;
};

}  // namespace

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  const Run run({data, size});
  return 0;
}

}  // namespace headfirst::fuzz
