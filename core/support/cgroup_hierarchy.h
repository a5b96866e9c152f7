// Finds the folders of a process's cgroups, of version 1 or 2.
#pragma once

#include <string>
#include <vector>

namespace headfirst {

struct CgroupFolder {
  std::string path;
  bool version_1 = false;
  bool top = false;  // No ancestor of it is visible.
};

class CgroupHierarchy {
 public:
  // `controller` is such as "memory", and `proc` is the process's folder in /proc.
  explicit CgroupHierarchy(std::string controller, std::string proc = "/proc/self");

  // The cgroup that the process is in now, and then its ancestors. A system that has both versions
  // gives both, and only one of them has the controller's files.
  std::vector<CgroupFolder> Folders() const;

 private:
  struct Mount {
    bool version_1;
    std::string root;  // The cgroup that shows at `path`.
    std::string path;
  };

  bool IsListedIn(const std::string& controllers) const;

  std::string controller_;
  std::string proc_;
  std::vector<Mount> mounts_;
};

}  // namespace headfirst
