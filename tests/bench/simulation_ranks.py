"""The works of simulation.py that run inside Python ranks. Rank 0 prints names and times."""

import os
import sys
import time
import timeit

import numpy as np

work, size, rounds = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
rank, ranks = (int(os.environ.get(f"HEADFIRST_{name}", 0)) for name in ("RANK", "RANKS"))


def say(name, *seconds):
    if rank == 0:
        print(name, *(1e9 * each for each in seconds), flush=True)


def time_calls(name, call):
    say(name, *(timeit.timeit(lambda: call(1.0), number=20_000) / 20_000 for _ in range(8)))


def save(u):
    import h5py

    with h5py.File(f"rank-{rank}.h5", "w") as file:
        file["u"] = u
    with open(f"rank-{rank}.h5") as file:
        os.fsync(file)


def advance(u):
    for start in range(1, u.size - 1, 1 << 14):  # Each piece stays in the cache.
        end = min(start + (1 << 14), u.size - 1)
        u[start:end] = (u[start - 1:end - 1] + u[start + 1:end + 1]) / 2


def simulation(every=None):
    import headfirst

    sim = headfirst.Simulation(every=every)
    sim.state.u = np.zeros(size // 8 // ranks)
    return sim, sim.state.u


if work == "mpi4py":
    from mpi4py import MPI

    rank = MPI.COMM_WORLD.rank
    time_calls("mpi4py", MPI.COMM_WORLD.allreduce)
elif work == "python-sum":
    time_calls("python-sum", simulation()[0].sum)
elif work == "pause":
    sim, u = simulation(every=1)
    u += 1
    ends = [time.perf_counter() for _ in sim.steps(rounds + 3)]
    say("pause", *np.diff(ends)[1:])  # The first two fill fresh pages.
    say("region", sim.client.stats().resident_bytes / 1e9)
elif work == "save":
    sim, u = simulation()
    u += 1
    say("save", *(timeit.timeit(lambda: (save(u), sim.barrier()), number=1)
                  for _ in range(rounds + 1)))
elif work in ("protected", "plain"):
    sim, u = simulation(every=None if work == "protected" else 1 << 60)
    u += 1
    for step in sim.steps(rounds if work == "protected" else None):
        advance(u)
        if work == "plain" and step + 1 == rounds:
            break
elif work == "resume":
    sim, u = simulation(every=1 << 60 if os.path.exists("killed") else 1)
    for step in sim.steps():
        if step == 0:
            u += 1
            continue
        sim.barrier()
        if rank == 0 and os.path.exists("killed"):
            say("resume", time.time() - float(open("killed").read()))
        if int(os.environ["HEADFIRST_ATTEMPT"]) > rounds + 1:
            break
        if rank == 0:
            with open("killed", "w") as file:
                file.write(repr(time.time()))
            os.kill(os.getpid(), 9)
elif work == "load":
    import h5py

    with h5py.File(f"rank-{rank}.h5") as file:
        u = file["u"][:]
    print("loaded", 1e9 * time.time(), flush=True)
