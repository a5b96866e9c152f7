// Pipes. The package derives its class from this one. An end's steps are made with the GIL, which
// is all that makes them thread-safe, and its waits without.
#include <deque>
#include <thread>

#include "client/handles/pipe_end.h"
#include "client/python/binding/buffer.h"
#include "client/python/binding/member.h"
#include "client/python/binding/plain.h"

namespace headfirst::python {
namespace {

using internal::PipeEnd;
using internal::PipeWait;

// As in multiprocessing, a negative timeout is none at all.
absl::Duration PipeTimeout(py::handle seconds) {
  return !seconds.is_none() && seconds < py::int_(0) ? absl::ZeroDuration() : Timeout(seconds);
}

[[noreturn]] void Raise(const py::object& error) {
  PyErr_SetObject(py::type::handle_of(error).ptr(), error.ptr());
  throw py::error_already_set();
}

// A message that has left the ring, and that the program does not have yet.
struct Arrival {
  std::string bytes;
  py::object value;  // Null until it is decoded.
};

class PyPipe {
 public:
  explicit PyPipe(Pipe pipe) : end_(pipe.end()) {}

  bool closed() const { return end_ == nullptr; }
  void Close() {
    if (closed()) return;
    if (end_->in_use() && end_->PeerHasGone()) CancelLoans();
    if (const auto end = std::exchange(end_, nullptr)) end->Close();
    inherited_ = nullptr;
  }

  const std::shared_ptr<PipeEnd>& Open() const {
    if (closed()) Raise(py::handle(PyExc_OSError)("this end of the pipe is closed"));
    return end_;
  }
  // This process's own handle, which has claimed the end.
  std::shared_ptr<PipeEnd> Use() {
    if (Open()->in_use()) return end_;
    const std::shared_ptr<PipeEnd> end = end_;
    std::shared_ptr<PipeEnd> own = Unlocked([&] { return PipeEnd::Use(end); })->shared_from_this();
    if (own != end) inherited_ = end;
    if (!closed()) end_ = own;
    return Open();
  }

  // Returns where the message ends in the stream.
  uint64_t Send(std::string_view message, absl::Duration timeout) {
    size_t done = 0;
    const absl::Cleanup finish = [&] {
      if (unfinished_ == &done) unfinished_ = nullptr;
    };
    for (PipeWait wait(timeout);;) {
      const std::shared_ptr<PipeEnd> end = Use();
      if (unfinished_ != &done) {
        AwaitOtherSender(timeout);
        done = 0;  // A signal's handler may have sent a message in the middle of this one.
      }
      PipeEnd::Awaited awaited;
      unfinished_ = nullptr;
      if (CheckStep(end->TrySend(message, done, awaited))) return end->sent();
      if (done != 0) unfinished_ = &done;
      sender_ = std::this_thread::get_id();
      Unlocked([&] { return wait.Until({&awaited, 1}); });
    }
  }

  // The same for a message with a list of `loans`, which end if nobody will read it.
  void SendLending(std::string_view message, absl::Duration timeout, const py::object& loans) {
    if (!py::bool_(loans)) return void(Send(message, timeout));
    try {
      lent_.emplace_back(Send(message, timeout), loans);
    } catch (const py::error_already_set&) {
      Cancel(loans);
      throw;
    }
    // A reader takes a message out of the ring before it borrows, so the last few are kept too.
    constexpr size_t kKept = 4;
    while (!closed() && lent_.size() > kKept && lent_[kKept].first <= end_->delivered())
      lent_.pop_front();
  }

  Arrival Receive(absl::Duration timeout) {
    for (PipeWait wait(timeout);;) {
      const std::shared_ptr<PipeEnd> end = Use();
      if (!returned_->empty()) {
        const absl::Cleanup pop = [&] { returned_->pop_front(); };
        return std::move(returned_->front());
      }
      PipeEnd::Awaited awaited;
      Arrival arrival;
      const auto take = [&](std::string_view message) {
        arrival.bytes = message;
        return true;
      };
      if (CheckStep(end->TryReceive(take, awaited))) return arrival;
      Unlocked([&] { return wait.Until({&awaited, 1}); });
    }
  }

  const std::shared_ptr<std::deque<Arrival>>& returned() const { return returned_; }

 private:
  static void Cancel(const py::object& loans) {
    for (const py::handle loan : loans) loan.attr("cancel")();
  }
  void CancelLoans() {
    for (const auto& [position, loans] : std::exchange(lent_, {})) Cancel(loans);
  }

