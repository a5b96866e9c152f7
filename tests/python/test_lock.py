"""The mark of a holder that has gone, and the two ways to call acquire."""

import multiprocessing
import os
import signal
import threading

import headfirst
import pytest
from harness import eventually


def die_holding(client):
    def hold():
        with client.lock("totals"):
            signal.raise_signal(signal.SIGKILL)

    holder = multiprocessing.get_context("fork").Process(target=hold)
    holder.start()
    holder.join()
    return holder.pid


def test_the_mark_outlasts_all_handles_and_the_daemon(start):
    daemon = start()
    with headfirst.connect(daemon.dir) as client:
        pid = die_holding(client)
        for _ in range(2):
            with pytest.raises(headfirst.PeerDied) as raised:
                (lock := client.lock("totals")).acquire(False)
            assert raised.value.owner.pid == pid
            assert not isinstance(raised.value, threading.BrokenBarrierError)
            lock.close()
            daemon.kill()
            daemon = start()
        lock = client.lock("totals")
        assert lock.acquire(recover=True)
        lock.release()
        lock.close()
        eventually(lambda: client.stats().used_blocks == 0)


def test_unpublishing_removes_a_marked_lock_that_nobody_has_open(client):
    lock = client.lock("totals")
    lock.acquire()
    with pytest.raises(RuntimeError, match="in use"):
        client.unpublish("totals")
    lock.close()
    assert client.stats().locks == 1
    client.unpublish("totals")
    assert client.stats().used_blocks == 0
    assert client.lock("totals").acquire(False)


def test_a_thread_that_ends_marks_only_the_locks_that_it_holds(client):
    held, released, ours = map(client.lock, ("held", "released", "ours"))

    def work():
        with released:
            held.acquire()

    with ours, headfirst.connect(client.dir) as other:
        thread = threading.Thread(target=work)
        thread.start()
        thread.join()
        for lock in (held, other.lock("held")):
            with pytest.raises(headfirst.PeerDied, match="thread that ended"):
                lock.acquire(30)
        assert other.lock("ours").acquire(False) is False
    assert released.acquire(False) and held.acquire(recover=True)
    held.release()


def test_a_timeout_by_itself_raises_and_one_with_block_does_not(client):
    lock = client.lock("totals")
    with headfirst.connect(client.dir) as other, other.lock("totals"):
        for arguments in ((0,), (0.01,), (0, True), (0.01, False)):
            with pytest.raises(TimeoutError):
                lock.acquire(*arguments)
        with pytest.raises(TimeoutError):
            lock.acquire(timeout=0, recover=True)
        assert lock.acquire(True, 0.01, True) is False
        assert lock.acquire(block=True, timeout=-1) is False
        for arguments, keywords in (((1, 5), {}), ((), {"wait": 1}), ((False,), {"block": False}),
                                    ((), {"block": False, "blocking": False})):
            with pytest.raises(TypeError):
                lock.acquire(*arguments, **keywords)
    assert lock.acquire(timeout=1) is True


@pytest.mark.parametrize("kind", ["lock", "job"])
def test_a_child_forked_inside_a_with_block_leaves_it_quietly(client, kind):
    queue = client.queue("jobs")
    queue.put(1)
    child, status = None, 1
    try:
        with client.lock("lock") if kind == "lock" else queue.job():
            if child := os.fork():
                assert os.waitpid(child, 0)[1] == 0
        status = 0
    finally:
        if child == 0:
            os._exit(status)


def test_locked_is_true_from_acquiring_until_a_release(client):
    lock, other = client.lock("totals"), headfirst.connect().lock("totals")
    assert not lock.locked()
    with lock:
        assert lock.locked() and other.locked()
    assert not other.locked()
    die_holding(client)
    assert lock.locked()
    lock.acquire(recover=True)
    lock.release()
    assert not other.locked()
