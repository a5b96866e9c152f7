"""Cgroups of a test's own, below the one that it runs in."""

import os
import signal
from contextlib import contextmanager, suppress
from pathlib import Path
from uuid import uuid4

import pytest
from harness import eventually

CONTROL_FILES = {"memory": ("memory.limit_in_bytes", "memory.max"), "pids": ("pids.max",),
                 "freezer": ("freezer.state", "cgroup.freeze")}


class Cgroup:
    def __init__(self, path, controller):
        self.path = path
        self.control_file = next((path / name for name in CONTROL_FILES[controller]
                                  if (path / name).exists()), None)
        # The words that run a command in it.
        self.prefix = ("sh", "-c", 'echo 0 > "$0" && exec "$@"', path / "cgroup.procs")

    def limit(self, value):
        self.control_file.write_text(str(value))

    @contextmanager
    def frozen(self):
        on, off = ("1", "0") if self.control_file.name == "cgroup.freeze" else ("FROZEN", "THAWED")
        self.control_file.write_text(on)
        try:
            yield
        finally:
            self.control_file.write_text(off)

    def remove(self):
        for pid in (self.path / "cgroup.procs").read_text().split():
            with suppress(ProcessLookupError):
                os.kill(int(pid), signal.SIGKILL)
        with suppress(OSError):
            self.path.rmdir()
        return not self.path.exists()


@contextmanager
def cgroup(controller, parent=None):
    """A new cgroup. Skips the test if there can be none."""
    lines = Path("/proc/self/cgroup").read_text().splitlines()
    own = dict(line.split(":", 2)[1:] for line in lines)
    below = f"{controller}{own[controller]}" if controller in own else own.get("", "")
    path = Path(parent.path if parent else f"/sys/fs/cgroup/{below}", f"headfirst-{uuid4().hex}")
    try:
        path.mkdir()
    except OSError:
        pytest.skip("making a cgroup is not allowed here")
    group = Cgroup(path, controller)
    try:
        if not parent and not group.control_file:
            pytest.skip(f"new cgroups have no {controller} controller here")
        yield group
    finally:
        eventually(group.remove)