  template <typename T>
  T CheckStep(absl::StatusOr<T> result) {
    const absl::Status& status = result.status();
    if (absl::IsOutOfRange(status) || absl::IsAborted(status)) {
      CancelLoans();
      Raise(Import("headfirst._errors", "end_of_pipe")(MessageOf(status), PeerDied(status),
                                                       absl::IsAborted(status)));
    }
    return Check(std::move(result));
  }

  // The frames of two threads' messages must not mix. That is rare enough to poll for.
  void AwaitOtherSender(absl::Duration timeout) {
    const auto other = [&] { return unfinished_ && sender_ != std::this_thread::get_id(); };
    if (!other()) return;
    for (const auto deadline = internal::Deadline::After(timeout); other();) {
      if (!deadline.Check().ok())
        Check(absl::DeadlineExceededError("another thread's message kept the pipe full"));
      WithoutGil([] { std::this_thread::sleep_for(std::chrono::microseconds(200)); });
      if (PyErr_CheckSignals() != 0) throw py::error_already_set();
      Use();
    }
  }

  std::shared_ptr<PipeEnd> end_;
  std::shared_ptr<PipeEnd> inherited_;                // Dropping it would close `end_`.
  const size_t* unfinished_ = nullptr;                // Stands for the message that is partly sent.
  std::thread::id sender_;                            // Of that.
  std::deque<std::pair<uint64_t, py::object>> lent_;  // By where each message ends.
  std::shared_ptr<std::deque<Arrival>> returned_ = std::make_shared<std::deque<Arrival>>();
};

// Until it is taken, dropping it puts its message back at the front. So a signal handler's
// exception loses nothing, as for a queue's get.
class Received {
 public:
  Received(PyPipe& pipe, py::handle timeout)
      : arrival_(pipe.Receive(PipeTimeout(timeout))), returned_(pipe.returned()) {}
  Received(Received&&) noexcept = default;
  ~Received() { PutBack(); }

  void Decode() {
    if (arrival_.value) return;
    if (arrival_.bytes.starts_with(kPlainMark)) {
      const auto returned = std::move(returned_);  // One that is malformed is dropped.
      arrival_.value = DecodePlain(arrival_.bytes);
      returned_ = returned;
      return;
    }
    // It gives pickle's own error, and raises that of a signal handler.
    const py::tuple outcome =
        Import("headfirst._errors", "attempt")(Import("pickle", "loads"), bytes());
    if (!outcome[1].is_none()) {
      returned_ = nullptr;
      Raise(outcome[1]);
    }
    arrival_.value = outcome[0];
  }

  py::bytes bytes() const { return arrival_.bytes; }
  py::object value() const { return arrival_.value; }
  py::object Take(py::object result) {
    returned_ = nullptr;
    return result;
  }
  void PutBack() {
    if (returned_ != nullptr) std::exchange(returned_, nullptr)->push_front(std::move(arrival_));
  }
  std::string_view view() const { return arrival_.bytes; }

 private:
  Arrival arrival_;
  std::shared_ptr<std::deque<Arrival>> returned_;
};

std::vector<size_t> WaitForAny(const std::vector<PyPipe*>& pipes, py::handle timeout) {
  std::vector<std::shared_ptr<PipeEnd>> ends(pipes.size());
  std::vector<PipeEnd::Awaited> awaited(pipes.size());
  std::vector<size_t> ready;
  for (PipeWait wait(PipeTimeout(timeout));;) {
    for (size_t i = 0; i < pipes.size(); ++i) {
      ends[i] = pipes[i]->Use();
      if (ends[i]->IsReadable(awaited[i]) || !pipes[i]->returned()->empty()) ready.push_back(i);
    }
    if (!ready.empty()) return ready;
    const bool in_time = Unlocked([&]() -> absl::StatusOr<bool> {
      const absl::Status waited = wait.Until(awaited);
      if (waited.ok() || absl::IsDataLoss(waited)) return true;
      if (absl::IsDeadlineExceeded(waited)) return false;
      return waited;
    });
    if (!in_time) return ready;
  }
}

// What a Pipe is made from. Python cannot derive a class from an object that exists already.
struct NewEnd {
  Pipe pipe;
  std::shared_ptr<const Origin> origin;
};

struct BoundPipe : PyPipe {
  explicit BoundPipe(NewEnd& made) : PyPipe(std::move(made.pipe)), origin(made.origin) {}

