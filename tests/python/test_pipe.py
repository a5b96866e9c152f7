"""Pipes in Python: what they carry, and how their ends are passed and lost."""

import collections
import copy
import multiprocessing
import os
import pickle
import random
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import headfirst
import numpy as np
import pytest
from harness import eventually

each_method = pytest.mark.parametrize("method", ["fork", "spawn", "forkserver"])
TWICE = [1]
VALUES = [
    None, True, -2**63, 2**63, -0.0, "", "\u00e9\ud800", b"\0", (), (1, [2.5, {"a": None}]),
    {(1, 2): b"x"}, [TWICE, TWICE], {1, 2}, collections.OrderedDict(a=1), np.float32(1),
    np.arange(6).reshape(2, 3), np.arange(6).reshape(2, 3).T, np.arange(6)[::2], np.array(1.5),
    np.zeros((0, 3), "f2"), np.ones(2, ">i4"), np.array(["ab"]), np.zeros(2, "i1,f8"),
    np.ma.masked_array([1, 2], [0, 1]), np.ones(2, np.dtype("f8", metadata={"unit": "m"})),
    np.arange(100_000.0)]


def echo(end, other=None):
    if other is not None:
        other.close()
    with pytest.raises(EOFError):
        while True:
            end.send(end.recv())


def fill(end):
    end.recv()[:] = 1
    end.send("done")


def die(*_):
    os.kill(os.getpid(), signal.SIGKILL)


def started(method, target, *arguments):
    process = multiprocessing.get_context(method).Process(target=target, args=arguments)
    process.start()
    return process


def test_a_value_comes_back_as_it_does_from_pickling(client):
    ours, theirs = client.pipe_pair("1MiB")
    for value in VALUES:
        ours.send(value)
        got, wanted = theirs.recv(0), pickle.loads(pickle.dumps(value))
        assert (type(got), repr(got)) == (type(wanted), repr(wanted))
        if isinstance(got, np.ndarray):
            assert (got.dtype, got.dtype.metadata, got.flags.fnc, got.flags.writeable) == (
                wanted.dtype, wanted.dtype.metadata, wanted.flags.fnc, True)
    ours.send([TWICE, TWICE])
    first, second = theirs.recv(0)
    assert first is second


@each_method
@pytest.mark.parametrize("both", [False, True])
def test_a_child_gets_its_end_although_the_parent_closes_it_at_once(client, method, both):
    ours, theirs = client.pipe_pair(256)
    child = started(method, echo, theirs, ours if both else None)
    theirs.close()
    for value in (1, bytes(10_000)):
        ours.send(value, 60)
        assert ours.recv(60) == value
    ours.close()
    child.join()
    assert child.exitcode == 0
    eventually(lambda: client.stats().used_blocks == 0)


@each_method
def test_the_death_of_a_child_that_never_used_its_end_counts(client, method):
    ours, theirs = client.pipe_pair()
    child = started(method, die, theirs)
    with pytest.raises(EOFError) as ended:
        ours.recv(60)
    assert isinstance(ended.value, headfirst.PeerDied) and ended.value.owner.pid == child.pid
    with pytest.raises(BrokenPipeError) as broken:
        ours.send(1)
    assert pickle.loads(pickle.dumps(broken.value)).owner.pid == child.pid


class FailsToArrive:
    def __reduce__(self):
        return os._exit, (4,)


@pytest.mark.parametrize("method", ["spawn", "forkserver"])
@pytest.mark.parametrize("first", [None, FailsToArrive()], ids=["raises", "never starts"])
def test_a_spawned_child_that_fails_ends_the_wait(client, method, first):
    ours, theirs = client.pipe_pair()
    child = started(method, divmod, first, theirs)
    with pytest.raises(EOFError):
        copy.deepcopy([ours])[0].recv(60)
    child.join()


@each_method
def test_a_child_that_returns_has_not_died_and_nor_has_a_sibling(client, method):
    ours, theirs = client.pipe_pair()
    started(method, die).join()
    array = client.zeros(4)
    child = started(method, fill, theirs)
    ours.send(array)
    assert (ours.recv(60), array.sum()) == ("done", 4)
    child.join()
    with pytest.raises(EOFError) as ended:
        ours.recv(60)
    assert not isinstance(ended.value, headfirst.PeerDied)
    with pytest.raises(RuntimeError, match="use a queue"):
        theirs.poll()


