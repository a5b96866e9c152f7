// Queues. The package derives its class from this one.
#include "client/python/items.h"
#include "client/python/member.h"

namespace headfirst::python {
namespace {

void Put(Member<Queue>& self, const py::bytes& metadata, const std::vector<Pin>& pins,
         py::handle timeout) {
  const absl::string_view bytes(PyBytes_AS_STRING(metadata.ptr()),
                                static_cast<size_t>(PyBytes_GET_SIZE(metadata.ptr())));
  self.Wait([&, limit = Timeout(timeout)](const Queue& queue) {
    // Copies of the handles, so that other threads can use those while a full queue is waited for.
    std::vector<Block> copies;
    std::vector<const Block*> blocks;
    const absl::Cleanup disown = [&] {
      for (Block& copy : copies) copy.TakeGrant();
    };
    copies.reserve(pins.size());
    blocks.reserve(pins.size());
    for (const Pin& pin : pins) {
      if (pin.shared == nullptr) return absl::InvalidArgumentError("an arena's object is no block");
      blocks.push_back(&copies.emplace_back(pin.shared->grant));
    }
    return queue.Put(bytes, blocks, limit);
  });
}

py::list Handles(QueueMessage& message, const std::shared_ptr<const Origin>& origin) {
  py::list handles;
  for (Block& block : message.blocks) handles.append(Handle(std::move(block), origin));
  return handles;
}

}  // namespace

void BindQueue(py::module_& module) {
  using Self = Member<Queue>;
  module.def("encode", [](const PyClient& client, py::handle value) {
    const EncodedItem item = EncodeItem(value, *client.origin, /*pickle=*/false);
    std::string bytes(item.size(), '\0');
    item.CopyTo(bytes.data());
    return py::make_tuple(py::bytes(bytes), item.pins, item.raw);
  });
  module.def("decode", [](std::string_view metadata, const py::list& blocks) {
    return DecodeItem(metadata, blocks, /*pickle=*/false).item;
  });
  py::class_<Job>(module, "Job").def("end", [](Job& self, bool requeue) {
    Job job = std::move(self);
    Unlocked([&] { return requeue ? job.Requeue() : job.Ack(); });
  });
  BindMember<Queue>(module, "Queue")
      .def(py::init([](const PyClient& owner, const std::string& name, uint32_t maxsize) {
        return Self(owner, "queue",
                    [&](const Client& client) { return client.Queue(name, maxsize); });
      }))
      .def("_put", Put)
      .def("_get",
           [](Self& self, py::handle timeout) {
             const std::shared_ptr<const Origin> origin = self.origin();
             QueueMessage message =
                 self.Wait([limit = Timeout(timeout)](const Queue& it) { return it.Get(limit); });
             return py::make_tuple(py::bytes(message.metadata), Handles(message, origin));
           })
      .def("_get_job", [](Self& self, py::handle timeout) {
        const std::shared_ptr<const Origin> origin = self.origin();
        Job job =
            self.Wait([limit = Timeout(timeout)](const Queue& it) { return it.GetJob(limit); });
        const py::bytes metadata(job.message().metadata);
        const py::list blocks = Handles(job.message(), origin);
        const uint32_t deliveries = job.message().deliveries;
        return py::make_tuple(std::move(job), metadata, blocks, deliveries);
      });
}

}  // namespace headfirst::python
