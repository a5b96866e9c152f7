"""Particles orbit a star, across workers that each look after one strip of space.

At each step a worker sends the particles that have left its strip to the other workers, through
headfirst's queues. All of them start from one shared array, and no particle is pickled.
"""

import argparse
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


def work(me: int, everyone: Particles, queues: list[list[headfirst.Queue]], steps: int) -> None:
    """`queues[a][b]` leads from worker a to worker b, and `queues[a][a]` takes its result."""
    mine = everyone[strip_of(everyone, len(queues)) == me]
    others = [other for other in range(len(queues)) if other != me]
    for _ in range(steps):
        advance(mine)
        strips = strip_of(mine, len(queues))
        for other in others:
            queues[me][other].put(mine[strips == other])
        arrivals = [queues[other][me].get(timeout=60) for other in others]
        mine = np.concatenate([mine[strips == me], *arrivals])
    queues[me][me].put(mine)


def simulate(start: Particles, open_queue: Callable[[str], headfirst.Queue], workers: int,
             steps: int) -> list[Particles]:
    """The particles of each strip after the last step."""
    ranks = range(workers)
    queues = [[open_queue(f"{source} to {target}") for target in ranks] for source in ranks]
    processes = [multiprocessing.Process(target=work, args=(me, start, queues, steps))
                 for me in ranks]
    for process in processes:
        process.start()
    strips = [queues[me][me].get(timeout=60 + steps) for me in ranks]
    for process in processes:
        process.join()
    return strips


def simulate_shared(start: Particles, workers: int, steps: int) -> list[Particles]:
    with headfirst.serve(size=4 * start.nbytes + (1 << 20)) as client:
        return simulate(client.array(start), client.queue, workers, steps)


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
