"""A parameter sweep whose workers may die: how chaotic is the logistic map at each growth rate?

The executor replaces a dead worker, and runs its task again.
Prints each rate with its Lyapunov exponent, once, as the results come in.
"""

import argparse
import math
import os
import random
import signal
import sys
from concurrent.futures import as_completed

import numpy as np
from numpy.typing import NDArray

import headfirst


def exponent(rate: float) -> float:
    x, total = 0.3, 0.0
    for _ in range(10_000):
        x = rate * x * (1 - x)
        total += math.log(abs(rate * (1 - 2 * x)) or sys.float_info.min)
    return total / 10_000


def work(rate: float, deaths: NDArray[np.int64]) -> tuple[float, float]:
    """`deaths` is shared, and counts how many workers this task has yet to kill."""
    if deaths[0] > 0:
        deaths -= 1
        os.kill(os.getpid(), signal.SIGKILL)
    return rate, exponent(rate)


def sweep(client: headfirst.Client | None, rates: list[float], workers: int, kills: int) -> None:
    with headfirst.Executor(workers, retries=max(kills, 3), client=client) as pool:
        deaths = pool.client.zeros((len(rates), 1), np.int64)
        for point in random.choices(list(deaths), k=kills):
            point += 1
        for future in as_completed([pool.submit(work, *point) for point in zip(rates, deaths)]):
            print(*future.result(), flush=True)
    print(f"{len(rates)} results; {kills - deaths.sum()} workers died and were replaced",
          file=sys.stderr)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=200)
    parser.add_argument("--workers", type=int, default=4)
    parser.add_argument("--kills", type=int, default=0, help="kill this many workers at random")
    parser.add_argument("--dir", help="use the daemon there instead of a private one")
    options = parser.parse_args()
    if options.points < 1 or options.workers < 1 or options.kills < 0:
        parser.error("give at least one point and one worker, and 0 or more kills")
    rates = [3 + index / options.points for index in range(options.points)]
    client = headfirst.connect(options.dir) if options.dir else None
    sweep(client, rates, options.workers, options.kills)


if __name__ == "__main__":
    main()
