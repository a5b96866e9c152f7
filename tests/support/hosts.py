"""Containers as hosts. Each has its own /dev/shm, processes and address, and all share one folder.

They see this machine's programs and the build, read-only, and so need no image of their own.
"""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from harness import BIN, BUILD, ROOT, eventually, run

IMAGE = "headfirst-empty"
REMOTE = ROOT / "tests/support/remote.py"


def make_image():
    with tarfile.open(fileobj=(data := io.BytesIO()), mode="w") as archive:
        for name in "tmp", "run", "root", "var/tmp":
            folder = tarfile.TarInfo(name)
            folder.type, folder.mode = tarfile.DIRTYPE, 0o1777
            archive.addfile(folder)
    subprocess.run(["docker", "import", "-", IMAGE], input=data.getvalue(), check=True,
                   capture_output=True)


class Hosts:
    """`seen` are more folders to show them, and `environment` is that of all their processes."""

    def __init__(self, seen=(), **environment):
        self._scratch = tempfile.TemporaryDirectory(prefix="hosts-")
        self.folder = Path(self._scratch.name)
        self._network, self._started = self.folder.name, []
        self._seen = {"/usr", "/etc", "/bin", "/sbin", "/lib", "/lib64", ROOT, BUILD, sys.prefix,
                      *seen}
        self._environment = {"PATH": f"{BIN}:{os.environ['PATH']}", "REMOTE_SOCKETS": self.folder,
                             "PYTHONPATH": BUILD / "python", **environment}
        if run("docker", "image", "inspect", IMAGE).returncode != 0:
            make_image()
        run("docker", "network", "create", "--internal", self._network, check=True)

    def start(self, *names):
        mounts = [f"--volume={path}:{path}:ro" for path in set(map(str, self._seen))
                  if os.path.exists(path)]
        for name in names:  # The shell reaps the orphans.
            self._started.append(name)
            run("docker", "run", "--detach", "--rm", "--shm-size=1g",
                f"--name={self._container(name)}", f"--hostname={name}", f"--network-alias={name}",
                f"--network={self._network}", *mounts, f"--volume={self.folder}:{self.folder}",
                *(f"--env={key}={value}" for key, value in self._environment.items()),
                f"--workdir={self.folder}", IMAGE, "sh", "-c", f"{REMOTE}; :", check=True)
        eventually(lambda: all((self.folder / f"{name}.socket").exists() for name in names), 60)

    def on(self, name, folder=None):
        """The start of a command that runs there."""
        return ["docker", "exec", f"--workdir={folder or self.folder}", self._container(name)]

    def pids(self, name, pattern):
        return run(*self.on(name), "pgrep", "-f", pattern).stdout.split()

    def is_clean(self, name):
        """Whether none of our processes or files is left there."""
        return not self.pids(name, "headfirstd|headfirst run") and "headfirst" not in run(
            *self.on(name), "ls", "/dev/shm", check=True).stdout

    def lose(self, name):
        run("docker", "rm", "--force", self._container(name))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        run("docker", "rm", "--force", *map(self._container, self._started))
        run("docker", "network", "rm", self._network)
        self._scratch.cleanup()

    def _container(self, name):
        return f"{self._network}-{name}"
