#include <absl/strings/ascii.h>
#include <prometheus/counter.h>
#include <prometheus/gauge.h>
#include <prometheus/registry.h>
#include <prometheus/text_serializer.h>

#include "core/support/stats_fields.h"
#include "core/support/text.h"
#include "server/http/views.h"

namespace headfirst::server {

std::string RenderMetrics(const Observer& observer) {
  prometheus::Registry registry;
  const auto adder = [&](auto build, const char* suffix) {
    return [&registry, build, suffix](const std::string& name, const char* help, auto value,
                                      const prometheus::Labels& labels = {}) {
      build()
          .Name("headfirst_" + name + suffix)
          .Help(help)
          .Register(registry)
          .Add(labels)
          .Increment(static_cast<double>(value));
    };
  };
  const auto gauge = adder(prometheus::BuildGauge, "");
  const auto counter = adder(prometheus::BuildCounter, "_total");
  const auto frees = [&](const char*, const char* result, uint64_t value) {
    counter("frees", "Frees, by result.", value, {{"result", result}});
  };
  const auto none = [](const auto&...) {};

  const v1::Stats stats = observer.Stats();
  gauge("build_info", "The version and the policy.", 1,
        {{"version", HEADFIRST_VERSION}, {"policy", stats.policy()}});
#define HF_ADD(field, metric, rank, text) \
  if (next == (rank)) metric(#field, text, stats.field());
  for (int next = 0; next <= v1::Stats::descriptor()->field_count(); ++next) {
    HF_STATS_FIELDS(HF_ADD)
  }
#undef HF_ADD

  // By label, because a series for each short-lived process would swamp Prometheus.
  for (const auto list = observer.Owners(); const v1::OwnerUsage& usage : list.owners()) {
    const prometheus::Labels labels = {{"label", Printable(usage.owner().label())}};
    gauge("owned_bytes", "Bytes held by the owners with this label.", usage.bytes(), labels);
    gauge("owned_blocks", "Blocks held by the owners with this label.", usage.blocks(), labels);
  }

  if (const auto simulation = observer.Simulation()) {
    gauge("simulation_step", "Steps that the simulation has finished.", simulation->step());
    gauge("simulation_steps_per_second", "Its present rate.", simulation->steps_per_second());
    gauge("simulation_checkpoint_step", "The step of its newest checkpoint, or 0.",
          simulation->checkpoint_step());
    gauge("simulation_saved_step", "The step of its newest checkpoint on disk, or 0.",
          simulation->saved_step());
  }

  constexpr uint64_t kMostNames = 1000;
  for (const v1::NameInfo& info : observer.Names(/*most_blocks=*/0, kMostNames)) {
    const std::string name = Printable(info.name());
    const prometheus::Labels labels = {{"name", name}};
    if (info.kind() == v1::PIPE) {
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
