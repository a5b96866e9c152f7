// Queues. The package derives its class from this one.
#include <deque>

#include <absl/functional/function_ref.h>

#include "client/python/binding/buffer.h"
#include "client/python/binding/member.h"
#include "client/python/binding/room.h"
#include "client/transport/deadline.h"
#include "headfirst/limits.h"

namespace headfirst::python {
namespace {

using BoundQueue = Member<Queue>;

// Waits as Member::Wait does, but returns a status that says DEADLINE_EXCEEDED. It cannot be caught
// as a TimeoutError instead, since a signal handler may raise one of its own.
absl::Status WaitOrTimeOut(BoundQueue& self, absl::FunctionRef<absl::Status(const Queue&)> call) {
  absl::Status late;
  self.Wait([&](const Queue& queue) {
    absl::Status status = call(queue);
    if (absl::IsDeadlineExceeded(status)) std::swap(status, late);
    return status;
  });
  return late;
}

// Raises that class of headfirst._errors, unless the status is OK.
void CheckAs(const char* kind, const absl::Status& status) {
  if (status.ok()) return;
  PyErr_SetObject(Import("headfirst._errors", kind).ptr(), MessageOf(status).ptr());
  throw py::error_already_set();
}

std::shared_ptr<const Origin> OriginOf(BoundQueue& self) {
  if (self.closed()) self.Wait([](const Queue&) { return absl::OkStatus(); });  // Says so.
  return self.origin();
}

// Copies of an item's handles, so that other threads can use those while a queue is waited for.
class Attachments {
 public:
  explicit Attachments(const std::vector<Pin>& pins) {
    copies_.reserve(pins.size());
    for (const Pin& pin : pins) blocks_.push_back(&copies_.emplace_back(pin.shared->grant));
  }
  Attachments(const Attachments&) = delete;
  ~Attachments() {
    for (Block& copy : copies_) copy.TakeGrant();
  }

  std::vector<const Block*>& blocks() { return blocks_; }

 private:
  std::vector<Block> copies_;
  std::vector<const Block*> blocks_;
};

// A block for an item that is too long for a message's metadata.
Block AllocateBody(BoundQueue& self, size_t size, absl::Duration timeout) {
  const bool could_fit = size < OriginOf(self)->client.mapped_bytes().size();
  for (DropWait drops;;) {
    absl::StatusOr<Block> body;
    CheckAs("NoRoom", WaitOrTimeOut(self, [&](const Queue& queue) {
              body = queue.Allocate(size, timeout);
              return absl::IsResourceExhausted(body.status()) ? absl::OkStatus() : body.status();
            }));
    if (timeout == absl::ZeroDuration() && could_fit) CheckAs("NoRoom", body.status());
    if (body.ok() || timeout != absl::InfiniteDuration() || !drops.WorthRetrying(body.status())) {
      return Check(std::move(body));
    }
  }
}

void PutRaw(BoundQueue& self, const std::vector<Pin>& pins, const std::string& metadata,
            py::handle timeout) {
  Attachments attachments(pins);
  CheckAs("Full", WaitOrTimeOut(self, [&, limit = Timeout(timeout)](const Queue& queue) {
            return queue.Put(metadata, attachments.blocks(), limit);
          }));
}

// `parts` are the buffers that make up an item's bytes. _items.py has the format.
void Put(BoundQueue& self, const std::vector<Pin>& pins, const py::list& parts,
         py::handle timeout) {
  const absl::Duration allowed = Timeout(timeout);
  std::deque<Buffer> buffers;
  size_t size = 0;
  for (const py::handle part : parts)
    size += buffers.emplace_back(part, PyBUF_SIMPLE).bytes().size();
  const bool large = size > kMaxMessageMetadataBytes;
  if (const size_t needed = pins.size() + large; needed > kMaxMessageBlocks) {
    throw py::value_error(absl::StrCat("the item needs ", needed, " blocks, and a message has at ",
                                       "most ", kMaxMessageBlocks,
                                       ": split it, or use views of one array"));
  }
  const internal::TimeLimit limit(allowed);
  Attachments attachments(pins);
  const Block body = large ? AllocateBody(self, size, allowed) : Block();
  if (large) attachments.blocks().push_back(&body);
  std::string metadata = large ? R"({"item_in_last_block":true})" : std::string(size, '\0');
  CheckAs("Full", WaitOrTimeOut(self, [&](const Queue& queue) {
            char* next = large ? body.as<char>().data() : metadata.data();
            for (const Buffer& part : buffers)
              next = std::copy_n(part.bytes().data(), part.bytes().size(), next);
            return queue.Put(metadata, attachments.blocks(), limit.left());
          }));
}

// headfirst.Job. Until it is taken, dropping it puts its message back uncounted.
struct PyJob {
  void End(bool requeue) {
    ended = true;
    Job ending = std::move(job);
    Unlocked([&] { return requeue ? ending.Requeue() : ending.Ack(); });
  }

