"""Uses every public Python name, argument and default that release f663c2c added to api.py's.

Never edit it to suit a change: if it fails, so do users' programs. It needs a fresh daemon with
default flags in $HEADFIRST_DIR.
"""

import multiprocessing
import os
import pickle
import signal
import threading

import headfirst
import numpy as np
from api import DIR, has, raises
from headfirst import (Barrier, CopyWarning, Job, Lock, Message, PeerDied, Queue, Ref, Stats,
                       connect, is_shared, ref, serve)


def package():
    assert {"Barrier", "CopyWarning", "Job", "Lock", "Message", "PeerDied", "Queue", "Ref",
            "ref"} <= set(headfirst.__all__)
    assert issubclass(CopyWarning, RuntimeWarning) and issubclass(PeerDied, RuntimeError)
    assert Message(b"m") == Message(metadata=b"m", blocks=()) == (b"m", ())


def arrays(client):
    with client.allocate("1KiB") as block:
        assert len(block) == 1024 and not block.readonly
    assert [len(block) for block in client.allocate_many(["1K", 8])] == [1024, 8]
    for make in (client.empty, client.zeros, client.array):
        assert is_shared(make([2], wait=1))
    grid = client.zeros(2)
    client.publish("plain", grid)
    client.publish("fixed", client.zeros(2), readonly=True)
    assert client.open("plain").flags.writeable and not client.open("fixed").flags.writeable
    assert not client.open("plain", readonly=True).flags.writeable
    assert client.open_block("plain", readonly=True).readonly

    reference = ref(array=grid)
    assert isinstance(reference, Ref)
    pickle.loads(pickle.dumps(ref(grid)))[0] = 1
    reference[1] = 2
    assert grid.tolist() == np.asarray(reference).tolist() == [1, 2] and reference[0] == 1


def queues(client):
    queue = client.queue(name="queue", maxsize=2)
    assert isinstance(queue, Queue) and queue.name == "queue" and not queue.closed
    shared, plain = client.zeros(2), {"a": [1, 2.5, None, True], "b": ("text", b"bytes")}
    queue.put(plain)
    queue.put(item=shared, timeout=None)
    has(client.stats(), Stats, queues=1, queued_messages=2, barriers=0, locks=0)
    for timeout in (0, 0.005):  # By position, a number is a timeout.
        with raises(TimeoutError):
            queue.put(1, timeout)
    with raises(TimeoutError):
        client.queue("queue").put(1, timeout=0.005)
    with raises(ValueError):
        client.queue("queue", 3)
    with raises(FileExistsError):
        client.lock("queue")

    job = queue.job()
    assert isinstance(job, Job) and (job.item, job.deliveries) == (plain, 1)
    job.requeue()
    with raises(KeyError), queue.job(60) as item:
        item["missing"]
    job = queue.job(timeout=None)
    assert job.deliveries == 3
    job.ack()
    queue.get()[0] = 7
    assert shared[0] == 7

    queue.put(Message(b"raw", [client.allocate(3)]), 60)
    queue.put(np.arange(3), None)
    metadata, (block,) = queue.get(60)
    assert (metadata, len(block)) == (b"raw", 3)
    with queue.job() as item:
        assert item.tolist() == [0, 1, 2]
    for take in (queue.get, queue.job):
        for timeout in (0, 0.005):
            with raises(TimeoutError):
                take(timeout)
            with raises(TimeoutError):
                take(timeout=timeout)
    with raises(TimeoutError):
        queue.get(1)  # A second, though it equals True.
    with raises(TypeError):
        queue.put(object())
    queue.close()
    assert queue.closed


def die_holding(barrier, lock, queue):
    lock.acquire()
    queue.put("held")
    barrier.wait()
    os.kill(os.getpid(), signal.SIGKILL)


def barriers_and_locks(client):
    barrier, lock = client.barrier(name="barrier", parties=1), client.lock(name="lock")
    assert isinstance(barrier, Barrier) and (barrier.name, barrier.parties) == ("barrier", 1)
    assert isinstance(lock, Lock) and lock.name == "lock"
    barrier.wait()
    barrier.resize(3)
    barrier.resize(parties=2)
    assert client.barrier("barrier", 0).parties == 2
    with raises(TimeoutError):
        barrier.wait(timeout=0.005)

    timeouts = []

    def contend():
        for attempt in (lambda: lock.acquire(0), lambda: lock.acquire(0.005, False),
                        lambda: lock.acquire(timeout=0.005)):
            with raises(TimeoutError):
                attempt()
            timeouts.append(attempt)

    with lock:
        contender = threading.Thread(target=contend)
        contender.start()
        contender.join()
    assert len(timeouts) == 3

    queue = client.queue("news")
    worker = multiprocessing.get_context("spawn").Process(target=die_holding,
                                                          args=(barrier, lock, queue))
    worker.start()
    barrier.wait(60)
    worker.join()
    for wait in (barrier.wait, lock.acquire):
        try:
            wait(60)
            raise AssertionError("PeerDied was not raised")
        except PeerDied as died:
            assert pickle.loads(pickle.dumps(died)).owner.pid == worker.pid
    assert queue.get(None) == "held"
    lock.acquire(60, True)
    lock.release()
    lock.acquire(timeout=None, recover=True)
    lock.release()
    for member in (barrier, lock):
        member.close()
        assert member.closed


def serving():
    with serve("auto", inherit=True, max_size="64M", no_lanes=True) as client:
        has(client.stats(), Stats, region_bytes=64 << 20, open_lanes=0)
        assert client.stats().resident_bytes < 64 << 20

    @serve(size="1M")
    def size():
        with connect() as client:
            return client.stats().region_bytes

    assert size() == 1 << 20 and os.environ["HEADFIRST_DIR"] == DIR


def main():
    package()
    with connect(inherit=False, lane=False) as client:
        arrays(client)
    with connect() as client:
        queues(client)
        barriers_and_locks(client)
    serving()
    print("every released name works")


if __name__ == "__main__":
    main()
