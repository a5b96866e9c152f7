"""Waits at a barrier and for a lock that meet a signal, or lose their daemon."""

import contextlib
import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import headfirst
import pytest
from harness import eventually


@contextlib.contextmanager
def signalled(handler, when):
    """Runs `handler` for a signal that comes once `when()` holds."""
    def send():
        eventually(when)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGUSR1)

    before = signal.signal(signal.SIGUSR1, lambda *_: handler())
    sender = threading.Thread(target=send)
    sender.start()
    try:
        yield
    finally:
        sender.join()
        signal.signal(signal.SIGUSR1, before)


def has_waiter(daemon):
    return lambda: "waiting" in daemon.cli("names").stdout


@pytest.fixture
def two(daemon):
    with headfirst.connect(daemon.dir) as ours, headfirst.connect(daemon.dir) as theirs:
        yield ours, theirs


@pytest.mark.parametrize("error", [TimeoutError("mine"), threading.BrokenBarrierError("mine")])
def test_a_handlers_exception_arrives_as_it_is_and_the_wait_is_undone(daemon, two, error):
    def handler():
        raise error

    barrier, lock = two[0].barrier("step", 2), two[0].lock("totals")
    with two[1].lock("totals"):
        for wait in (barrier.wait, lambda timeout: lock.acquire(True, timeout)):
            with pytest.raises(type(error)) as raised, signalled(handler, has_waiter(daemon)):
                wait(30)
            assert raised.value is error
    assert barrier.n_waiting == 0 and lock.acquire(False)


def test_a_round_that_ends_under_a_handler_that_raises_is_not_lost(two):
    ours, theirs = (client.barrier("step", 2) for client in two)

    def handler():
        assert theirs.wait(30) == 1
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), signalled(handler, lambda: theirs.n_waiting):
        ours.wait(30)
    assert ours.wait(0) == 0
    with pytest.raises(TimeoutError):
        ours.wait(0)


def test_a_handler_may_use_the_barrier(client):
    barrier = client.barrier("step", 3)

    def time_out():
        with pytest.raises(TimeoutError, match="2 of 3"):
            barrier.wait(0)
        barrier.resize(1)

    with signalled(time_out, lambda: barrier.n_waiting):
        assert barrier.wait(30) == 0
    barrier.resize(2)
    with pytest.raises(threading.BrokenBarrierError):
        with signalled(barrier.abort, lambda: barrier.n_waiting):
            barrier.wait(30)


def test_a_handler_may_use_the_lock(daemon, two):
    ours, theirs = (client.lock("totals") for client in two)

    def handler():
        assert not ours.acquire(False)
        theirs.release()
        with ours:
            two[0].stats()

    theirs.acquire()
    with signalled(handler, has_waiter(daemon)):
        assert ours.acquire(30)
    ours.release()


@pytest.mark.parametrize("end", ["kill", "stop", "replace"])
def test_a_wait_fails_when_the_daemon_has_ended_for_good(start, daemon, end):
    client, holder = (headfirst.connect(daemon.dir, timeout=0.5) for _ in range(2))
    barrier, lock = client.barrier("step", 2), client.lock("totals")
    with holder.lock("totals"), ThreadPoolExecutor() as threads:
        daemon.kill() if end == "kill" else daemon.stop()
        if end == "replace":
            for name in ("region", "ledger"):
                (daemon.dir / name).unlink(missing_ok=True)
            start()
        for wait in [threads.submit(barrier.wait, 30), threads.submit(lock.acquire, True, 30)]:
            with pytest.raises(ConnectionError, match="has been gone"):
                wait.result()
    assert barrier.n_waiting == 0


def test_a_wait_outlasts_the_clients_timeout_if_the_daemon_is_only_paused(daemon):
    with headfirst.connect(daemon.dir, timeout=0.5) as client:
        barrier = client.barrier("step", 2)
        daemon.process.send_signal(signal.SIGSTOP)
        with pytest.raises(TimeoutError, match="1 of 2"):
            barrier.wait(1)
        daemon.process.send_signal(signal.SIGCONT)


@pytest.mark.parametrize("kind", ["barrier", "lock"])
def test_a_timeout_bounds_the_opening_in_a_forked_child(daemon, kind):
    with headfirst.connect(daemon.dir, timeout=600) as client:
        wait = client.barrier("step", 1).wait if kind == "barrier" else client.lock("it").acquire
        daemon.process.send_signal(signal.SIGSTOP)
        if (child := os.fork()) == 0:
            try:
                signal.alarm(30)
                wait(0.01)
            except (TimeoutError, ConnectionError):
                os._exit(0)
            finally:
                os._exit(1)
        status = os.waitpid(child, 0)[1]
        daemon.process.send_signal(signal.SIGCONT)
    assert status == 0


def test_a_reset_forgets_the_round_that_an_interrupted_wait_missed(client):
    barrier = client.barrier("step", 2)

    def handler(*_):
        if barrier.n_waiting:
            other = threading.Thread(target=barrier.wait)
            other.start()
            other.join()
            raise InterruptedError
        signal.setitimer(signal.ITIMER_REAL, 0.01)

    earlier = signal.signal(signal.SIGALRM, handler)
    try:
        with pytest.raises(InterruptedError):
            signal.setitimer(signal.ITIMER_REAL, 0.01)
            barrier.wait(30)
    finally:
        signal.signal(signal.SIGALRM, earlier)
    barrier.reset()
    with pytest.raises(TimeoutError):
        barrier.wait(0)
