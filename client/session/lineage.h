// The sessions behind one Client: its process's own, and those of the ancestors that forked it.
#pragma once

#include <atomic>
#include <memory>

#include "client/session/session.h"

namespace headfirst::internal {

// Thread-safe without a lock, since a child could inherit a lock held.
class Lineage {
 public:
  explicit Lineage(std::shared_ptr<Session> first) : newest_(new Link{std::move(first)}) {}
  ~Lineage() { delete newest_.load(); }

  // This process's session, attached if need be. Valid for as long as this object.
  absl::StatusOr<Session*> Current() {
    Link* newest = newest_.load(std::memory_order_acquire);
    if (!newest->session->inherited()) return newest->session.get();
    auto session = newest->session->AttachChild();
    if (!session.ok()) return session.status();
    auto* link = new Link{*std::move(session)};
    if (newest_.compare_exchange_strong(newest, link)) {
      link->ancestor.reset(newest);
      return link->session.get();
    }
    delete link;  // Another thread was first.
    return newest->session.get();
  }

  std::span<std::byte> region() const { return newest_.load()->session->region(); }

 private:
  struct Link {
    std::shared_ptr<Session> session;
    std::unique_ptr<Link> ancestor;
  };

  std::atomic<Link*> newest_;
};

}  // namespace headfirst::internal
