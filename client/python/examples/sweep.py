"""A parameter sweep whose workers may die: how chaotic is the logistic map at each growth rate?

A job that a dead worker had goes back to the queue, and a new worker takes the dead one's place.
Prints each rate with its Lyapunov exponent, once, as the results come in.
"""

import argparse
import contextlib
import math
import multiprocessing
import random
import sys
import time

import headfirst


def exponent(rate: float) -> float:
    x, total = 0.3, 0.0
    for _ in range(10_000):
        x = rate * x * (1 - x)
        total += math.log(abs(rate * (1 - 2 * x)) or sys.float_info.min)
    return total / 10_000


def work(jobs: headfirst.Queue, results: headfirst.Queue) -> None:
    while True:
        with jobs.job() as rate:
            results.put((rate, exponent(rate)))


def sweep(client: headfirst.Client, rates: list[float], count: int, kills: int) -> None:
    jobs, results = client.queue("sweep/jobs"), client.queue("sweep/results")

    def start_worker() -> multiprocessing.Process:
        worker = multiprocessing.Process(target=work, args=(jobs, results), daemon=True)
        worker.start()
        return worker

    workers = [start_worker() for _ in range(count)]
    kill_after = random.choices(range(len(rates)), k=kills)  # Numbers of results.
    pending: set[float] = set()
    unsent, done, replaced = list(reversed(rates)), 0, 0
    while unsent or pending:
        while unsent and len(pending) < 2 * count:
            pending.add(unsent[-1])
            jobs.put(unsent.pop())
        if done in kill_after:
            kill_after.remove(done)
            time.sleep(random.uniform(0, 0.003))
            victim = random.choice(workers)
            victim.kill()
            victim.join()
        else:
            with contextlib.suppress(TimeoutError):
                rate, result = results.get(timeout=5)
                # A worker that dies between its put and the end of its job leaves it to run again.
                if rate in pending:
                    pending.remove(rate)
                    done += 1
                    print(rate, result, flush=True)
        for index, worker in enumerate(workers):
            if not worker.is_alive():
                workers[index] = start_worker()
                replaced += 1

    for worker in workers:
        worker.kill()
        worker.join()
    for queue in (jobs, results):  # Repeats may be left, which would keep the queues.
        with contextlib.suppress(TimeoutError):
            while True:
                queue.get(timeout=0)
    print(f"{done} results; {replaced} workers died and were replaced", file=sys.stderr)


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
    with headfirst.connect(options.dir) if options.dir else headfirst.serve() as client:
        sweep(client, rates, options.workers, options.kills)


if __name__ == "__main__":
    main()
