"""Under a cgroup's memory limit, what would not fit is refused, and nobody is killed."""

import contextlib
import ctypes
import os
from concurrent.futures import ThreadPoolExecutor

import pytest
from cgroups import cgroup
from harness import BIN, eventually, run, tool

headfirst = pytest.importorskip("headfirst")

MIB = 1 << 20
LIMIT = "memory limit of 256 MiB"
AUTO = ("--size", "auto", "--max-size", "4G")

# While there is a FIFO at $GATE, a reading of the cgroup's files waits for its writer to close it.
SLOW_CGROUP = """
#define _GNU_SOURCE
#include <dlfcn.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>
static void* open_slowly(const char* function, const char* path, const char* mode) {
  char byte;
  int gate = strcmp(path, "/proc/self/cgroup") == 0 ? open(getenv("GATE"), O_RDONLY) : -1;
  if (gate >= 0 && read(gate, &byte, 1) >= 0) close(gate);
  return ((void* (*)(const char*, const char*))dlsym(RTLD_NEXT, function))(path, mode);
}
void* fopen(const char* path, const char* mode) { return open_slowly("fopen", path, mode); }
void* fopen64(const char* path, const char* mode) { return open_slowly("fopen64", path, mode); }
"""


def allow_huge_pages(allowed):
    set_thp_disable = 41
    ctypes.CDLL(None).prctl(set_thp_disable, *map(ctypes.c_ulong, (not allowed, 0, 0, 0)))


@pytest.fixture
def job():
    if os.statvfs("/dev/shm").f_bavail * os.statvfs("/dev/shm").f_bsize < 1024 * MIB:
        pytest.skip("/dev/shm has less than 1 GiB free, so it could be full before the limit is")
    with cgroup("memory") as group:
        group.limit(256 * MIB)
        yield group


@pytest.fixture
def limited(job, start):
    """A client of a sparse region in the job."""
    with headfirst.connect(start(*AUTO, prefix=job.prefix).dir) as client:
        allow_huge_pages(False)  # They would be charged to this process, which is not in the job.
        yield client
        allow_huge_pages(True)


def test_a_fixed_region_that_would_not_fit_is_refused_at_the_start(job, start, shm):
    done = run(*job.prefix, BIN / "headfirstd", "--dir", shm / "dir", "--size", "300M")
    assert done.returncode == 1 and LIMIT in done.stderr and str(job.control_file) in done.stderr
    assert not list((shm / "dir").iterdir())
    start("--size", "160M", prefix=job.prefix)


@pytest.mark.parametrize("flags", [("--size", "200M"), AUTO], ids=["fixed", "sparse"])
def test_a_restart_does_not_count_the_region_twice(job, start, flags):
    daemon = start(*flags, prefix=job.prefix)
    daemon.cli("alloc", "180M", "--pid", 7, check=True)
    daemon.kill()
    assert start(prefix=job.prefix).json("stats")["used_bytes"] == 180 * MIB


@pytest.mark.parametrize("ask", [
    lambda client: client.allocate(600 * MIB),
    lambda client: client.allocate(600 * MIB, wait=60),
    lambda client: client.allocate_many([MIB] * 600),
    lambda client: client.allocate_many([8192] * 60_000),
    lambda client: [client.allocate(100_000) for _ in range(6000)],
    lambda client: client.arena().empty(600 * MIB, "u1"),
], ids=["block", "waiting", "batch", "large batch", "many blocks", "arena"])
def test_a_request_that_would_not_fit_is_refused(limited, ask):
    with pytest.raises(MemoryError, match=LIMIT):
        ask(limited)
    assert limited.stats().resident_bytes <= 240 * MIB


def test_free_pages_go_back_before_anything_is_refused(limited):
    # The small blocks keep each large one from the place of the last.
    kept = []
    for size in range(140, 180, 10):
        block = limited.allocate(size * MIB)
        kept.append(limited.allocate(5 * MIB + len(kept)))
        assert limited.stats().resident_bytes <= 240 * MIB
        block.free()
    limited.free_many(limited.allocate_many([MIB] * 100 + [70 * MIB]))
    assert limited.stats().refusals == 0


