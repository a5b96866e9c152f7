"""Simulation beside HDF5 and Open MPI. Prints lines as `bench` does.

With `scale`, it prints instead how the pause and the collectives grow with the state and the ranks.
"""

import collections
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

HERE = Path(__file__).resolve().parent
BUILD = HERE.parents[1] / "build"
QUICK = "--quick" in sys.argv
GIB, ROUNDS = 1 << 30, 3 if QUICK else 7
# A run pays once for fresh pages and for its last write to disk, which take as long as 30 steps.
STENCIL_BYTES, STENCIL_STEPS = 32 << 20, 3000 if QUICK else 10_000
MPIRUN = ["mpirun", "--allow-run-as-root", "--oversubscribe", "-n", 2]


def launcher(*options, ranks=2):
    return [BUILD / "bin/headfirst", "run", "-n", ranks, *options, "--"]


def python(work, size=0, rounds=ROUNDS):
    return [sys.executable, HERE / "simulation_ranks.py", work, size, rounds]


def samples(*words):
    done = subprocess.run(list(map(str, words)), cwd=scratch, text=True, capture_output=True)
    assert done.returncode == 0, done.stderr
    found = collections.defaultdict(list)
    for name, *times in map(str.split, done.stdout.splitlines()):
        found[name] += map(float, times)
    return found


def report(name, ours, peer, theirs):
    """The first sample of each is a warm-up."""
    for contender, (_, *times) in (name, ours), (peer, theirs):
        print(f"time {name:16} {contender:22} {statistics.median(times):10.1f} {min(times):10.1f} "
              f"{max(times):10.1f}")
    ratio = statistics.median(ours[1:]) / statistics.median(theirs[1:])
    print(f"ratio {name}/{peer} {ratio:.4f}", flush=True)


def time_load():
    began = 1e9 * time.time()
    return max(samples(*launcher(), *python("load"))["loaded"]) - began


def time_stencil(work, *options):
    shutil.rmtree(f"{scratch}/saved", ignore_errors=True)
    began = time.perf_counter()
    samples(*launcher(*options), *python(work, STENCIL_BYTES, STENCIL_STEPS))
    return 1e9 * (time.perf_counter() - began)


def beside_peers():
    ours = samples(*launcher(), BUILD / "bin/bench_collectives")
    theirs = samples(*MPIRUN, BUILD / "bin/bench_collectives_mpi")
    report("end-step", ours["end-step"], "barrier", ours["barrier"])
    report("mpi-end-step", theirs["end-step"], "mpi-barrier", theirs["barrier"])
    for name in "sum", "sum-large":
        report(name, ours[name], "mpi", theirs[name])
    report("python-sum", samples(*launcher(), *python("python-sum"))["python-sum"],
           "mpi4py", samples(*MPIRUN, *python("mpi4py"))["mpi4py"])
    report("pause", samples(*launcher(), *python("pause", GIB))["pause"],
           "save", samples(*launcher(), *python("save", GIB))["save"])
    report("resume", samples(*launcher("--restarts", ROUNDS + 1), *python("resume", GIB))["resume"],
           "load", [time_load() for _ in range(ROUNDS + 1)])
    protected, plain = zip(*((time_stencil("protected", "--checkpoint", "saved"),
                              time_stencil("plain")) for _ in range(3)))
    report("protected", [0, *protected], "plain", [0, *plain])


def at_scale():
    for ranks, size in (2, GIB // 5), (2, 2 * GIB), (64, 2 * GIB):
        found = samples(*launcher(ranks=ranks), *python("pause", size))
        print(f"{ranks} ranks with {size / GIB:.1f} GiB: a pause of "
              f"{statistics.median(found['pause'][1:]) / 1e6:.0f} ms, and "
              f"{found['region'][0] / size:.2f} times the state in the region")
    for ranks in 8, 64:
        found = samples(*launcher(ranks=ranks), BUILD / "bin/bench_collectives")
        print(f"{ranks} ranks, in µs for each rank:", ", ".join(
            f"{name} {statistics.median(times[1:]) / 1e3 / ranks:.1f}"
            for name, times in found.items()))


with tempfile.TemporaryDirectory(dir=BUILD) as scratch:  # The usual place may be no disk.
    at_scale() if "scale" in sys.argv else beside_peers()