  Job job;
  py::object item;
  uint32_t deliveries = 0;
  bool ended = false;
  uint64_t generation = internal::ForkGeneration();
};

// The oldest message, which is not taken yet. The job's item is its metadata and its blocks.
PyJob ReceiveRaw(BoundQueue& self, py::handle timeout, bool as_job) {
  const absl::Duration allowed = Timeout(timeout);
  const std::shared_ptr<const Origin> origin = self.origin();
  Job job;
  CheckAs("Empty", WaitOrTimeOut(self, [&](const Queue& queue) {
            absl::StatusOr<Job> received = queue.Receive(allowed, as_job);
            if (received.ok()) job = std::move(*received);
            return received.status();
          }));
  QueueMessage& message = job.message();
  const uint32_t deliveries = message.deliveries;
  py::list blocks;
  for (Block& block : message.blocks) blocks.append(Handle(std::move(block), origin));
  py::tuple raw = py::make_tuple(py::bytes(message.metadata), blocks);
  return {std::move(job), std::move(raw), deliveries};
}

void BindJob(py::module_& module) {
  py::class_<PyJob>(
      module, "Job", py::dynamic_attr(),
      "An item that goes back to the front of its queue unless it is acknowledged.\n\n"
      "Get one from `Queue.job`. ``with`` gives the item, and acknowledges it if the block ends "
      "normally. A job may run twice, so make that safe.")
      .def_readwrite("item", &PyJob::item, "What was put.")
      .def_readwrite("deliveries", &PyJob::deliveries,
                     "1 the first time, and one more each time that the item has come back.")
      .def(
          "ack", [](PyJob& self) { self.End(/*requeue=*/false); },
          "ack()\n\nFinishes it, so that it does not come back.")
      .def(
          "requeue", [](PyJob& self) { self.End(/*requeue=*/true); },
          "requeue()\n\nPuts it back at the front of its queue.")
      .def("__enter__", [](const PyJob& self) { return self.item; })
      .def("__exit__",
           [](PyJob& self, py::handle kind, const py::args&) {
             // A child that was forked inside the block leaves the job to its parent.
             if (!self.ended && self.generation == internal::ForkGeneration())
               self.End(/*requeue=*/!kind.is_none());
           })
      // Reading either of these takes the message. They are properties because the interpreter runs
      // signal handlers after a call, where an exception would drop the result, but not between
      // reading an attribute and returning it.
      .def_property_readonly("_taken_as_item",
                             [](PyJob& self) {
                               self.job.MarkTaken();
                               return self.item;
                             })
      .def_property_readonly("_taken_as_job", [](const py::object& self) {
        self.cast<PyJob&>().job.MarkTaken();
        return self;
      });
}

}  // namespace

void BindQueue(py::module_& module) {
  BindJob(module);
  BindMember<Queue>(module, "Queue")
      .def(py::init([](const PyClient& owner, const std::string& name, uint32_t maxsize,
                       uint32_t max_deliveries) {
        return BoundQueue(owner, "queue", [&](const Client& client) {
          return client.Queue(name, QueueOptions{maxsize, max_deliveries});
        });
      }))
      .def("_put", Put)
      .def("_put_raw", PutRaw)
      .def("_receive_raw", ReceiveRaw)
      .def("_join",
           [](BoundQueue& self, py::handle timeout) {
             self.Wait([limit = Timeout(timeout)](const Queue& it) { return it.Join(limit); });
           })
      .def("_counts", [](BoundQueue& self) {
        const auto counts = self.Wait([](const Queue& it) { return it.GetCounts(); });
        return std::pair(counts.messages, counts.maxsize);
      });
}

}  // namespace headfirst::python