def test_the_jobs_other_memory_counts_until_it_is_gone(job, limited, shm):
    run(*job.prefix, "fallocate", "-l", "150M", shm / "other", check=True)
    with pytest.raises(MemoryError, match=LIMIT):
        limited.allocate(120 * MIB)
    (shm / "other").unlink()
    limited.allocate(120 * MIB, wait=30)


def test_page_cache_does_not_count(job, limited, tmp_path):
    if run("stat", "-fc%T", tmp_path).stdout.strip() == "tmpfs":
        pytest.skip("the temporary directory is not on a disk")
    run(*job.prefix, "dd", "if=/dev/zero", f"of={tmp_path}/cached", "bs=1M", "count=150",
        "conv=fsync", check=True)
    limited.allocate(150 * MIB, wait=30)
    (tmp_path / "cached").unlink()


def test_an_ancestors_limit_counts_and_may_change(job, start):
    with cgroup("memory", parent=job) as step:
        daemon = start(*AUTO, prefix=step.prefix)
        assert str(job.control_file) in daemon.cli("alloc", "300M").stderr
        job.limit(512 * MIB)
        daemon.cli("alloc", "300M", check=True)


@pytest.fixture
def slow(start, tmp_path):
    """A daemon, and the path at which a FIFO holds up its readings."""
    stub, gate = tmp_path / "stub.so", tmp_path / "gate"
    run(tool("cc"), "-shared", "-fPIC", "-xc", "-", "-o", stub, input=SLOW_CGROUP, check=True)
    prefix = ("env", f"LD_PRELOAD={stub}", f"GATE={gate}", "ASAN_OPTIONS=verify_asan_link_order=0")
    return start("--size", "auto", "--max-size", "64M", prefix=prefix), gate


@contextlib.contextmanager
def reading_held_up(gate, ask):
    """Calls `ask`, and gives its result while the daemon is in the middle of a reading."""
    def open_gate():
        with contextlib.suppress(OSError):  # Until the daemon has opened its side.
            return os.open(gate, os.O_WRONLY | os.O_NONBLOCK)

    os.mkfifo(gate)
    asked = ask()
    with open(eventually(open_gate), "w"):
        gate.unlink()
        yield asked


@pytest.mark.parametrize("ask", [
    lambda client, first: client.allocate(20 * MIB),
    lambda client, first: client.allocate(MIB),
    lambda client, first: client.allocate_many([8, MIB, MIB]),
    lambda client, first: client.allocate_many([MIB] * 20),
    lambda client, first: first.resize(2 * MIB),
], ids=["large", "small", "small batch", "large batch", "resize"])
def test_a_slow_cgroup_file_holds_up_no_other_call(slow, ask):
    daemon, gate = slow
    with headfirst.connect(daemon.dir) as client, headfirst.connect(daemon.dir) as other, \
            ThreadPoolExecutor() as pool:
        first, kept = client.allocate(MIB), other.allocate(8)
        # Once pages have been returned, the last reading is of no use.
        other.allocate(3 * MIB).free()
        eventually(lambda: other.stats().resident_bytes < 2 * MIB)
        with reading_held_up(gate, lambda: pool.submit(ask, client, first)) as asked:
            daemon.await_stat("waiting_calls", 1)
            other.allocate(8).free()  # Its page has memory already.
            kept.free()
            assert other.verify().ok and not asked.done()
        asked.result()
        assert other.stats().refusals == 0


def test_a_request_that_waits_for_a_reading_passes_one_that_waits_for_room(slow, spawn):
    daemon, gate = slow
    daemon.cli("alloc", "2M", check=True)
    spawn(BIN / "headfirst", "alloc", "63M", "--wait", 600, env=daemon.env)
    daemon.await_stat("waiting_calls", 1)
    with reading_held_up(gate, lambda: None):
        small = spawn(BIN / "headfirst", "alloc", "1M", "--wait", 600, env=daemon.env)
        daemon.await_stat("waiting_calls", 2)
    assert small.wait(30) == 0
