"""Uses every public Python name, argument and default that release 0659cd3 added to api2.py's.

Never edit it to suit a change: if it fails, so do users' programs. It needs a fresh daemon with
default flags in $HEADFIRST_DIR.
"""

import concurrent.futures
import importlib.util
import multiprocessing
import os
import pickle
import signal
import threading
from concurrent.futures.process import BrokenProcessPool
from fractions import Fraction
from queue import Empty, Full

import headfirst
import numpy as np
from api import DIR, has, raises
from headfirst import (Executor, PeerDied, Pipe, Stats, WorkerDied, connect, is_shared,
                       register_joblib, wait)

SPAWN = multiprocessing.get_context("spawn")


def package():
    assert {"Executor", "Pipe", "WorkerDied", "register_joblib", "wait"} <= set(headfirst.__all__)
    assert issubclass(WorkerDied, PeerDied) and issubclass(WorkerDied, BrokenProcessPool)
    assert issubclass(Executor, concurrent.futures.Executor)


def kept_arrays(client):
    plain = client.open_or_create("plain", (2, 3))
    assert is_shared(plain) and plain.dtype == np.float64 and plain.flags.c_contiguous
    assert not plain.any()
    client.open_or_create("state", [2, 3], "i4", "F")[1, 2] = 7
    state = client.open_or_create(name="state", shape=(2, 3), dtype="i4", order="F")
    assert state[1, 2] == 7 and state.flags.fnc
    with raises(ValueError):
        client.open_or_create("state", 6, "i4")


def queues(client):
    queue = client.queue("queue", 1)
    assert (queue.qsize(), queue.empty(), queue.full()) == (0, True, False)
    for take in (queue.get_nowait, lambda: queue.get(False), lambda: queue.get(True, 0.005),
                 lambda: queue.get(block=False), lambda: queue.get(block=True, timeout=0.005),
                 lambda: queue.job(0)):
        with raises(Empty):
            take()
    queue.put_nowait(item=1)
    assert (queue.qsize(), queue.empty(), queue.full()) == (1, False, True)
    for put in (queue.put_nowait, lambda item: queue.put(item, False),
                lambda item: queue.put(item, True, 0.005),
                lambda item: queue.put(item, block=False),
                lambda item: queue.put(item, block=True, timeout=0.005)):
        with raises(Full):
            put(2)
    with raises(TimeoutError):
        queue.join(timeout=0.005)
    assert queue.get_nowait() == 1
    queue.join(60)
    queue.join()

    jobs = client.queue("jobs", -1, max_deliveries=1, pickle=True)
    shared = client.zeros(1)
    jobs.put((Fraction(1, 3), shared))
    jobs.job().requeue()
    fraction, array = jobs.failed.get(60)
    assert fraction == Fraction(1, 3) and np.shares_memory(array, shared)
    assert jobs.failed.name == "jobs.failed" and jobs.empty()


def barriers_and_locks(client):
    barrier, lock = client.barrier("barrier", 1), client.lock("lock")
    assert (barrier.wait(), barrier.n_waiting, barrier.broken) == (0, 0, False)
    barrier.abort()
    assert barrier.broken
    with raises(threading.BrokenBarrierError):
        barrier.wait(60)
    barrier.reset()
    assert barrier.wait(60) == 0

    def contend():
        return [lock.acquire(False), lock.acquire(True, 0.005), lock.acquire(block=False),
                lock.acquire(block=True, timeout=0.005, recover=False),
                lock.acquire(blocking=False), lock.acquire(blocking=True, timeout=0.005)]

    with lock as acquired, concurrent.futures.ThreadPoolExecutor(1) as thread:
        assert acquired is True and thread.submit(contend).result() == [False] * 6
    for keywords in ({}, {"blocking": True, "timeout": -1}):
        assert lock.acquire(**keywords) is True
        lock.release()


