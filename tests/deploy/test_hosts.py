"""Simulations and Dask on many hosts, which are containers."""

import os
import random
import re
import shutil
import subprocess
import sys
import types
from pathlib import Path

import pytest
from harness import BIN, eventually, run, tool
from hosts import REMOTE, Hosts
from launching import RUN
from mpi import OPEN_MPI, build_solver, logs
from simulating import steps_in

pytestmark = pytest.mark.docker

STEPS = 3000
# A write waits for as long as a file names this host.
STALL = """
#define _GNU_SOURCE
#include <stdio.h>
#include <sys/syscall.h>
#include <unistd.h>
int fsync(int fd) {
  char name[80] = "stalled-";
  gethostname(name + 8, 64);
  while (access(name, F_OK) == 0) usleep(10000);
  return syscall(SYS_fsync, fd);
}
"""


@pytest.fixture(scope="module")
def engine():
    if run(tool("docker"), "info").returncode != 0:
        pytest.skip("no Docker engine is running")


def from_conda(package, folder):
    conda = shutil.which("micromamba") or pytest.skip(f"{package} needs micromamba")
    run(conda, "create", "--yes", "--quiet", "--prefix", folder, "--channel", "conda-forge",
        package, check=True)
    return folder / "bin"


@pytest.fixture(scope="module", params=[
    "Debian's", *(pytest.param(name, marks=pytest.mark.slow)
                  for name in ("python", "openmpi=5", "mpich"))])
def cluster(request, engine, tmp_path_factory):
    """Three hosts, and a solver under one MPI."""
    built = tmp_path_factory.mktemp("mpi")
    is_ours = request.param in ("Debian's", "python")
    commands = Path(tool("mpirun")).parent if is_ours else from_conda(request.param, built / "env")
    solver = build_solver("python" if request.param == "python" else "c", built, commands / "mpicc",
                          env={**os.environ, "OMPI_CC": "cc", "MPICH_CC": "cc"})
    run("cc", "-shared", "-fPIC", "-xc", "-", "-o", built / "stall.so", input=STALL, check=True)
    options = ["-launcher", "ssh", "-launcher-exec", REMOTE] if request.param == "mpich" else [
        *OPEN_MPI, "--bind-to", "none", "--mca", "plm_rsh_agent", REMOTE,
        "--mca", "btl", "self,tcp"]
    # MPICH's shared memory reads other processes, which a container may not.
    with Hosts([built], LD_PRELOAD=built / "stall.so", MPIR_CVAR_NOLOCAL=1,
               UCX_TLS="tcp,self") as hosts:
        hosts.start("a", "b", "c")
        yield types.SimpleNamespace(hosts=hosts, solver=solver,
                                    mpirun=[commands / "mpirun", *options, "-n", 4, "-host"])


class Job:
    """Of four ranks, of which two are on the host b."""

    def __init__(self, cluster, name, spawn):
        self.cluster, self.hosts, self._spawn = cluster, cluster.hosts, spawn
        self.folder = self.hosts.folder / name
        self.folder.mkdir()

    def start(self, *options, hosts="a:1,b:2,c:1", slowly=True):
        (self.folder / "slowly").touch() if slowly else self.hurry()
        self.process = self._spawn(
            *self.hosts.on("a", self.folder), *RUN, "--checkpoint", "saved", *options, "--",
            *self.cluster.mpirun, hosts, *self.cluster.solver, STEPS, stderr=subprocess.PIPE)

    def hurry(self):
        (self.folder / "slowly").unlink(missing_ok=True)

    def saved(self):
        assert self.process.poll() is None, self.process.stderr.read()
        return max(steps_in(self.folder / "saved"), default=0)

    def await_checkpoint(self):
        """It waits for two, since the first may have been under way."""
        for _ in range(2):
            before = self.saved()
            eventually(lambda: self.saved() > before, 120)

    def kill_a_rank(self, host):
        pids = self.hosts.pids(host, f"^{self.cluster.solver[0]} ")
        run(*self.hosts.on(host), "kill", "-9", pids[-1], check=True)

    def terminate(self):
        run(*self.hosts.on("a"), "kill", self.hosts.pids("a", f"^{BIN}/headfirst run")[0],
            check=True)

    def finish(self):
        self.hurry()
        printed, errors = self.process.communicate(timeout=300)
        assert self.process.returncode == 0, errors
        self.errors = errors
        return printed.splitlines()[-1], logs(self.folder)


@pytest.fixture
def job(cluster, request, spawn):
    if not hasattr(cluster, "expected"):
        undisturbed = Job(cluster, "undisturbed", spawn)
        undisturbed.start(slowly=False)
        cluster.expected = undisturbed.finish()
        assert re.fullmatch(r".*starting from the first step.*\n", undisturbed.errors)
        assert len(cluster.expected[1]) == 4
    yield Job(cluster, request.node.originalname[:40], spawn)
    for host in "abc":
        eventually(lambda: cluster.hosts.is_clean(host), 60)


def test_ranks_that_are_killed_at_random_change_no_bit(job):
    choices = random.Random(1)
    job.start("--restarts", 6, "--checkpoint-every", 0)
    for _ in range(6):
        job.await_checkpoint()
        job.kill_a_rank(choices.choice("abc"))
    assert job.finish() == job.cluster.expected
    assert job.errors.count("going on from step") == 6


def test_a_run_goes_on_with_a_fresh_host_for_one_that_is_lost(job):
    job.hosts.start("lost")
    job.start("--checkpoint-every", 0, hosts="a:1,lost:2,c:1")
    job.await_checkpoint()
    job.hosts.lose("lost")
    assert job.process.wait(120) != 0
    job.start(hosts="b:2,c:1,a:1")
    assert job.finish() == job.cluster.expected and "going on from step" in job.errors


