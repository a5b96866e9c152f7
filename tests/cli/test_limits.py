"""Under the limits of a job, the daemon serves or says what stops it."""

import os
import shutil
import subprocess
import tempfile

import pytest
from cgroups import cgroup
from harness import BIN, eventually, read_line, run, tool

MIB = 1 << 20

NO_KEEP_SIZE = """
#include <errno.h>
int fallocate(int file, int mode, long offset, long bytes) { errno = EOPNOTSUPP; return -1; }
"""


@pytest.fixture
def attempt(spawn, shm):
    """Starts a daemon, uses it and stops it. Gives its error, or "" if it served."""

    def attempt_to_serve(prefix, *flags, program=BIN / "headfirstd", **options):
        directory = shm / "dir"
        daemon = spawn(*prefix, program, "--dir", directory, "--fresh", "--http", "127.0.0.1:0",
                       *flags, stderr=subprocess.PIPE, **options)
        if not read_line(daemon):
            assert daemon.wait(30) == 1
            assert not (directory / "region").exists()
            return daemon.stderr.read() or "no reason"
        for words in (("alloc", 8, "--hold"), ("stats",)):
            run(BIN / "headfirst", *words, "--dir", directory, input="", check=True)
        daemon.terminate()
        assert daemon.wait(30) == 0
        return ""

    return attempt_to_serve


def assert_serves_or_names(limit, errors):
    assert all(limit in error for error in errors if error), errors
    assert errors[0] and not errors[-1], errors


def test_few_threads_in_the_cgroup(attempt):
    errors = []
    with cgroup("pids") as group:
        for threads in [*range(2, 14), 64]:
            group.limit(threads)
            errors.append(attempt(group.prefix))
    assert_serves_or_names("pids.max", errors)


def test_no_more_threads_after_the_start(start, monkeypatch):
    monkeypatch.setenv("ASAN_OPTIONS", "detect_leaks=0")  # That search needs a thread.
    with cgroup("pids") as group:
        daemon = start(prefix=group.prefix)
        group.limit(1)
        for _ in range(20):
            daemon.cli("alloc", 8, "--hold", input="", check=True)
        assert daemon.stop() == 0


def test_few_threads_for_the_user(attempt, shm):
    if os.getuid() != 0:
        pytest.skip("only root can run the daemon as a user without other processes")
    user = 2_000_000 + os.getpid()
    os.chown(shm, user, user)
    with tempfile.TemporaryDirectory() as folder:  # Docker's /dev/shm runs no programs.
        os.chown(folder, user, user)
        program = shutil.copy(BIN / "headfirstd", folder)
        errors = [attempt(("prlimit", f"--nproc={threads}"), program=program, user=user, group=user)
                  for threads in (2, 4, 6, 8, 64)]
    assert_serves_or_names("ulimit -u", errors)


@pytest.mark.parametrize("flags, to_start, to_attach", [
    ((), 23, 25), (("--temporary", "--size", "auto"), 24, 26), (("--http", "127.0.0.1:0"), 24, 27),
    (("--http", "127.0.0.1:0", "--listen", "127.0.0.1:0", "--temporary"), 26, 29)], ids=str)
def test_few_descriptors(spawn, shm, flags, to_start, to_attach):
    """With too few for either, the daemon or its client names the limit."""
    for count in (12, *range(20, 31), 35):
        directory = shm / str(count)
        daemon = spawn("prlimit", f"--nofile={count}", BIN / "headfirstd", "--dir", directory,
                       *flags, stderr=subprocess.PIPE)
        if read_line(daemon):
            client = run(BIN / "headfirst", "alloc", 8, "--hold", "--dir", directory, input="")
            assert client.returncode == 0 or count < to_attach and "ulimit -n" in client.stderr, (
                count, client.stderr)
            daemon.terminate()
            assert daemon.wait(30) == 0, count
        else:
            assert daemon.wait(30) == 1 and not (directory / "region").exists(), count
            assert count < to_start and "ulimit -n" in daemon.stderr.read(), count


@pytest.mark.parametrize("count", [24, 35, 40, 41, 42])
def test_the_client_that_is_one_too_many_hears_of_the_descriptors(start, count):
    headfirst = pytest.importorskip("headfirst")
    daemon = start(prefix=("prlimit", f"--nofile={count}"))
    with pytest.raises((ConnectionError, MemoryError), match="ulimit -n") as raised:
        [headfirst.connect(daemon.dir, timeout=1) for _ in range(count)]
    assert "max_size" not in str(raised.value)