def test_an_array_that_nobody_will_read_is_let_go(client):
    ours, theirs = client.pipe_pair()
    ours.send(client.zeros(4))
    theirs.close()
    ours.close()
    eventually(lambda: client.stats().used_blocks == 0)


def test_wait_gives_the_ends_that_are_ready(client):
    (quiet, _), (full, sender), (ended, closer) = (client.pipe_pair() for _ in range(3))
    assert headfirst.wait([quiet, full, ended], 0.01) == []
    with ThreadPoolExecutor() as threads:
        waited = threads.submit(headfirst.wait, [quiet, full, ended])
        sender.send(1)
        assert waited.result(60) == [full]
    closer.close()
    assert headfirst.wait([quiet, full, ended]) == [full, ended]


def test_threads_that_share_an_end_mix_no_messages(client):
    ours, theirs = client.pipe_pair(256)
    messages = [bytes([number]) * 3000 for number in range(40)]
    with ThreadPoolExecutor(8) as threads:
        got = [threads.submit(lambda: [theirs.recv(60) for _ in range(20)]) for _ in range(2)]
        list(threads.map(ours.send, messages))
        assert sorted(got[0].result() + got[1].result()) == messages


def test_a_handler_that_raises_loses_nothing_and_tears_nothing(client):
    ours, theirs = client.pipe_pair(256)
    messages, armed = [(number, bytes(number % 700)) for number in range(2000)], []

    def handler(*_):
        if armed:
            armed.clear()
            raise KeyboardInterrupt

    def send_all():
        for message in messages:
            theirs.send(message if message[0] % 2 else collections.deque(message))

    child, got = started("fork", send_all), []
    earlier = signal.signal(signal.SIGALRM, handler)
    signal.setitimer(signal.ITIMER_REAL, 0.0002, 0.0002)
    try:
        while len(got) < len(messages):
            try:
                armed.append(True)
                got.extend(map(ours.recv, [60]))  # Python 3.10 runs handlers after a plain call.
                del armed[:]
            except KeyboardInterrupt:
                pass
    finally:
        armed.clear()
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, earlier)
    child.join()
    assert list(map(tuple, got)) == messages


def test_a_send_that_times_out_halfway_sends_nothing(client):
    ours, theirs = client.pipe_pair(256)
    with pytest.raises(TimeoutError):
        ours.send(bytes(1000), timeout=0.01)
    assert not theirs.poll()
    ours.send("next")
    assert theirs.recv(0) == "next"


def test_closing_ends_a_wait(client):
    ours, theirs = client.pipe_pair()
    threading.Timer(0.01, ours.close).start()
    with pytest.raises(OSError, match="closed"):
        ours.recv(60)


def test_nothing_is_unpickled_where_others_can_write(start):
    with headfirst.connect(start("--group", os.getgid()).dir) as client:
        ours, theirs = client.pipe_pair()
        ours.send_bytes(b"bytes")
        with pytest.raises(PermissionError, match="pickle=True"):
            theirs.recv()
        assert theirs.recv_bytes() == b"bytes"
        ours, theirs = client.pipe_pair(pickle=True)
        ours.send({1})
        assert theirs.recv() == {1}


@pytest.mark.parametrize("seed", range(40))
def test_random_calls_give_what_multiprocessings_pipe_gives(client, seed):
    def play(ends):
        choose, results, unread = random.Random(seed), [], ([], [])
        for _ in range(100):
            side = choose.randrange(2)
            end, offset = ends[side], choose.randrange(9)
            data = choose.randbytes(choose.randrange(50))
            call = choose.choices(["send", "send_bytes", "poll", "receive", "close"],
                                  [20, 20, 20, 40, 1])[0]
            try:
                if call == "send":
                    end.send((data, offset))
                    unread[1 - side].append("value")
                elif call == "send_bytes":
                    end.send_bytes(data, offset)
                    unread[1 - side].append("bytes")
                elif call == "poll":
                    results.append(end.poll())
                # A socket that is closed with unread bytes resets its peer, which ours does not.
                elif call == "close" and not unread[side]:
                    end.close()
                elif call == "receive" and end.poll():
                    if not unread[side] or unread[side].pop(0) == "value":
                        results.append(end.recv())
                    elif offset % 2:
                        results.append(end.recv_bytes())
                    else:
                        buffer = bytearray(40)
                        results.append((end.recv_bytes_into(buffer, offset), buffer))
            except (EOFError, OSError, ValueError, multiprocessing.BufferTooShort) as error:
                results.append(type(error))
        return results

    assert play(client.pipe_pair()) == play(multiprocessing.Pipe())
