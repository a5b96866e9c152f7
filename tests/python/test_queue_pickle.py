"""Queues that are opened with pickle=True."""

import collections
import enum
import logging.handlers
import pickle
import sys
import threading

import headfirst
import numpy as np
import pytest

Point = collections.namedtuple("Point", "x y")
Command = enum.IntEnum("Command", "STOP")


class Calls:
    """Unpickling it calls the function."""

    def __init__(self, function, *arguments):
        self.call = function, arguments

    def __reduce__(self):
        return self.call


@pytest.fixture
def queue(client):
    return client.queue("it", pickle=True)


def test_what_is_not_plain_data_is_pickled(queue):
    for item in [Point(1, 2), Command.STOP, {1}, [range(3)], set(range(9000)), {"a": (1, {2})}]:
        queue.put(item)
        got = queue.get()
        assert (type(got), got) == (type(item), item)
    loop = [np.array([None]), np.ma.array([1, 2], mask=[0, 1])]
    loop.append(loop)
    queue.put(loop)
    objects, masked, same = queue.get()
    assert (objects.tolist(), masked.tolist(), same[2] is same) == ([None], [1, None], True)
    with pytest.raises(TypeError, match="pickle"):
        queue.put(threading.Lock())
    assert queue.empty()


def test_shared_arrays_in_a_pickle_go_by_reference(client, queue):
    grid, block = client.zeros((2, 2)), client.allocate(8)
    queue.put(Point(grid[:, 1], block))
    column, same = queue.get()
    column[1] = memoryview(same)[0] = 5
    assert (grid[1, 1], memoryview(block)[0]) == (5, 5)


def test_other_handles_unpickle_nothing(client, queue):
    plain = client.queue("it")
    queue.put([1, "plain"])
    queue.put({1})
    assert plain.get() == [1, "plain"]
    assert type(message := plain.get()) is headfirst.Message
    plain.put(message)
    assert queue.get() == {1}


@pytest.mark.parametrize("take", ["get", "job"])
@pytest.mark.parametrize("call, cause", [((__import__, "no_such_module"), ImportError),
                                         ((int, "x" * 9000), ValueError),
                                         ((sys.exit, 2), SystemExit)])
def test_what_cannot_be_unpickled_moves_aside(queue, take, call, cause):
    queue.put(Calls(*call))
    queue.put("next")
    with pytest.raises(pickle.UnpicklingError, match="queue.failed") as raised:
        getattr(queue, take)()
    assert isinstance(raised.value.__cause__, cause)
    assert queue.get(0) == "next"
    queue.join(30)
    assert type(queue.failed.get(0)) is headfirst.Message and queue.failed.empty()


def test_it_arrives_raw_if_it_cannot_move_aside(client, queue):
    failed = client.queue("it.failed", maxsize=1)
    failed.put(0)
    queue.put(Calls(int, "x"))
    assert type(queue.get()) is headfirst.Message


def test_logging_goes_through_a_queue(queue):
    kept = logging.handlers.BufferingHandler(10)
    listener = logging.handlers.QueueListener(queue, kept)
    listener.start()
    logging.handlers.QueueHandler(queue).emit(logging.makeLogRecord({"msg": "%d", "args": (7,)}))
    listener.stop()
    assert [record.getMessage() for record in kept.buffer] == ["7"]