  std::shared_ptr<const Origin> origin;
};

void BindNewEnds(py::module_& module) {
  const py::class_<NewEnd> new_end(module, "NewEnd");
  module.def("named_end", [](const PyClient& owner, const std::string& name, uint64_t size) {
    return NewEnd{Unlocked([&] { return owner.client().Pipe(name, size); }), owner.origin};
  });
  module.def("pair_of_ends", [](const PyClient& owner, uint64_t size) {
    auto [ours, theirs] = Unlocked([&] { return owner.client().PipePair(size); });
    return std::pair(NewEnd{std::move(ours), owner.origin},
                     NewEnd{std::move(theirs), owner.origin});
  });
  module.def("received_end", [](const Handle& handle, size_t index) {
    const Pin pin(handle.Live());
    auto block =
        std::make_shared<const Block>(Unlocked([&] { return pin.shared->block.Reopen(); }));
    return NewEnd{Pipe(Check(PipeEnd::Make(std::move(block), index, false))), pin.shared->origin};
  });
}

void BindPlain(py::module_& module) {
  module.def("encode_plain", [](py::handle value, size_t most) -> py::object {
    std::string message;
    if (!EncodePlain(value, message, most)) return py::none();
    return py::bytes(message);
  });
  module.def("decode_plain", [](std::string_view message) { return DecodePlain(message); });
}

void BindReceived(py::module_& module) {
  py::class_<Received>(module, "Received")
      // Properties, as the interpreter runs no handler between reading one and returning it.
      .def_property_readonly("as_value", [](Received& self) { return self.Take(self.value()); })
      .def_property_readonly("as_bytes", [](Received& self) { return self.Take(self.bytes()); })
      .def_property_readonly(
          "as_length", [](Received& self) { return self.Take(py::int_(self.view().size())); });
}

}  // namespace

void BindPipe(py::module_& module) {
  using Self = BoundPipe;
  BindNewEnds(module);
  BindReceived(module);
  BindPlain(module);
  module.def("wait_for_any", [](const std::vector<Self*>& pipes, py::handle timeout) {
    return WaitForAny({pipes.begin(), pipes.end()}, timeout);
  });
  py::class_<Self>(module, "Pipe")
      .def(py::init<NewEnd&>())
      .def_property_readonly("closed", &Self::closed, "Whether this end has been closed.")
      .def_property_readonly("_region", [](const Self& self) { return self.origin->Region(); })
      .def("close", &Self::Close,
           "close()\n\nEnds this handle's waits. What it has sent can still be read.")
      .def("_send_plain",
           [](Self& self, py::handle value, py::handle timeout) {
             std::string message;
             message.reserve(1024);
             if (!EncodePlain(value, message)) return false;
             self.Send(message, PipeTimeout(timeout));
             return true;
           })
      .def("_send_bytes",
           [](Self& self, py::handle buffer, py::handle timeout, const py::object& loans) {
             const Buffer message(buffer, PyBUF_SIMPLE);
             self.SendLending({message.bytes().data(), message.bytes().size()},
                              PipeTimeout(timeout), loans);
           })
      .def("_next_value",
           [](Self& self, py::handle timeout) {
             Received received(self, timeout);
             received.Decode();
             return received;
           })
      .def(
          "_next_bytes",
          [](Self& self, py::handle timeout, size_t most) {
            Received received(self, timeout);
            if (received.view().size() <= most) return received;
            Raise(py::handle(PyExc_OSError)(absl::StrCat(
                "bad message length: it has ", received.view().size(), " bytes, and stays there")));
          })
      .def("_next_into",
           [](Self& self, py::handle timeout, py::handle buffer) {
             const Buffer target(buffer, PyBUF_WRITABLE);
             Received received(self, timeout);
             if (received.view().size() > target.bytes().size())
               Raise(Import("multiprocessing", "BufferTooShort")(received.Take(received.bytes())));
             std::ranges::copy(received.view(), target.bytes().data());
             return received;
           })
      .def("_parts",
           [](const Self& self) {
             const std::shared_ptr<PipeEnd> end = self.Open()->shared_from_this();
             return std::pair(Handle(Unlocked([&] { return end->block().Reopen(); }), self.origin),
                              end->index());
           })
      .def("_pass_to_next_child",
           [](const Self& self, bool passing) {
             const std::shared_ptr<PipeEnd> end = self.Open()->shared_from_this();
             Unlocked([&] { return PipeEnd::Current(end); })->PassToNextChild(passing);
           })
      .def("_recipient_has_ended",
           [](const Self& self) {
             if (!self.closed()) self.Open()->RecipientHasEnded();
           })
      .def("_join", [](const Self& self) {
        const std::shared_ptr<PipeEnd> end = self.Open()->shared_from_this();
        Unlocked([&] { return PipeEnd::Current(end); })->Receive();
      });
}

}  // namespace headfirst::python
