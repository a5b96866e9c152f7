"""Arrays arrive whole under whichever NumPy is installed, by each way that compiled code reads."""

import re

import copy

import headfirst
import numpy as np
import pytest
from harness import ROOT

NUMBERS = [np.arange(1, 7).reshape(2, 3).astype(code) for code in "?bBhHiIlLqQefdgFDG"]
OTHERS = [np.array(2.5), np.zeros((0, 3)), np.ones((1,) * 32), np.arange(6.0).reshape(2, 3).T,
          np.arange(9)[::-2], np.array(["a", "bcd"]),
          np.arange(3).astype("M8[s]"), np.array([(1, 2.5)], [("a", "u1"), ("b", "f8")])]


def same(back, array):
    return (back.dtype.char, back.dtype, back.shape, back.tolist()) == (
        array.dtype.char, array.dtype, array.shape, array.tolist())


@pytest.mark.parametrize("array", NUMBERS + OTHERS, ids=lambda a: f"{a.dtype.char}{a.ndim}")
def test_a_pipe_and_a_queue_keep_an_array(client, array):
    (ours, theirs), queue = client.pipe_pair(), client.queue("arrays")
    for value in array, client.array(array):
        ours.send([value])
        assert same(theirs.recv()[0], array)
        queue.put(value)
        back = queue.get()
        assert (back.dtype, back.tolist()) == (array.dtype, array.tolist())


def test_a_task_takes_and_gives_ordinary_arrays(client):
    with headfirst.Executor(1, client=client) as pool:
        assert all(map(same, pool.map(copy.copy, NUMBERS), NUMBERS))


def test_a_pipes_bytes_are_those_of_every_release(client):
    ours, theirs = client.pipe_pair()
    ours.send(np.array([1.0], np.float16))
    one, two = np.int64(1).tobytes(), np.int64(2).tobytes()
    assert theirs.recv_bytes() == b"\0\x0a\x17\x01" + one + two + np.float16(1).tobytes()


@pytest.mark.skipif(np.__version__.startswith("1."), reason="these came with NumPy 2")
def test_what_numpy_2_has_added(client):
    (ours, theirs), queue = client.pipe_pair(), client.queue("arrays")
    deep, texts = np.ones((1,) * 64), np.array(["a", "b" * 99], np.dtypes.StringDType())
    for array in deep, texts:
        ours.send(array)
        assert same(theirs.recv(), array) and not headfirst.is_shared(array)
    queue.put(deep)
    assert same(queue.get(), deep)
    for share in queue.put, client.array:
        with pytest.raises(TypeError, match="pointers"):
            share(texts)


def test_a_subclass_cannot_hide_where_its_bytes_are(client):
    class Secretive(np.ndarray):
        base = property(lambda self: 1 / 0)

        def __buffer__(self, flags):
            return memoryview(b"elsewhere")

    assert headfirst.is_shared(client.zeros(4).view(Secretive)[1:])


def test_no_source_reads_a_copy_of_numpys_structures():
    sources = list((ROOT / "client/python/binding").iterdir())
    assert sources and not [path.name for path in sources
                            if re.search(r"^#include.*numpy|py::detail", path.read_text(), re.M)]
