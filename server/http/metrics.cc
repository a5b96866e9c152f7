#include <absl/strings/ascii.h>
#include <prometheus/counter.h>
#include <prometheus/gauge.h>
#include <prometheus/registry.h>
#include <prometheus/text_serializer.h>

#include "core/support/text.h"
#include "server/http/views.h"

namespace headfirst::server {

std::string RenderMetrics(const Observer& observer) {
  prometheus::Registry registry;
  const auto adder = [&](auto build) {
    return [&registry, build](const std::string& name, const char* help, uint64_t value,
                              const prometheus::Labels& labels = {}) {
      build()
          .Name("headfirst_" + name)
          .Help(help)
          .Register(registry)
          .Add(labels)
          .Increment(static_cast<double>(value));
    };
  };
  const auto gauge = adder(prometheus::BuildGauge);
  const auto counter = adder(prometheus::BuildCounter);

  const v1::Stats stats = observer.Stats();
  gauge("build_info", "The version and the policy.", 1,
        {{"version", HEADFIRST_VERSION}, {"policy", stats.policy()}});
  gauge("region_bytes", "The size of the region.", stats.region_bytes());
  gauge("resident_bytes", "The memory behind the region.", stats.resident_bytes());
  gauge("used_bytes", "Addressable bytes of used blocks.", stats.used_bytes());
  gauge("free_bytes", "Addressable bytes of free blocks.", stats.free_bytes());
  gauge("overhead_bytes", "Bytes of headers.", stats.overhead_bytes());
  gauge("peak_used_bytes", "The most that was used at once.", stats.peak_used_bytes());
  gauge("largest_allocatable_bytes", "The largest request that would succeed.",
        stats.largest_allocatable_bytes());
  gauge("external_fragmentation_bytes", "Free bytes outside the largest free run.",
        stats.external_fragmentation_bytes());
  gauge("ledger_bytes", "The size of the ledger.", stats.ledger_bytes());
  gauge("quota_bytes", "The most that one owner may hold, or 0.", stats.quota_bytes());
  gauge("used_blocks", "Used blocks.", stats.used_blocks());
  gauge("free_blocks", "Free blocks.", stats.free_blocks());
  gauge("owners", "Declared and attached owners.", stats.owners());
  gauge("published_names", "Published names.", stats.published_names());
  gauge("barriers", "Barriers.", stats.barriers());
  gauge("locks", "Locks.", stats.locks());
  gauge("queues", "Queues.", stats.queues());
  gauge("pipes", "Pipes.", stats.pipes());
  gauge("queued_messages", "Unfinished messages in all queues.", stats.queued_messages());
  gauge("open_references", "Open references.", stats.open_references());
  gauge("open_lanes", "Lanes that are open.", stats.open_lanes());
  gauge("waiting_calls", "Calls that wait for room, a name or a queue.", stats.waiting_calls());
  counter("allocations_total", "Allocations that succeeded.", stats.allocations());
  counter("refusals_total", "Allocations refused for want of room or quota.", stats.refusals());
  for (const auto& [result, count] : {std::pair("freed", stats.frees()),
                                      {"unallocated", stats.unallocated_frees()},
                                      {"segfault", stats.segfaults()}}) {
    counter("frees_total", "Frees, by result.", count, {{"result", result}});
  }
  counter("reclaimed_owners_total", "Owners that died attached.", stats.reclaimed_owners());
  counter("reclaimed_blocks_total", "Blocks that they held.", stats.reclaimed_blocks());
  counter("damaged_headers_total", "Headers found overwritten.", stats.damaged_headers());

  // By label, because a series for each short-lived process would swamp Prometheus.
  for (const auto list = observer.Owners(); const v1::OwnerUsage& usage : list.owners()) {
    const prometheus::Labels labels = {{"label", Printable(usage.owner().label())}};
    gauge("owned_bytes", "Bytes held by the owners with this label.", usage.bytes(), labels);
    gauge("owned_blocks", "Blocks held by the owners with this label.", usage.blocks(), labels);
  }

  constexpr uint64_t kMostNames = 1000;
  for (const v1::NameInfo& info : observer.Names(/*most_blocks=*/0, kMostNames)) {
    const std::string name = Printable(info.name());
    const prometheus::Labels labels = {{"name", name}};
    if (info.kind() == v1::PIPE) {  // The daemon does not know who waits on one.
      for (int i = 0; i < info.ends_size(); ++i) {
        const prometheus::Labels end = {{"name", name}, {"end", std::to_string(i)}};
        gauge("pipe_unread_bytes", "Bytes that this end has sent and the other has not read.",
              info.ends(i).unread_bytes(), end);
        gauge("pipe_end_gone", "1 if this end has been closed, or its owner has died.",
              info.ends(i).gone() ? 1 : 0, end);
      }
      continue;
    }
    gauge("waiters", "Owners that wait on this barrier, lock or queue, up to 64.",
          info.waiters().size(),
          {{"name", name}, {"kind", absl::AsciiStrToLower(v1::NameKind_Name(info.kind()))}});
    if (info.kind() == v1::BARRIER) {
      gauge("barrier_parties", "The parties of this barrier.", info.parties(), labels);
    } else if (info.kind() == v1::LOCK) {
      gauge("lock_held", "1 if this lock is held.", info.has_holder() ? 1 : 0, labels);
    } else {
      gauge("queue_messages", "Messages that wait in this queue.", info.messages(), labels);
      gauge("queue_jobs", "Jobs of this queue that are out.", info.jobs(), labels);
    }
  }
  return prometheus::TextSerializer().Serialize(registry.Collect());
}

}  // namespace headfirst::server
