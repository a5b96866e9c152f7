// What takes an object's place in a forked child, which must not touch what it has inherited.
#pragma once

#include <atomic>
#include <memory>

namespace headfirst::internal {

// Thread-safe. It takes no lock, since the child could inherit one that is held.
template <typename T>
class Successor {
 public:
  ~Successor() { Reset(); }

  // Null if there is none yet. After a further fork it is inherited too, and has a successor
  // itself.
  const std::shared_ptr<T>* get() const { return slot_.load(); }

  // Returns `made`, or what another thread has set first.
  const std::shared_ptr<T>* Set(std::shared_ptr<T> made) {
    auto own = std::make_unique<std::shared_ptr<T>>(std::move(made));
    std::shared_ptr<T>* first = nullptr;
    return slot_.compare_exchange_strong(first, own.get()) ? own.release() : first;
  }

  void Reset() { delete slot_.exchange(nullptr); }

 private:
  std::atomic<std::shared_ptr<T>*> slot_ = nullptr;
};

}  // namespace headfirst::internal
