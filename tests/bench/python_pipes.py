"""Our pipes beside multiprocessing's. Each contender runs in an interpreter of its own, so that
the baseline has not imported the package."""

import contextlib
import multiprocessing
import subprocess
import sys
import time

import numpy as np

# The workers, the bytes in each answer's array, and how many steps make a sample.
WORKS = {"python-pipe": (1, 512, 2000), "envs-8": (8, 64, 300), "envs-8-large": (8, 28_224, 100)}


def echo(end, _):
    while True:
        end.send(end.recv())


def environment(end, size):
    while True:
        action = end.recv()
        end.send((np.full(size // 4, action, "f4"), 1.0, False, {"steps": action}))


def answer_each_line(work, pipe_pair):
    workers, size, steps = WORKS[work]
    ends, processes = [], []
    for _ in range(workers):
        ours, theirs = pipe_pair()
        processes.append(multiprocessing.Process(target=echo if workers == 1 else environment,
                                                 args=(theirs, size), daemon=True))
        processes[-1].start()
        theirs.close()
        ends.append(ours)
    request = np.ones(size // 8) if workers == 1 else 1
    for _ in sys.stdin:
        begun = time.perf_counter_ns()
        for _ in range(steps):
            for end in ends:
                end.send(request)
            for end in ends:
                end.recv()
        print((time.perf_counter_ns() - begun) / steps, flush=True)
    for process in processes:
        process.kill()
        process.join()


def contend(work, who):
    if who == "multiprocessing":
        return answer_each_line(work, multiprocessing.Pipe)
    import headfirst
    with headfirst.serve() as client:
        answer_each_line(work, client.pipe_pair)


def compare(script, work, peer):
    """`script WORK WHO` answers each line with a time."""
    from python import ROUNDS, report
    with contextlib.ExitStack() as stack:
        contenders = {who: stack.enter_context(subprocess.Popen(
            [sys.executable, script, work, who], stdin=subprocess.PIPE, stdout=subprocess.PIPE,
            text=True)) for who in (work, peer)}
        samples = {who: [] for who in contenders}
        for _ in range(ROUNDS + 1):
            for who, contender in contenders.items():
                print(file=contender.stdin, flush=True)
                samples[who].append(float(contender.stdout.readline()))
    report(work, samples)


if __name__ == "__main__":
    if len(sys.argv) == 3:
        contend(*sys.argv[1:])
    else:
        for name in WORKS:
            compare(__file__, name, "multiprocessing")
