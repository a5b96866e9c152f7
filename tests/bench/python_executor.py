"""Our executor beside the standard library's pools, loky and pebble, with 2 workers. Each contender
runs in an interpreter of its own, so that the baseline has not imported the package."""

import concurrent.futures
import importlib.util
import multiprocessing
import os
import sys
import time

import numpy as np
from python_pipes import compare

# The peer of each work.
WORKS = [("tasks", "futures"), ("tasks", "pool"), ("task", "futures"), ("task-rows", "futures"),
         ("task-array", "futures"), ("executor-start", "futures"),
         ("executor-again", "futures")]
WORKS += [(work, peer) for peer in ("loky", "pebble")
          for work in ("tasks", "task", "executor-start")]
TASKS = 10_000


def nothing(_):
    pass


def double_in_place(row):
    row *= 2


def double(array):
    return array * 2


def time_executor(make):
    begun = time.perf_counter_ns()
    with make(2) as pool:
        pool.submit(nothing, 0).result()
    return time.perf_counter_ns() - begun


def pool_class(who):
    if who == "futures":
        return concurrent.futures.ProcessPoolExecutor
    if who == "pool":
        return multiprocessing.Pool
    if who == "loky":
        import loky
        return loky.ProcessPoolExecutor
    if who == "pebble":
        import pebble

        class Pool(pebble.ProcessPool):
            def submit(self, function, *arguments):
                return self.schedule(function, arguments)
        return Pool
    import headfirst
    return headfirst.Executor


def answer_each_line(work, who):
    make = pool_class(who)

    def tasks():
        if who == "pool":
            return len(list(pool.imap(nothing, range(TASKS))))
        return len([future.result() for future in [pool.submit(nothing, n) for n in range(TASKS)]])

    def task():
        return len([pool.submit(nothing, n).result() for n in range(1000)])

    def task_rows():
        if who == work:
            return len(list(pool.map(double_in_place, grid)))
        grid[:] = list(pool.map(double, grid))
        return len(grid)

    def task_array():
        return len([len(pool.submit(double, array).result()) for _ in range(5)])

    if work == "executor-start":  # A forked child has no daemon yet, and so makes its first.
        for _ in sys.stdin:
            if os.fork() == 0:
                return print(time_executor(make), flush=True)
            os.wait()
        return
    if work == "executor-again":
        for _ in sys.stdin:
            print(time_executor(make), flush=True)
        return

    run = locals()[work.replace("-", "_")]
    with make(2) as pool:
        array = np.ones(1 << 19)
        if work == "task-rows":
            grid = (pool.client if who == work else np).zeros((1000, 1000))
        for _ in sys.stdin:
            begun = time.perf_counter_ns()
            count = run()
            print((time.perf_counter_ns() - begun) / count, flush=True)


if __name__ == "__main__":
    if len(sys.argv) == 3:
        answer_each_line(*sys.argv[1:])
    else:
        for name, peer in WORKS:
            if peer in ("futures", "pool") or importlib.util.find_spec(peer):
                compare(__file__, name, peer)
            else:
                print(f"# {name}/{peer} was skipped: {peer} is not installed")
