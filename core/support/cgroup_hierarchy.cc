#include "core/support/cgroup_hierarchy.h"

#include <algorithm>

#include <absl/strings/match.h>
#include <absl/strings/str_replace.h>
#include <absl/strings/str_split.h>

#include "core/support/system_files.h"

namespace headfirst {
namespace {

std::string Unescape(const std::string& path) {
  return absl::StrReplaceAll(path, {{"\\040", " "}, {"\\011", "\t"}, {"\\134", "\\"}});
}

}  // namespace

CgroupHierarchy::CgroupHierarchy(std::string controller, std::string proc)
    : controller_(std::move(controller)), proc_(std::move(proc)) {
  for (const std::string& line : ReadLines(proc_ + "/mountinfo")) {
    const std::vector<std::string> fields = absl::StrSplit(line, ' ');
    if (fields.size() < 10) continue;
    const std::string& type = fields[fields.size() - 3];
    if (type == "cgroup2" || (type == "cgroup" && IsListedIn(fields.back()))) {
      mounts_.push_back(
          {type == "cgroup", fields[3] == "/" ? "" : Unescape(fields[3]), Unescape(fields[4])});
    }
  }
}

bool CgroupHierarchy::IsListedIn(const std::string& controllers) const {
  return absl::StrContains("," + controllers + ",", "," + controller_ + ",");
}

std::vector<CgroupFolder> CgroupHierarchy::Folders() const {
  std::vector<CgroupFolder> folders;
  for (const std::string& line : ReadLines(proc_ + "/cgroup")) {
    const std::vector<std::string> fields = absl::StrSplit(line, absl::MaxSplits(':', 2));
    if (fields.size() != 3 || (!fields[1].empty() && !IsListedIn(fields[1]))) continue;
    const bool version_1 = !fields[1].empty();
    const std::string own = fields[2] == "/" ? "" : fields[2];
    const auto mount = std::ranges::find_if(mounts_, [&](const Mount& m) {
      return m.version_1 == version_1 && absl::StartsWith(own + "/", m.root + "/");
    });
    if (mount == mounts_.end()) continue;
    for (std::string below = own.substr(mount->root.size());; below.resize(below.rfind('/'))) {
      folders.push_back({mount->path + below, version_1, /*top=*/below.empty()});
      if (below.empty()) break;
    }
  }
  return folders;
}

}  // namespace headfirst
