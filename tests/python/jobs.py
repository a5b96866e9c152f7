"""What the workers of the tests run. Spawned ones must be able to import it."""

import ctypes
import faulthandler
import os
import resource
import signal

import numpy as np
from harness import eventually


def double(array):
    array *= 2
    return array[1:]


def make(client, queue):
    queue.put(client.array([1, 2, 3]))


def hoard(client, inbox, outbox):
    held = [inbox.get(), client.zeros(100), client.arena().zeros(100)]
    outbox.put(held[1])
    signal.pause()


def total_when_told(array, go, results):
    go.wait()
    results.put(int(array.sum()))


def fill(array, value):
    array[...] = value
    return type(array).__name__, getattr(array, "unit", None)


def fill_with_ones(array):
    array[...] = 1


def write_from_c(array):
    faulthandler.disable()
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    ctypes.memset(array.ctypes.data, 0xFF, 1)


def touch_when_told(array, path):
    eventually(path.exists)
    array += 1


def block_for_ever(array):
    signal.pause()


class Quantity(np.ndarray):
    def __array_finalize__(self, source):
        self.unit = getattr(source, "unit", None)


class Slotted(np.ndarray):
    __slots__ = ("unit",)


def meet(barrier, rounds=1):
    for _ in range(rounds):
        barrier.wait(timeout=30)


def count(lock, total, times):
    for _ in range(times):
        with lock:
            seen = int(total[0])
            os.sched_yield()
            total[0] = seen + 1


def relay(inbox, outbox):
    outbox.put(inbox.get(timeout=30))


def idle(member, ready):
    ready.put(None)
    signal.pause()


def hold(lock, ready):
    lock.acquire()
    idle(lock, ready)


def stall_in_job(inbox, ready):
    with inbox.job():
        idle(inbox, ready)


def acquire(lock):
    lock.acquire(timeout=30)
