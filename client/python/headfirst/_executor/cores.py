"""How many cores this process may use."""

import math
import os
from pathlib import Path
from typing import Iterator


def _quotas(groups: Path, mounts: Path) -> Iterator[float]:
    """Of this process's cgroups, of either version, and of those above them."""
    for line in groups.read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        if controllers and "cpu" not in controllers.split(","):
            continue
        own = Path(path.lstrip("/"))
        for group in (mounts / controllers / part for part in (own, *own.parents)):
            files = ["cpu.cfs_quota_us", "cpu.cfs_period_us"] if controllers else ["cpu.max"]
            try:
                quota, period = " ".join((group / name).read_text() for name in files).split()
                if int(quota) > 0:
                    yield int(quota) / int(period)
            except (OSError, ValueError):  # It has no limit, or is not visible from here.
                pass


def usable_cores(groups: Path = Path("/proc/self/cgroup"),
                 mounts: Path = Path("/sys/fs/cgroup")) -> int:
    quotas = _quotas(groups, mounts) if groups.exists() else ()
    return min([len(os.sched_getaffinity(0)), *(math.ceil(quota) for quota in quotas)])
