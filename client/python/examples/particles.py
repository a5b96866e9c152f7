"""Particles orbit a star, across workers that each look after one strip of space.

At each step a worker sends the particles that have left its strip to the other workers, through
headfirst's pipes. All of them start from one shared array, and no particle is pickled.
"""

import argparse
import contextlib
import itertools
import multiprocessing
from typing import Callable

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

import headfirst

Particles = NDArray[np.void]
PARTICLE = np.dtype([("id", "i8"), ("position", "f8", 2), ("velocity", "f8", 2)])
TIME_STEP = 0.01


def scatter(count: int) -> Particles:
    """Two arms, on circular orbits."""
    random = np.random.default_rng(1)
    radius = random.uniform(0.25, 1, count)
    angle = random.normal(0, 0.25, count) + np.pi * (np.arange(count) % 2)
    outward = np.column_stack([np.cos(angle), np.sin(angle)])
    particles = np.empty(count, PARTICLE)
    particles["id"] = np.arange(count)
    particles["position"] = radius[:, None] * outward
    particles["velocity"] = outward[:, ::-1] * [-1, 1] / np.sqrt(radius)[:, None]
    return particles


def advance(particles: Particles) -> None:
    distance = np.sqrt((particles["position"] ** 2).sum(axis=1, keepdims=True))
    particles["velocity"] -= TIME_STEP * particles["position"] / (distance * distance * distance)
    particles["position"] += TIME_STEP * particles["velocity"]


def strip_of(particles: Particles, workers: int) -> NDArray[np.int64]:
    return np.digitize(particles["position"][:, 0], np.linspace(-1, 1, workers + 1)[1:-1])


def exchange(me: int, ends: dict[int, headfirst.Pipe],
             leaving: dict[int, Particles]) -> list[Particles]:
    """Sends what fits at once. Otherwise, of each two, one sends first, or both would wait."""
    for other, end in ends.items():
        with contextlib.suppress(TimeoutError):
            end.send_bytes(leaving[other], timeout=0)
            del leaving[other]
    arrivals = []
    for other, end in sorted(ends.items()):
        if other in leaving and me < other:
            end.send_bytes(leaving[other])
        arrivals.append(np.frombuffer(end.recv_bytes(), PARTICLE))
        if other in leaving and me > other:
            end.send_bytes(leaving[other])
    return arrivals


def work(me: int, everyone: Particles, ends: dict[int, headfirst.Pipe], result: headfirst.Pipe,
         steps: int) -> None:
    """`ends` has this worker's end of the pipe to each other worker."""
    workers = len(ends) + 1
    mine = everyone[strip_of(everyone, workers) == me]
    for _ in range(steps):
        advance(mine)
        strips = strip_of(mine, workers)
        arrivals = exchange(me, ends, {other: mine[strips == other] for other in ends})
        mine = np.concatenate([mine[strips == me], *arrivals])
    result.send(mine)


def simulate(start: Particles, pipe_pair: Callable[[], tuple[headfirst.Pipe, headfirst.Pipe]],
             workers: int, steps: int) -> list[Particles]:
    """The particles of each strip after the last step. If a worker dies, this raises PeerDied."""
    ends: list[dict[int, headfirst.Pipe]] = [{} for _ in range(workers)]
    for low, high in itertools.combinations(range(workers), 2):
        ends[low][high], ends[high][low] = pipe_pair()
    results = [pipe_pair() for _ in range(workers)]
    processes = [multiprocessing.Process(target=work, args=(me, start, ends[me], theirs, steps))
                 for me, (_, theirs) in enumerate(results)]
    for process in processes:
        process.start()
    strips = [ours.recv() for ours, _ in results]
    for process in processes:
        process.join()
    return strips


def simulate_shared(start: Particles, workers: int, steps: int) -> list[Particles]:
    with headfirst.serve(size=start.nbytes + (workers + 1) ** 2 * (1 << 17)) as client:
        return simulate(client.array(start), client.pipe_pair, workers, steps)


def plot(strips: list[Particles], path: str) -> None:
    figure = Figure(figsize=(6, 6), layout="tight")
    axes = figure.add_subplot(aspect="equal", title="Particles, coloured by worker")
    for particles in strips:
        axes.scatter(*particles["position"].T, s=1, linewidths=0)
    figure.savefig(path, dpi=120)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=4)
    parser.add_argument("--particles", type=int, default=50_000)
    parser.add_argument("--steps", type=int, default=150)
    parser.add_argument("--plot", default="particles.png")
    options = parser.parse_args()
    start = scatter(options.particles)
    strips = simulate_shared(start, options.workers, options.steps)

    for _ in range(options.steps):
        advance(start)
    end = np.concatenate(strips)
    if not np.array_equal(end[np.argsort(end["id"])], start):
        raise SystemExit("the result differs from a single process's")
    plot(strips, options.plot)
    print(f"the result equals a single process's; wrote {options.plot}")


if __name__ == "__main__":
    main()