def named_pipes(client, other):
    near = client.pipe("pipe")
    far = other.pipe(name="pipe", size="1KiB", pickle=True)
    assert isinstance(near, Pipe) and near.readable and near.writable and not near.closed
    has(client.stats(), Stats, pipes=1)
    assert not far.poll() and not far.poll(timeout=0.005) and wait([near, far], 0.005) == []
    for receive in (far.recv, far.recv_bytes):
        with raises(TimeoutError):
            receive(timeout=0.005)

    shared = client.zeros(1)
    near.send({"plain": [1, 2.5]})
    near.send(obj=(Fraction(1, 3), shared), timeout=60)
    assert far.poll(None) and wait([near, far]) == wait(ends=[near, far], timeout=60) == [far]
    assert far.recv() == {"plain": [1, 2.5]}
    fraction, array = far.recv(60)
    array[0] = 7
    assert fraction == Fraction(1, 3) and shared[0] == 7

    near.send_bytes(b"abcd")
    near.send_bytes(b"abcd", 1, 2)
    near.send_bytes(buf=b"abcd", offset=2, size=None, timeout=60)
    assert [far.recv_bytes(), far.recv_bytes(2), far.recv_bytes(maxlength=2)] == [
        b"abcd", b"bc", b"cd"]
    buffer = bytearray(3)
    for message in (b"a", b"b", b"c", b"long"):
        near.send_bytes(message)
    assert far.recv_bytes_into(buffer) == far.recv_bytes_into(buffer, 1) == 1
    assert far.recv_bytes_into(buf=buffer, offset=2, timeout=60) == 1 and buffer == b"abc"
    with raises(multiprocessing.BufferTooShort):
        far.recv_bytes_into(buffer)

    near.close()
    with far:
        with raises(EOFError):
            far.recv(60)
        with raises(BrokenPipeError):
            far.send(1, 60)
    assert near.closed and far.closed


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def send_and_die(end):
    end.send("last")
    die()


def pairs(client):
    for ends in (client.pipe_pair(256), client.pipe_pair(size="1KiB", pickle=True)):
        assert [type(end) for end in ends] == [Pipe, Pipe]
    ours, theirs = client.pipe_pair()
    worker = SPAWN.Process(target=send_and_die, args=(theirs,))
    worker.start()
    assert ours.recv(60) == "last"
    worker.join()
    for kind in (EOFError, PeerDied):
        with raises(kind):
            ours.recv(60)
    for kind in (BrokenPipeError, PeerDied):
        with raises(kind):
            ours.send(1, 60)


def die_once(runs):
    runs[0] += 1
    if runs[0] == 1:
        die()


def executors(client):
    with Executor() as pool:
        assert pool.client.dir != client.dir and os.environ["HEADFIRST_DIR"] == DIR
        kept = pool.client.zeros(1)
        assert pool.submit(int, "11", base=2).result() == 3
        assert list(pool.map(pow, [2, 3], [2, 2])) == [4, 9]
        assert list(pool.map(abs, [-1, -2, -3], timeout=60, chunksize=2)) == [1, 2, 3]
        died = pool.submit(die).exception()
        assert isinstance(died, WorkerDied) and pickle.loads(pickle.dumps(died)).owner.pid
    assert kept[0] == 0

    runs = client.zeros(1)
    pool = Executor(1, SPAWN, os.chdir, ("/",), 5, 1, 60, client)
    assert pool.client is client and pool.submit(os.getcwd).result() == "/"
    assert pool.submit(die_once, runs).result() is None and runs[0] == 2
    pool.shutdown()

    pool = Executor(max_workers=1, mp_context=None, initializer=None, initargs=(),
                    max_tasks_per_child=None, retries=0, task_timeout=0.05, client=client)
    assert isinstance(pool.submit(signal.pause).exception(), TimeoutError)
    pool.shutdown(wait=True, cancel_futures=True)


def joblib_backend():
    import joblib
    register_joblib()
    with joblib.parallel_backend("headfirst", retries=1, task_timeout=60):
        assert os.getpid() not in joblib.Parallel(2)(joblib.delayed(os.getpid)() for _ in range(2))


def main():
    package()
    with connect() as client:
        with connect() as other:
            named_pipes(client, other)
        for use in (kept_arrays, queues, barriers_and_locks, pairs, executors):
            use(client)
    if importlib.util.find_spec("joblib"):  # The package does not require it.
        joblib_backend()
    print("every released name works")


if __name__ == "__main__":
    main()
