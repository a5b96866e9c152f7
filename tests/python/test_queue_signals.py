"""Signal handlers that raise, or call the library, in the middle of a queue's calls."""

import contextlib
import multiprocessing
import os
import random
import signal
import sys
import threading

import headfirst
import pytest
from harness import eventually


class Stop(Exception):
    pass


@contextlib.contextmanager
def handling(handler, after=0):
    before = signal.signal(signal.SIGALRM, handler)
    try:
        signal.setitimer(signal.ITIMER_REAL, after)
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)


def raising(error):
    def handler(*_):
        raise error
    return handler


class Signals:
    """Unpickling it sends the signal."""

    def __init__(self, number):
        self.number = number

    def __reduce__(self):
        return signal_once, (int(self.number),)


armed = []


def signal_once(number):
    if armed:
        armed.clear()
        signal.raise_signal(number)
    return "item"


@pytest.mark.parametrize("kind", [TimeoutError, ValueError, MemoryError, SystemExit])
@pytest.mark.parametrize("wait", ["get", "job", "vacancy", "room", "join"])
def test_a_handlers_exception_ends_a_wait_as_it_is(client, kind, wait):
    empty, full, error = client.queue("empty"), client.queue("full", 1), kind()
    full.put(0)
    item = bytes(6 << 20)
    call = {"get": empty.get, "job": empty.job, "vacancy": lambda limit: full.put(1, limit),
            "room": lambda limit: empty.put(item, limit), "join": full.join}[wait]
    with client.allocate(11 << 20), pytest.raises(kind) as raised, handling(raising(error), 0.02):
        call(30)
    assert raised.value is error
    empty.put("later")
    assert (empty.get(30), empty.qsize(), full.get(0), full.qsize()) == ("later", 0, 0, 0)


@pytest.mark.parametrize("kind", [KeyboardInterrupt, ValueError, SystemExit])
@pytest.mark.parametrize("take", ["get", "get_nowait", "job"])
def test_an_item_keeps_its_place_if_its_decoding_is_interrupted(client, kind, take):
    queue, error = client.queue("it", max_deliveries=1, pickle=True), kind()
    queue.put(Signals(signal.SIGALRM))
    queue.put("next")
    armed.append(True)
    with pytest.raises(kind) as raised, handling(raising(error)):
        getattr(queue, take)()
    assert raised.value is error  # Its traceback is still alive.
    job = queue.job(0)
    assert (job.item, job.deliveries) == ("item", 1)


def take_and_die(queue):
    armed.append(True)
    queue.get()


def test_an_item_keeps_its_place_if_its_receiver_is_killed_while_decoding(client):
    queue = client.queue("it", max_deliveries=1, pickle=True)
    queue.put(Signals(signal.SIGKILL))
    worker = multiprocessing.get_context("fork").Process(target=take_and_die, args=(queue,))
    worker.start()
    worker.join()
    job = queue.job(30)
    assert (worker.exitcode, job.item, job.deliveries) == (-signal.SIGKILL, "item", 1)


def test_an_item_that_was_returned_is_gone_though_its_receiver_exits_at_once(client):
    queue = client.queue("it")
    queue.put(1)
    worker = multiprocessing.get_context("fork").Process(target=lambda: os._exit(queue.get()))
    worker.start()
    worker.join()
    queue.join(30)
    assert (worker.exitcode, queue.qsize()) == (1, 0)


@pytest.mark.skipif(sys.version_info < (3, 11), reason="3.10 runs handlers after every return")
@pytest.mark.parametrize("take", ["get", "job"])
def test_a_storm_of_exceptions_loses_and_repeats_nothing(client, take):
    queue, rng = client.queue("it"), random.Random(1)
    items = [[number] * rng.choice([1, 1, 1, 3000]) for number in range(2000)]
    for item in items:
        queue.put(item)
    got, errors, inside = [], [], False

    def handler(*_):
        if inside:
            raise Stop

    with handling(handler):
        while not queue.empty():
            try:
                inside = True
                signal.setitimer(signal.ITIMER_REAL, 10**rng.uniform(-5.5, -2.5))
                result = queue.get(5) if take == "get" else queue.job(5)
                inside = False
            except Stop as error:
                inside = False
                errors.append(error)
                continue
            if take == "job":
                assert result.deliveries == 1
                result.ack()
            got.append(result if take == "get" else result.item)
    assert got == items and errors


def test_a_handler_may_put_what_the_interrupted_get_waits_for(client):
    queue = client.queue("it")
    with handling(lambda *_: queue.put(bytes(9000)), 0.02):
        assert queue.get(30) == bytes(9000)


def test_a_handler_may_make_the_vacancy_that_the_interrupted_put_waits_for(client):
    queue, got, array = client.queue("it", 1), [], client.array([7])
    queue.put(array)
    with handling(lambda *_: got.append(queue.get(0)), 0.02):
        queue.put(array, 30)
    assert (got[0].tolist(), queue.get(0).tolist()) == ([7], [7])


def test_a_handler_may_put_while_the_daemon_keeps_a_put_waiting(daemon):
    def handler(*_):
        daemon.process.send_signal(signal.SIGCONT)
        queue.put("handler")

    with headfirst.connect(daemon.dir) as client:
        queue = client.queue("it")
        daemon.process.send_signal(signal.SIGSTOP)
        with handling(handler, 0.05):
            queue.put("main")
            eventually(lambda: queue.qsize() == 2)
        assert {queue.get(0), queue.get(0)} == {"handler", "main"}


def test_a_get_hides_no_item_while_a_handler_runs_in_its_wait(client):
    queue, seen = client.queue("items"), []

    def handler(*_):
        queue.put("for the handler")
        seen.append(queue.get(timeout=10))
        queue.put("for the wait")

    def interrupt(thread=threading.get_ident()):
        eventually(lambda: client.stats().waiting_calls == 1)
        signal.pthread_kill(thread, signal.SIGUSR1)

    earlier = signal.signal(signal.SIGUSR1, handler)
    try:
        threading.Thread(target=interrupt).start()
        assert (queue.get(timeout=60), seen) == ("for the wait", ["for the handler"])
    finally:
        signal.signal(signal.SIGUSR1, earlier)