@pytest.mark.parametrize("size", ["64M", "auto"])
def test_few_addresses(attempt, unsanitized, size):
    def prefix(mib):
        return "prlimit", f"--stack={512 * MIB}", f"--as={mib * MIB}"

    # With less, the program cannot be loaded.
    least = next(mib for mib in range(16, 1024, 8)
                 if run(*prefix(mib), BIN / "headfirstd", "--help").returncode == 0)
    assert_serves_or_names("ulimit -v", [attempt(prefix(least + more), "--size", size)
                                         for more in (*range(0, 160, 12), 400)])


def test_records_that_outgrow_the_addresses_are_refused(start, unsanitized):
    headfirst = pytest.importorskip("headfirst")
    daemon = start("--size", "64M", prefix=("prlimit", f"--as={1024 * MIB}"))
    with open(f"/proc/{daemon.process.pid}/statm") as statm:
        mapped = int(statm.read().split()[0]) * os.sysconf("SC_PAGESIZE")
    run("prlimit", "--pid", daemon.process.pid, f"--as={mapped + 64 * MIB}", check=True)
    with headfirst.connect(daemon.dir) as client, pytest.raises(MemoryError, match="ulimit -v"):
        [client.allocate_many([8] * 20_000) for _ in range(100)]
    assert daemon.stop() == 0


def test_an_automatic_size_suits_a_client_with_the_same_addresses(start, unsanitized):
    limited = ("prlimit", f"--as={1024 * MIB}")
    daemon = start("--size", "auto", prefix=limited)
    assert daemon.json("stats")["region_bytes"] <= 256 * MIB
    run(*limited, BIN / "headfirst", "alloc", "1M", "--hold", input="", env=daemon.env, check=True)


@pytest.mark.parametrize("flags", [("--size", "8M"), ("--size", "auto"),
                                   ("--size", "auto", "--max-size", "8M")], ids=" ".join)
def test_small_files(attempt, unsanitized, flags):
    assert_serves_or_names("ulimit -f", [attempt(("prlimit", f"--fsize={size}"), *flags)
                                         for size in (0, 5000, 100_001, MIB, 8 * MIB)])


@pytest.mark.parametrize("limit, flags, remedy", [
    (f"--fsize={8 * MIB + 1}", (), "ulimit -f"), (f"--as={1024 * MIB}", (), "ulimit -v"),
    ("--core=0", ("--max-size", "8M"), "--max-size")])
def test_a_refusal_names_what_limits_an_automatic_size(start, unsanitized, limit, flags, remedy):
    daemon = start("--size", "auto", *flags, prefix=("prlimit", limit))
    assert f"with a larger {remedy}" in daemon.cli("alloc", "512M").stderr


def test_a_refusal_names_a_tmpfs_that_limits_it(small_tmpfs):
    done = run(BIN / "headfirst", "run", "--dir", small_tmpfs("64m") / "job", "--",
               BIN / "headfirst", "alloc", "100M")
    assert "with a larger tmpfs (in Docker, --shm-size)" in done.stderr


def test_a_ledger_that_reaches_the_file_size_refuses(start):
    headfirst = pytest.importorskip("headfirst")
    daemon = start("--size", "1M", prefix=("prlimit", f"--fsize={MIB}"))
    with headfirst.connect(daemon.dir) as client, pytest.raises(MemoryError, match="ulimit -f"):
        client.allocate_many([8] * 30_000)
    assert daemon.stop() == 0


@pytest.mark.parametrize("name", ["", "new"])
def test_a_read_only_tmpfs(small_tmpfs, name):
    path = small_tmpfs("32m")
    run("mount", "-o", "remount,ro", path, check=True)
    done = run(BIN / "headfirstd", "--dir", path / name)
    assert done.returncode == 1 and "Read-only" in done.stderr and "--dir" in done.stderr


def test_a_fallocate_that_cannot_keep_the_size(attempt, tmp_path):
    run(tool("cc"), "-shared", "-fPIC", "-xc", "-", "-o", tmp_path / "stub.so", input=NO_KEEP_SIZE,
        check=True)
    prefix = ("env", f"LD_PRELOAD={tmp_path}/stub.so", "ASAN_OPTIONS=verify_asan_link_order=0")
    assert "keep a file's size" in attempt(prefix, "--size", "auto")
    assert attempt(prefix, "--size", "1M") == ""


def test_without_inotify_it_says_so_and_still_sees_a_death(start, spawn):
    script = 'echo 0 >/proc/sys/user/max_inotify_instances && exec "$@"'
    prefix = ["unshare", "--user", "--map-root-user", "sh", "-c", script, "-"]
    if run(*prefix, "true").returncode:
        pytest.skip("a user namespace with a limit of its own is not allowed here")
    daemon = start(prefix=prefix)
    eventually(lambda: "fs.inotify.max_user_instances" in daemon.log)
    holder = spawn(BIN / "headfirst", "alloc", "--hold", 100, env=daemon.env)
    daemon.await_stat("used_blocks", 1)
    holder.kill()
    daemon.await_stat("used_blocks", 0)
