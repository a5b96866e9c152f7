// What the bindings of barriers, locks and queues share.
#pragma once

#include <absl/strings/str_cat.h>

#include "client/python/binding/bindings.h"

namespace headfirst::python {

inline absl::Duration Timeout(py::handle seconds) {
  if (seconds.is_none() || seconds.ptr() == Py_True) return absl::InfiniteDuration();
  const double number = PyFloat_AsDouble(seconds.ptr());
  if (PyErr_Occurred() != nullptr) throw py::error_already_set();
  if (number >= 0) return absl::Seconds(number);
  throw py::value_error(absl::StrCat("cannot wait ", number, " seconds: give 0 or more, or None"));
}

// The clients that have opened a barrier or a lock, by fork generation. Guarded by the GIL.
inline auto& Parties() {
  static auto& parties =
      *new std::map<std::pair<uint64_t, const Origin*>, std::weak_ptr<const Origin>>;
  return parties;
}

// A Barrier, Lock or Queue that one thread can close while others use it.
template <typename T>
class Member {
 public:
  template <typename Open>
  Member(const PyClient& client, const char* kind, Open open)
      : kind_(kind),
        origin_(client.origin),
        client_closed_(client.closed),
        handle_(Unlocked([&] { return open(client.client()); })) {
    NoteUse();
  }

  Member(Member&&) noexcept = default;
  ~Member() {
    if (origin_ != nullptr) Drop();
  }

  bool closed() const { return *closed_; }
  const std::shared_ptr<const Origin>& origin() const { return origin_; }

  void Close() {
    *closed_ = true;
    Drop();
    origin_ = nullptr;
  }

  // Runs a call that waits for no peer, and so is allowed after the client is closed.
  template <typename Call>
  auto Use(Call call) {
    const T handle = Live();
    return Unlocked([&] { return call(handle); });
  }

  // Runs a call that ends if this handle or its client is closed.
  template <typename Call>
  auto Wait(Call call) {
    if (*client_closed_) throw py::value_error("the client is closed: connect again");
    return Use([&](const T& handle) -> decltype(call(handle)) {
      const absl::Cleanup restore = [was = std::exchange(waiting, &*closed_)] { waiting = was; };
      auto result = call(handle);
      if (result.ok() || !absl::IsCancelled(StatusOf(result))) return result;
      if (!*closed_ && !*client_closed_) return result;
      return absl::InvalidArgumentError(absl::StrCat("the ", *client_closed_ ? "client" : kind_,
                                                     " was closed while this call waited"));
    });
  }

  // The fork generation in which a `with` block on it last began.
  uint64_t entered_in = internal::ForkGeneration();

 private:
  static const absl::Status& StatusOf(const absl::Status& status) { return status; }
  template <typename Value>
  static const absl::Status& StatusOf(const absl::StatusOr<Value>& result) {
    return result.status();
  }

  // Closing waits for the daemon, and so for any thread that is in a call.
  void Drop() {
    WithoutGil([last = std::exchange(handle_, {})]() mutable { last = {}; });
  }

  const T& Live() {
    if (*closed_) throw py::value_error(absl::StrCat("the ", kind_, " is closed: open it again"));
    if (generation_ != internal::ForkGeneration()) NoteUse();
    return handle_;
  }

  void NoteUse() {
    generation_ = internal::ForkGeneration();
    if (std::is_same_v<T, Queue>) return;
    std::erase_if(Parties(), [](const auto& entry) { return entry.second.expired(); });
    Parties()[{generation_, origin_.get()}] = origin_;
  }

  const char* kind_;
  std::shared_ptr<const Origin> origin_;
  std::shared_ptr<std::atomic<bool>> client_closed_;
  std::unique_ptr<std::atomic<bool>> closed_ = std::make_unique<std::atomic<bool>>(false);
  T handle_;  // Guarded by the GIL. Each call has a copy.
  uint64_t generation_ = 0;
};

template <typename T>
py::class_<Member<T>> BindMember(py::module_& module, const char* name) {
  return py::class_<Member<T>>(module, name)
      .def_property_readonly("closed", &Member<T>::closed, "Whether this handle has been closed.")
      .def("close", &Member<T>::Close,
           "close()\n\nEnds this handle's waits with ValueError, and lets go of it.");
}

}  // namespace headfirst::python
