#pragma once

#include <string>

#include <absl/status/status.h>

namespace headfirst::server {

// Whether OpenSSL would serve with this chain of certificates and this key, both in PEM form. gRPC
// starts even if it would not, and then turns every caller away.
absl::Status CheckTlsPair(const std::string& certificates, const std::string& key);

}  // namespace headfirst::server
