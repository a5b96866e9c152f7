#include "server/store/owner.h"

#include <absl/strings/str_cat.h>

#include "core/support/text.h"

namespace headfirst::server {

std::string NameOf(const Owner& owner) {
  return absl::StrCat("pid ", owner.pid, owner.label.empty() ? "" : " " + Quoted(owner.label),
                      owner.attached() ? " (attached" : " (declared", " owner ", owner.id, ")");
}

}  // namespace headfirst::server
