"""Starting and stopping headfirstd."""

import os
import select
import signal
import socket
import subprocess

import pytest
from harness import BIN, eventually, read_line, run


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


@pytest.mark.parametrize("typed, size", [("0.01GB", 10_737_424), ("1.2M", 1_258_296),
                                         ("12012", 12_016), ("1", 64)])
def test_a_size_is_rounded_up(start, typed, size):
    daemon = start("--size", typed)
    daemon.cli("alloc", 8, check=True)
    daemon.kill()
    assert start("--size", typed).json("stats")["region_bytes"] == size


@pytest.mark.parametrize("closed", ["<&-", ">&-", "2>&-", "<&- >&- 2>&-"])
def test_no_file_takes_the_place_of_a_closed_standard_stream(shm, spawn, closed):
    daemon = spawn("sh", "-c", f'exec "$0" --dir "$1" {closed}', BIN / "headfirstd", shm / "dir",
                   stderr=subprocess.PIPE)
    eventually(lambda: run(BIN / "headfirst", "health", "--dir", shm / "dir").returncode == 0)
    for stream in range(3):
        assert os.readlink(f"/proc/{daemon.pid}/fd/{stream}").startswith(("/dev/null", "pipe:"))


def test_a_temporary_daemon_cleans_up_on_a_hangup(start):
    daemon = start("--temporary", preexec_fn=lambda: signal.signal(signal.SIGHUP, signal.SIG_DFL))
    daemon.cli("alloc", 8, check=True)
    daemon.process.send_signal(signal.SIGHUP)
    assert daemon.process.wait(30) == 0 and not daemon.dir.exists()


@pytest.mark.parametrize("launch", ['exec "$@"', 'exec setsid "$@" --parent-pid $$'],
                         ids=["same-session", "own-session"])
def test_a_temporary_daemon_whose_parent_ended_before_it_started_cleans_up(shm, spawn, launch):
    parent = spawn("sh", "-c", f"exec 3<&0; (read go <&3; {launch}) &", "sh", BIN / "headfirstd",
                   "--temporary", "--dir", shm / "dir", start_new_session=True)
    parent.wait()
    parent.stdin.close()
    assert "ready" in read_line(parent)
    assert read_line(parent) == "" and not (shm / "dir").exists()


@pytest.mark.parametrize("abstract", [False, True], ids=["path", "abstract"])
def test_systemd_is_told_once_the_daemon_serves(shm, spawn, abstract):
    name = f"{'@' * abstract}{shm}/notify"
    env = {**os.environ, "NOTIFY_SOCKET": name, "HEADFIRST_DIR": str(shm / "dir")}
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(name.replace("@", "\0"))
        manager.settimeout(60)
        spawn(BIN / "headfirstd", env=env)
        assert manager.recv(100) == b"READY=1"
        run(BIN / "headfirst", "health", env=env, check=True)

        assert run(BIN / "headfirstd", env=env).returncode == 1  # The directory is taken.
        read_line(spawn(BIN / "headfirstd", "--temporary", "--dir", shm / "other", env=env))
        run(BIN / "headfirst", "health", "--dir", shm / "other", check=True)
        assert not select.select([manager], [], [], 0)[0]
