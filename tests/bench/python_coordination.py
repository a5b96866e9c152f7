"""The Python package's barrier and queue beside multiprocessing's."""

import contextlib
import importlib.util
import multiprocessing
import os
import sys
import time
from pathlib import Path

import headfirst
import numpy as np
from python import ROUNDS, contest, report

STREAM_ITEMS = 1000
PARTICLE_ROUNDS = 3 if "--quick" in sys.argv else 11


def start(job, *arguments):
    worker = multiprocessing.Process(target=job, args=arguments, daemon=True)
    worker.start()
    return worker


def stop(*workers):
    for worker in workers:
        worker.kill()
        worker.join()


def keep_waiting(barrier):
    with contextlib.suppress(headfirst.PeerDied):  # The workers are killed one by one.
        while True:
            barrier.wait()


def compute():
    while True:
        pass


def echo(inbox, outbox):
    while True:
        outbox.put(inbox.get())


def drain(inbox, outbox):
    while True:
        outbox.put(sum(len(inbox.get()) for _ in range(STREAM_ITEMS)))


def barriers(client, parties, suffix):
    """Each does enough rounds that waking the other parties, once, hardly counts."""
    contenders = {f"python-barrier{suffix}": (client.barrier(f"bench{suffix}", parties),
                                              80_000 // parties**2),
                  "multiprocessing": (multiprocessing.Barrier(parties), 1000 // parties)}
    workers = [start(keep_waiting, barrier) for barrier, _ in contenders.values()
               for _ in range(parties - 1)]
    samples = {name: [] for name in contenders}
    for _ in range(ROUNDS + 1):
        for name, (barrier, repeats) in contenders.items():
            begun = time.perf_counter_ns()
            for _ in range(repeats):
                barrier.wait()
            samples[name].append((time.perf_counter_ns() - begun) / repeats)
    stop(*workers)
    report("barrier" + (suffix or f"-{parties}"), samples)


def queues(client, work, name, job, items, repeats):
    """Times putting fresh 512-byte arrays, until the worker's one answer to them has come."""
    pairs = {name: (client.queue(f"{name}/there"), client.queue(f"{name}/back")),
             "multiprocessing": (multiprocessing.Queue(), multiprocessing.Queue())}
    workers = [start(job, *pair) for pair in pairs.values()]

    def exchange(there, back):
        for _ in range(items):
            array = np.empty(64)
            array.fill(1)
            there.put(array)
        back.get()

    contest(work, {who: lambda pair=pair: exchange(*pair) for who, pair in pairs.items()}, repeats)
    stop(*workers)


class QueueEnd:
    def __init__(self, outbox, inbox):
        self.send, self.recv = outbox.put, inbox.get


def queue_pair():
    there, back = multiprocessing.Queue(), multiprocessing.Queue()
    return QueueEnd(there, back), QueueEnd(back, there)


def exchange_through_queues(me, ends, leaving):
    """A put never waits, so each can send everything first."""
    for other, end in ends.items():
        end.send(leaving[other])
    return [end.recv() for end in ends.values()]


def load_example(name):
    path = Path(__file__).parents[2] / "client/python/examples/particles.py"
    spec = importlib.util.spec_from_file_location(name, path)
    example = sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(example)
    return example


def particles():
    """The example at its default size, from the daemon's start to its end."""
    example, pickling = load_example("particles"), load_example("particles_on_queues")
    pickling.exchange = exchange_through_queues
    begin = example.scatter(50_000)
    contenders = {"particles": lambda: example.simulate_shared(begin, 4, 150),
                  "pickle": lambda: pickling.simulate(begin, queue_pair, 4, 150)}
    samples = {name: [] for name in contenders}
    for _ in range(PARTICLE_ROUNDS + 1):
        for name, simulate in contenders.items():
            begun = time.perf_counter_ns()
            simulate()
            samples[name].append(time.perf_counter_ns() - begun)
    report("particle-example", samples)


def main():
    with headfirst.serve() as client:
        barriers(client, 2, "")
        barriers(client, 8, "-8")
        busy = [start(compute) for _ in os.sched_getaffinity(0)]
        barriers(client, 8, "-busy")
        stop(*busy)
        queues(client, "queue-512-bytes", "python-queue", echo, 1, 500)
        queues(client, "stream-of-1000", "python-stream", drain, STREAM_ITEMS, 2)
    particles()


if __name__ == "__main__":
    main()
