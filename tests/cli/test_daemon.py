"""Starting and stopping headfirstd."""

import os
import signal

import pytest
from harness import BIN, run


def refusal(*flags, prefix=()):
    done = run(*prefix, BIN / "headfirstd", *flags, timeout=30)
    assert done.returncode != 0 and "ready" not in done.stdout
    return done.stderr


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGINT])
def test_stops_on_a_signal_and_tidies_up(daemon, stop):
    daemon.process.send_signal(stop)
    assert daemon.process.wait(30) == 0
    assert list(daemon.dir.iterdir()) == []


def test_reserves_the_whole_region_in_a_private_directory(start):
    daemon = start(env={**os.environ, "HEADFIRST_SIZE": "32 mb"})
    assert (daemon.dir / "region").stat().st_blocks * 512 == 32 << 20
    assert daemon.dir.stat().st_mode & 0o777 == 0o700


def test_a_second_daemon_leaves_the_first_alone(start, shm):
    daemon = start("--listen", "127.0.0.1:0")
    daemon.cli("alloc", 8, check=True)
    assert "already running" in refusal("--dir", daemon.dir)
    assert "in use" in refusal("--dir", shm / "other", "--listen", daemon.address())
    assert not (shm / "other").exists()
    assert daemon.json("stats")["used_blocks"] == 1


def test_a_small_tmpfs_is_refused_with_both_figures(shm):
    if run("unshare", "-rm", "true").returncode != 0:
        pytest.skip("this user may not make a mount namespace")
    mounted = ["unshare", "-rm", "sh", "-c", 'mount -t tmpfs -o size=4M none "$0" && "$@"', shm]
    error = refusal("--dir", shm / "dir", prefix=mounted)
    assert "needs 16 MiB" in error and "has 4 MiB" in error and "--size" in error


def test_a_long_socket_path_is_refused(shm):
    assert "limit is 107" in refusal("--dir", shm / ("x" * 100))
    assert list(shm.iterdir()) == []


def test_a_directory_that_a_stranger_could_have_planted(shm):
    (shm / "open").mkdir()
    (shm / "open").chmod(0o777)
    (shm / "link").symlink_to(shm)
    assert "writable by everyone" in refusal("--dir", shm / "open")
    assert "symbolic link" in refusal("--dir", shm / "link")


@pytest.mark.parametrize("flags, words", [
    (["--size", "lots"], "lots"),
    (["--size", "2048G"], "limit of 1 TiB"),
    (["--policy", "worst"], "head-first"),
    (["--head-reserve", "101"], "101"),
    (["--listen", "50051"], "HOST:PORT"),
    (["--listen", "0.0.0.0:0"], "--token-file"),
])
def test_a_bad_option_is_named(shm, flags, words):
    assert words in refusal("--dir", shm / "dir", *flags)
