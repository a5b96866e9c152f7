"""The Python package beside the standard library. Prints lines as `bench` does."""

import multiprocessing
import statistics
import sys
import time
import timeit
from multiprocessing.shared_memory import SharedMemory

import headfirst
import numpy as np

ROUNDS = 5 if "--quick" in sys.argv else 21
FILL_ROUNDS = 3 if "--quick" in sys.argv else 7
FILL_BYTES = 256 << 20


def contest(work, contenders, repeats, settle=lambda: None):
    samples = {name: [] for name in contenders}
    for _ in range(ROUNDS + 1):
        for name, action in contenders.items():
            seconds = timeit.timeit(action, number=repeats) + timeit.timeit(settle, number=1)
            samples[name].append(seconds * 1e9 / repeats)
    report(work, samples)


def report(work, samples):
    """The first sample of each contender is a warm-up, and the last contender is the peer."""
    for name, (_, *times) in samples.items():
        print(f"time {work:16} {name:22} {statistics.median(times):10.1f} {min(times):10.1f} "
              f"{max(times):10.1f}")
    *ours, theirs = samples
    medians = {name: statistics.median(times[1:]) for name, times in samples.items()}
    for name in ours:
        print(f"ratio {name}/{theirs} {medians[name] / medians[theirs]:.4f}", flush=True)


def with_shared_memory():
    segment = SharedMemory(create=True, size=512)
    np.ndarray(64, buffer=segment.buf)[0] = 1
    segment.close()
    segment.unlink()


def answer(inbox, outbox):
    while True:
        outbox.put(float(inbox.get()[-1]))


def answer_by_name(inbox, outbox):
    while True:
        segment = SharedMemory(inbox.get())
        last = float(np.frombuffer(segment.buf)[-1])
        segment.close()
        outbox.put(last)


def echo(inbox, outbox):
    while True:
        outbox.put(inbox.get())


def start_worker(job):
    inbox, outbox = multiprocessing.Queue(), multiprocessing.Queue()
    multiprocessing.Process(target=job, args=(inbox, outbox), daemon=True).start()
    return inbox, outbox


def pass_large(client):
    (inbox, outbox), (names, answers) = start_worker(answer), start_worker(answer_by_name)
    private = np.ones((4 << 20) // 8)
    shared = client.array(private)
    segment = SharedMemory(create=True, size=private.nbytes)
    ours = {"python-pass": lambda: (inbox.put(shared), outbox.get())}
    try:
        segment.buf[:] = private.tobytes()
        contest("pass-4-MiB", {**ours, "pickle": lambda: (inbox.put(private), outbox.get())}, 20)
        contest("pass-4-MiB",
                {**ours, "by-name": lambda: (names.put(segment.name), answers.get())}, 200)
    finally:
        segment.unlink()


def pass_small(client):
    inbox, outbox = start_worker(echo)

    def there_and_back(empty):
        array = empty(64)
        array.fill(1)
        inbox.put(array)
        outbox.get()

    contest("pass-512-bytes", {"python-pass-small": lambda: there_and_back(client.empty),
                               "pickle": lambda: there_and_back(np.empty)}, 300)


def fill_in_new_daemon():
    """Gives the time without the daemon's start, which reserves the pages, and with it."""
    launch = time.perf_counter_ns()
    with headfirst.serve(FILL_BYTES + (16 << 20)) as client:
        start = time.perf_counter_ns()
        array = client.empty(FILL_BYTES // 8)
        array.fill(1)
        end = time.perf_counter_ns()
    return end - start, end - launch


def fill_shared_memory():
    start = time.perf_counter_ns()
    segment = SharedMemory(create=True, size=FILL_BYTES)
    try:
        np.ndarray(FILL_BYTES // 8, buffer=segment.buf).fill(1)
        return time.perf_counter_ns() - start
    finally:
        segment.close()
        segment.unlink()


def first_fill():
    ours, with_start, theirs = zip(*((*fill_in_new_daemon(), fill_shared_memory())
                                     for _ in range(FILL_ROUNDS + 1)))
    report("fill-256-MiB",
           {"first-fill": ours, "start-and-fill": with_start, "shared_memory": theirs})


def main():
    with headfirst.serve() as client, client.arena() as arena:
        contest("512-byte-array", {"python": lambda: client.empty(64).__setitem__(0, 1),
                                   "python-arena": lambda: arena.empty(64).__setitem__(0, 1),
                                   "shared_memory": with_shared_memory}, 500, client.stats)
        pass_large(client)
        pass_small(client)
    first_fill()


if __name__ == "__main__":
    main()