def test_a_stalled_disk_delays_checkpoints_and_no_step(job):
    def steps():
        return (job.folder / "log0.txt").read_text().count("\n")

    job.start("--restarts", 1, "--checkpoint-every", 0)
    job.await_checkpoint()
    (job.folder / "stalled-b").touch()
    begun = steps()
    eventually(lambda: steps() > begun + 150, 120)
    assert (saved := job.saved()) < begun + 100
    job.kill_a_rank("b")
    (job.folder / "stalled-b").unlink()
    assert job.finish() == job.cluster.expected
    assert f"going on from step {saved}," in job.errors


def test_sigterm_brings_a_checkpoint(job):
    job.start()
    eventually(job.saved, 120)
    job.terminate()
    errors = job.process.communicate(timeout=120)[1]
    saved = steps_in(job.folder / "saved")[-1]
    assert job.process.returncode != 0 and 1 < saved < STEPS and f"step-{saved}, from" in errors
    assert (job.folder / "log0.txt").read_text().count("\n") == saved
    job.start()
    assert job.finish() == job.cluster.expected


@pytest.mark.parametrize("options, complaint", [
    ([], "give --checkpoint"), (["--checkpoint", "/tmp/own"], "that all hosts share"),
    (["--check-restart"], "check a small case")])
def test_what_cannot_work_on_many_hosts_is_refused(cluster, options, complaint):
    done = run(*cluster.hosts.on("a"), *RUN, *options, "--", *cluster.mpirun, "a:2,b:2",
               *cluster.solver, 3, timeout=120)
    assert done.returncode != 0 and complaint in done.stderr


@pytest.fixture
def two_hosts(engine):
    with Hosts() as hosts:
        hosts.start("a", "b")
        yield hosts


def test_the_example_without_the_launcher_equals_a_single_process(two_hosts):
    if not (BIN / "heat_mpi").exists():
        pytest.skip("heat_mpi was not built: install Open MPI")
    plate, folder = ["--side", 67, "--steps", 51, "--raw"], two_hosts.folder
    run(*two_hosts.on("a"), "env", "HEADFIRST_CHECKPOINT=saved", "mpirun", *OPEN_MPI, "--mca",
        "plm_rsh_agent", REMOTE, "--host", "a:2,b:2", "heat_mpi", *plate, "mpi.raw", check=True)
    run(BIN / "heat", "--workers", 0, *plate, "alone.raw", cwd=folder, check=True)
    assert (folder / "mpi.raw").read_bytes() == (folder / "alone.raw").read_bytes()
    assert steps_in(folder / "saved") == [1, 51]
    eventually(lambda: two_hosts.is_clean("a") and two_hosts.is_clean("b"))


@pytest.mark.parametrize("code, complaint", [
    ("Simulation(world).zeros('x', 2)", "cannot share the one array"),
    ("Simulation(world.Split(world.rank)); world.Barrier()", "has a simulation already")])
def test_what_two_hosts_cannot_share_is_refused(two_hosts, code, complaint):
    pytest.importorskip("mpi4py")
    (two_hosts.folder / "program.py").write_text(
        f"from headfirst import Simulation\nfrom mpi4py.MPI import COMM_WORLD as world\n{code}")
    done = run(*two_hosts.on("a"), *RUN, "--checkpoint", "saved", "--", "mpirun", *OPEN_MPI,
               "--mca", "plm_rsh_agent", REMOTE, "-x", "HEADFIRST_DIR", "-x", "HEADFIRST_RANK",
               "-x", "HEADFIRST_CHECKPOINT", "-x", "HEADFIRST_LOCKED_CHECKPOINT", "--host", "a,b",
               sys.executable, "program.py", timeout=120)
    assert done.returncode != 0 and complaint in done.stderr


DASK = """
import ctypes, os, time, dask.array, distributed, headfirst

def compute():
    x = dask.array.random.RandomState(1).normal(size=(600, 600), chunks=200)
    return (x * x.T).std(axis=0).compute().tobytes()

with distributed.Client(scheduler_file="scheduler.json") as client:
    client.wait_for_workers(2)
    without, workers = compute(), client.run(os.getpid)
    register = getattr(client, "register_plugin", None) or client.register_worker_plugin
    register(headfirst.DaskPlugin(task_timeout=5))
    for worker in workers:
        kept = client.scatter(worker, workers=[worker])
        for call in (ctypes.string_at, 0), (time.sleep, 1000):
            print(type(client.submit(*call, workers=[worker], pure=False).exception()).__name__)
        assert kept.result() == worker
    register(headfirst.DaskPlugin())
    print(compute() == without, client.run(os.getpid) == workers)
    client.shutdown()
"""


def test_on_a_dask_cluster_a_segfault_and_a_hang_each_cost_one_task(two_hosts, spawn):
    pytest.importorskip("distributed")
    dask, meeting = [sys.executable, "-m", "dask"], ["--scheduler-file", "scheduler.json"]
    spawn(*two_hosts.on("a"), *dask, "scheduler", "--no-dashboard", *meeting)
    for host in "ab":
        spawn(*two_hosts.on(host), *dask, "worker", "--nthreads", 2, *meeting)
    done = run(*two_hosts.on("a"), sys.executable, "-c", DASK, check=True, timeout=200)
    assert done.stdout == "WorkerDied\nTimeoutError\n" * 2 + "True True\n"
    eventually(lambda: two_hosts.is_clean("a") and two_hosts.is_clean("b"), 60)
