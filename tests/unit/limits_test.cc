// The limits that take too many calls to reach through a socket.
#include "headfirst/limits.h"

#include "server/rules/allocator.h"
#include "tests/support/check.h"
#include "tests/support/scratch.h"

namespace headfirst::server {
namespace {

using absl::StatusCode;
using testing::Fails;

class Limits : public ::testing::Test {
 protected:
  void SetUp() override {
    if (std::filesystem::space(scratch_.path()).available < 256 * kMiB) {
      GTEST_SKIP() << "/dev/shm has less than 256 MiB free, for this ledger and the other tests";
    }
  }

  absl::Status Publish(const std::string& name) {
    v1::AllocateRequest allocate;
    allocate.set_pid(1);
    allocate.set_size(8);
    v1::PublishRequest request;
    v1::PublishResponse response;
    request.set_pid(1);
    request.set_name(name);
    v1::AllocateResponse given;
    allocator_.Allocate({}, allocate, given, Attempt::kLast);
    request.set_offset(given.block().offset());
    return allocator_.Publish({}, request, response);
  }

  absl::Status Open(const std::string& name, uint64_t ticket) {
    v1::OpenRequest request;
    request.set_pid(2);
    request.set_name(name);
    v1::OpenResponse response;
    return allocator_.Open({.ticket = ticket}, request, response, Attempt::kFirst).status;
  }

  const testing::Scratch scratch_;
  const Directory directory_ = Directory::Lock(scratch_.path(), "").value();
  const std::unique_ptr<Store> store_ = Store::Open(directory_, {}).value();
  Liveness liveness_ = Liveness::Open(directory_).value();
  Allocator allocator_{*store_, liveness_, {}};
};

TEST_F(Limits, OnNames) {
  for (size_t i = 0; i < kMaxNames; ++i) ASSERT_OK(Publish(std::to_string(i)));
  EXPECT_TRUE(Fails(Publish("more"), StatusCode::kResourceExhausted, "262144 published names"));
  store_->Unpublish(*store_->names().Find("0"));
  EXPECT_OK(Publish("more"));
}

// Closing the newest first would never end if each close walked the others.
TEST_F(Limits, OnReferencesWhichCloseInAnyOrder) {
  ASSERT_OK(Publish("grid"));
  for (uint64_t ticket = 1; ticket <= kMaxReferences; ++ticket) ASSERT_OK(Open("grid", ticket));
  EXPECT_TRUE(Fails(Open("grid", 0), StatusCode::kResourceExhausted, "1048576 open references"));
  const uint32_t slot = *store_->names().Find("grid");
  for (uint64_t ticket = kMaxReferences; ticket > 1; --ticket) {
    ASSERT_TRUE(store_->DropReference(slot, *store_->owners().FindDeclared(2), ticket));
  }
  EXPECT_OK(Open("grid", 0));
  EXPECT_EQ(store_->references(), 2);
}

}  // namespace
}  // namespace headfirst::server
