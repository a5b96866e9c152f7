import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from harness import BIN, BUILD, Daemon, run

sys.path.insert(0, str(BUILD / "python"))
# A shell starts a background job with SIGINT ignored, and the tests' processes would inherit that.
if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture
def shm():
    """A scratch directory on a tmpfs."""
    with tempfile.TemporaryDirectory(prefix="headfirst-test-", dir="/dev/shm") as path:
        yield Path(path)


@pytest.fixture
def small_tmpfs(shm):
    """Mounts a tmpfs of the given size for the test, or skips the test."""
    path = shm / "small"

    def mount(size):
        path.mkdir()
        if run("mount", "-t", "tmpfs", "-o", f"size={size},mode=700", "none", path).returncode:
            pytest.skip("mounting a tmpfs is not allowed here")
        return path

    yield mount
    if path.is_mount():
        run("umount", "--lazy", path)


@pytest.fixture
def unsanitized():
    """For a test that limits addresses or file sizes."""
    if run("prlimit", f"--as={1 << 30}", BIN / "headfirstd", "--help").returncode:
        pytest.skip("a sanitizer cannot start under such a limit")


@pytest.fixture
def start(shm):
    """Starts daemons, by default all in one directory, and kills them after the test."""
    daemons = []

    def start_daemon(*flags, directory=shm / "dir", **options):
        daemons.append(Daemon(directory, *flags, **options))
        return daemons[-1]

    yield start_daemon
    for daemon in daemons:
        daemon.kill()
    for daemon in daemons:
        assert "Sanitizer" not in daemon.log and "runtime error" not in daemon.log, daemon.log


@pytest.fixture
def daemon(start):
    return start()


@pytest.fixture
def spawn():
    """Starts processes with pipes, and kills them after the test."""
    processes = []

    def spawn_process(*words, **options):
        options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, **options}
        processes.append(subprocess.Popen([str(word) for word in words], **options))
        return processes[-1]

    yield spawn_process
    for process in processes:
        process.kill()
        process.wait()
