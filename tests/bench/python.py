"""The Python package beside the standard library. Prints lines as `bench` does."""

import multiprocessing
import statistics
import sys
import timeit
from multiprocessing.shared_memory import SharedMemory

import headfirst
import numpy as np

ROUNDS = 5 if "--quick" in sys.argv else 21


def contest(work, contenders, repeats, settle=lambda: None):
    samples = {name: [] for name in contenders}
    for _ in range(ROUNDS + 1):
        for name, action in contenders.items():
            seconds = timeit.timeit(action, number=repeats) + timeit.timeit(settle, number=1)
            samples[name].append(seconds * 1e9 / repeats)
    for name, (_, *times) in samples.items():
        print(f"time {work:16} {name:22} {statistics.median(times):10.1f} {min(times):10.1f} "
              f"{max(times):10.1f}")
    *ours, theirs = contenders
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


def main():
    with headfirst.serve() as client, client.arena() as arena:
        contest("512-byte-array", {"python": lambda: client.empty(64).__setitem__(0, 1),
                                   "python-arena": lambda: arena.empty(64).__setitem__(0, 1),
                                   "shared_memory": with_shared_memory}, 500, client.stats)
        inbox, outbox = multiprocessing.Queue(), multiprocessing.Queue()
        multiprocessing.Process(target=answer, args=(inbox, outbox), daemon=True).start()
        private = np.ones((4 << 20) // 8)
        shared = client.array(private)
        contest("pass-4-MiB", {"python-pass": lambda: (inbox.put(shared), outbox.get()),
                               "pickle": lambda: (inbox.put(private), outbox.get())}, 20)


if __name__ == "__main__":
    main()
