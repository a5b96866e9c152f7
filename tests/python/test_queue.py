"""Queues in ordinary use: the standard library's spellings, backlogs and failed jobs."""

import concurrent.futures
import multiprocessing
import pickle
import queue as standard
import random
import signal

import headfirst
import numpy as np
import pytest
from harness import eventually

FORK = multiprocessing.get_context("fork")


def drained(queue):
    return [queue.get_nowait() for _ in range(queue.qsize())]


def outcome(call, *arguments, **keywords):
    try:
        return call(*arguments, **keywords)
    except (standard.Empty, standard.Full, ValueError) as error:
        return [kind for kind in (standard.Empty, standard.Full, ValueError)
                if isinstance(error, kind)]


@pytest.mark.parametrize("maxsize", [-1, 0, 1, 3])
def test_random_calls_give_what_the_standard_library_gives(client, maxsize):
    ours, theirs, rng = client.queue("it", maxsize), standard.Queue(maxsize), random.Random(maxsize)
    brief = [((False,), {}), ((0,), {}), ((False, 99), {}), ((False, -1), {}), ((None, 99), {}),
             ((True, 0), {}), ((1, 0.001), {}), ((True,), {"timeout": 0.001}),
             ((), {"block": False}), ((), {"block": 0, "timeout": None}), ((), {"timeout": 0}),
             ((), {"block": True, "timeout": 0.001})]
    if maxsize > 0:  # Without a limit the standard put ignores its timeout, and ours checks it.
        brief += [((True, -1), {}), ((), {"timeout": -1})]
    endless = [((), {}), ((True,), {}), ((True, None), {}), ((), {"block": 1}),
               ((), {"timeout": None})]
    names = ["put", "get"] * 3 + ["put_nowait", "get_nowait", "qsize", "empty", "full"]
    for step in range(1000):
        name, arguments, keywords = rng.choice(names), (), {}
        if name in ("put", "get"):
            would_wait = theirs.full() if name == "put" else theirs.empty()
            arguments, keywords = rng.choice(brief if would_wait else brief + endless)
        if name.startswith("put"):
            arguments = rng.choice([step, None, (step, bytes(9000))]), *arguments
        got, wanted = (outcome(getattr(it, name), *arguments, **keywords) for it in (ours, theirs))
        assert got == wanted, (step, name, arguments[-2:], keywords)
    assert drained(ours) == drained(theirs)


def test_timeouts_are_also_the_standard_librarys_errors(client):
    empty, full = client.queue("empty"), client.queue("full", 1)
    full.put(0)
    for kind, call in [(standard.Empty, empty.get_nowait), (standard.Empty, lambda: empty.job(0)),
                       (standard.Full, lambda: full.put(1, 0.001))]:
        with pytest.raises(kind) as raised:
            call()
        copy = pickle.loads(pickle.dumps(raised.value))
        assert isinstance(copy, TimeoutError) and isinstance(copy, kind)
    assert client.queue("full").full() and drained(full) == [0]


def test_misuse_is_explained(client):
    with pytest.raises(TypeError, match="twice"):
        client.queue("it").get(1, block=True)
    with pytest.raises(ValueError, match="max_deliveries"):
        client.queue("it", max_deliveries=-1)
    (queue := client.queue("it")).put(1)
    with (job := queue.job()):
        job.ack()
    with pytest.raises(RuntimeError, match="ended"):
        job.requeue()
    queue.close()
    for call in (queue.qsize, queue.join, queue.get_nowait, lambda: queue.put(1)):
        with pytest.raises(ValueError, match="closed"):
            call()


def test_join_waits_for_items_and_then_for_jobs(client):
    queue = client.queue("it")
    queue.join(0)
    queue.put(1)
    queue.put(2)
    with pytest.raises(TimeoutError):
        queue.join(0.01)
    job = queue.job()
    assert (queue.get(), queue.qsize()) == (2, 0)
    with concurrent.futures.ThreadPoolExecutor() as threads:
        joined = threads.submit(queue.join, 30)
        assert not concurrent.futures.wait([joined], timeout=0.05).done
        job.ack()
        joined.result()
    queue.put(3)
    queue.get()
    queue.join(0)


def test_with_a_timeout_put_waits_for_room(client):
    queue, frame = client.queue("it"), np.zeros(6 << 20, "u1")
    hoard = client.allocate(11 << 20)
    with pytest.raises(MemoryError) as raised:
        queue.put(frame)
    assert not isinstance(raised.value, TimeoutError)
    for timeout in (0, 0.01):
        with pytest.raises(standard.Full) as raised:
            queue.put(frame, timeout)
        assert isinstance(raised.value, MemoryError)
    with concurrent.futures.ThreadPoolExecutor() as threads:
        put = threads.submit(queue.put, frame, 30)
        eventually(lambda: client.stats().waiting_calls == 1)
        hoard.free()
        put.result()
    assert [item.shape for item in drained(queue)] == [frame.shape]
    with pytest.raises(MemoryError) as raised:
        queue.put(bytes(17 << 20), timeout=30)  # No wait can make room for it.
    assert not isinstance(raised.value, TimeoutError)


def test_a_put_that_timed_out_keeps_no_room(client):
    queue = client.queue("it", 1)
    queue.put(0)
    before = client.stats().used_blocks
    with pytest.raises(standard.Full):
        queue.put(bytes(100_000), timeout=0.01)
    assert client.stats().used_blocks == before


def die_in_job(queue):
    with queue.job(30):
        signal.raise_signal(signal.SIGKILL)


def fail_by_raising(queue):
    with pytest.raises(ZeroDivisionError), queue.job(30):
        1 / 0


def fail_by_dying(queue):
    (worker := FORK.Process(target=die_in_job, args=(queue,))).start()
    worker.join()


@pytest.mark.parametrize("fail", [fail_by_raising, fail_by_dying, lambda it: it.job(30).requeue(),
                                  lambda it: it.job(30) and None])
def test_a_job_that_always_fails_moves_aside(client, fail):
    queue = client.queue("it", max_deliveries=2)
    queue.put(("bad", client.array([7])))
    queue.put("good")
    for _ in range(2):
        fail(queue)
        eventually(lambda: queue.qsize() + queue.failed.qsize() == 2)
    assert drained(queue) == ["good"]
    queue.join(30)
    label, array = client.queue("it.failed").get(0)
    assert (label, array.tolist(), headfirst.is_shared(array)) == ("bad", [7], True)


def test_a_handle_that_is_passed_on_keeps_its_options(client):
    sent = pickle.dumps(client.queue("it", 5, max_deliveries=1, pickle=True))
    eventually(lambda: client.stats().queues == 0)
    queue = pickle.loads(sent)
    queue.put({1})
    queue.job().requeue()
    assert queue.failed.get(0) == {1}


def test_an_annotation_can_name_the_items_type():
    assert headfirst.Queue[int].__origin__ is headfirst.Queue
