// What --http serves.
#pragma once

#include <string>

#include "server/http/observer.h"

namespace headfirst::server {

// page.html.
extern const char* const kPage;

// For the page, as JSON: the stats, the owners, the first names, and a map of [from, to) of the
// region. Its size does not depend on the number of blocks.
std::string RenderState(const Observer& observer, uint64_t from, uint64_t to);

// Prometheus's text format.
std::string RenderMetrics(const Observer& observer);

}  // namespace headfirst::server
