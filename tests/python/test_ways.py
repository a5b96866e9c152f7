"""One table of values, sent by every way. docs/python.md gives the reason for each difference."""

import multiprocessing
import pickle
import sys
import types

import headfirst
import numpy as np
import pytest


class Tagged(np.ndarray):
    pass


def tagged(array):
    array = array.view(Tagged)
    array.unit = "m"
    return array


def read_only(array):
    array.flags.writeable = False
    return array


def frame_of(array):
    return pytest.importorskip("pandas").DataFrame(array, copy=False)


def lazy_copy(array):
    frame = frame_of(array)
    if int(sys.modules["pandas"].__version__.split(".")[0]) < 3:
        pytest.skip("pandas has lazy copies from version 3")
    lazy_copy.original = frame
    return frame.rename(columns=str)


def tensor_of(array):
    return pytest.importorskip("torch").from_numpy(array)


REACHES, STAYS, REFUSED = "reaches the sender", "stays in the copy", "is refused"
# How to make a value from a shared array of ones, and what becomes of the receiver's write.
VALUES = {
    "shared": (lambda it: it, REACHES),
    "strided": (lambda it: it.T[::-1], REACHES),
    "datetimes": (lambda it: it.view("M8[s]"), REACHES),
    "subclass": (tagged, REACHES),
    "masked": (lambda it: np.ma.array(it, mask=np.zeros(it.shape, bool)), REACHES),
    "read-only shared": (read_only, REFUSED),
    "in an object": (lambda it: types.SimpleNamespace(array=it), REACHES),
    "frame": (frame_of, REACHES),
    "lazy frame": (lazy_copy, STAYS),
    "small": (lambda it: it.copy(), STAYS),
    "small read-only": (lambda it: read_only(it.copy()), STAYS),
    "small read-only in an object": (lambda it: types.SimpleNamespace(array=read_only(it + 0)),
                                     STAYS),
    "large": (lambda it: np.ones((100, 100)), STAYS),
    "larger read-only": (lambda it: read_only(np.ones((600, 300), order="F")), STAYS),
    "larger strided datetimes": (lambda it: np.ones((600, 600), "M8[s]")[::2], STAYS),
    "larger frame": (lambda it: frame_of(np.ones((600, 300))), STAYS),
    "tensor": (tensor_of, REACHES),
    "ordinary tensor": (lambda it: tensor_of(it.copy()).clone(), STAYS),
}


def elements(value):
    return np.asarray(getattr(value, "array", value))


def describe(value):
    array = elements(value)
    return (type(value), array.dtype, array.shape, array.tobytes(), getattr(value, "unit", None))


def write(value):
    """Gives what had arrived, and whether it could be written."""
    arrived = describe(value)
    try:
        if hasattr(value, "iloc"):
            value.iloc[0, 0] = 0
        else:
            elements(value)[0, 0] = np.zeros((), arrived[1])
    except ValueError:
        return arrived, False
    return arrived, True


def in_thread(send, receive, value):
    """A pipe does not hold a large value."""
    with multiprocessing.pool.ThreadPool(1) as thread:
        sending = thread.apply_async(send, (value,))
        received = receive()
        sending.get()
    return write(received)


def by_multiprocessing(client, pool, value):
    near, far = multiprocessing.Pipe()
    return in_thread(near.send, far.recv, value)


def by_pipe(client, pool, value):
    near, far = client.pipe_pair()
    return in_thread(near.send, far.recv, value)


def by_queue(client, pool, value):
    queue = client.queue("values", pickle=True)
    return in_thread(queue.put, queue.get, value)


def as_argument(client, pool, value):
    return pool.submit(write, value).result()


def as_result(client, pool, value):
    return write(pool.submit(lambda it: it, value).result())


def by_ref(client, pool, value):
    return write(pickle.loads(pickle.dumps(headfirst.ref(value))))


@pytest.fixture(scope="module")
def pool():
    with headfirst.Executor(1) as executor:
        yield executor


@pytest.mark.parametrize("name", [
    pytest.param(name, marks=[pytest.mark.slow] if "tensor" in name else []) for name in VALUES])
def test_every_way_gives_the_same(client, pool, name):
    make, expected = VALUES[name]
    for way in by_multiprocessing, by_pipe, by_queue, as_argument, as_result, by_ref:
        value = make(client.array(np.ones((2, 3))))
        if way is by_ref and not (isinstance(value, np.ndarray) and headfirst.is_shared(value)):
            with pytest.raises((TypeError, ValueError)):
                headfirst.ref(value)
            continue
        sent = describe(value)
        arrived, was_written = way(client, pool, value)
        outcome = REFUSED if not was_written else STAYS if describe(value) == sent else REACHES
        if way is by_multiprocessing and (name == "ordinary tensor" or (
                "read-only" in name and pickle.DEFAULT_PROTOCOL >= 5)):
            expected_here = REACHES if name == "ordinary tensor" else REFUSED
        else:
            expected_here = expected
        assert (way.__name__, arrived == sent, outcome) == (way.__name__, True, expected_here)
