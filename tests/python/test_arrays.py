import gc
import json
import pickle

import headfirst
import numpy as np
import pytest
from harness import eventually

GRID = np.arange(24.0).reshape(4, 6)
NESTED = np.dtype([("a", "u1"), ("b", [("c", ">i4", (2, 3)), ("é", "U3")])], align=True)
ARRAYS = {
    "plain": GRID,
    "empty": np.empty((0, 3), "i2"),
    "scalar": np.array(1.5),
    "fortran": np.asfortranarray(GRID),
    "strided": GRID[::-2, 1::2],
    "structured": np.array([(1, ([[1, 2, 3], [4, 5, 6]], "xyz"))] * 3, NESTED),
    "dates": np.array(["2024-09-17"], "M8[D]"),
}


def used(client):
    return client.stats().used_blocks


@pytest.mark.parametrize("kind", ARRAYS)
def test_comes_back_equal(client, kind):
    source = ARRAYS[kind]
    array = client.array(source)
    assert array.flags.writeable and (array.size == 0 or array.ctypes.data % 64 == 0)
    client.publish("shared", array)
    client.publish("copied", source)
    for name in ("shared", "copied"):
        back = headfirst.connect().open(name)
        assert (back.dtype, back.shape, back.flags.fnc) == (source.dtype, source.shape,
                                                            source.flags.fnc)
        assert np.array_equal(back, source)


def test_a_published_view_is_the_same_bytes(client):
    grid = client.array(GRID)
    client.publish("corner", grid[::-2, 1::2].T)
    headfirst.connect().open("corner")[0, 0] = -1
    assert grid[3, 1] == -1 and used(client) == 1


def test_zeros_clears_what_was_there(client):
    client.empty(1000).fill(7)
    assert not client.zeros((10, 100), order="F").any()


@pytest.mark.parametrize("make_view", [
    lambda client: client.zeros(64, "u1")[8:],
    lambda client: memoryview(client.allocate(56)),
    lambda client: np.frombuffer(client.allocate(56), "u1"),
    lambda client: client.arena().zeros(56, "u1"),
])
def test_a_view_outlives_its_array_and_its_client(client, make_view):
    with headfirst.connect() as other:
        view = make_view(other)
    gc.collect()
    view[:] = bytes(56) if isinstance(view, memoryview) else 0
    assert used(client) == 1
    del view
    eventually(lambda: (used(client), client.stats().owners) == (0, 1))


@pytest.mark.parametrize("make_view", [memoryview, lambda block: np.ndarray(8, "u1", block)])
def test_freeing_a_block_waits_for_its_views(client, make_view):
    with client.allocate(8) as block:
        view = make_view(block)
        with pytest.raises(BufferError):
            block.resize(100)
    with pytest.raises(ValueError, match="freed"):
        memoryview(block)
    assert used(client) == 1
    del view, block
    assert used(client) == 0


def test_pointers_are_refused(client):
    for make in (lambda: client.empty(3, object), lambda: client.array([None]),
                 lambda: client.zeros(3, [("a", "O")]),
                 lambda: client.publish("x", np.array([{}]))):
        with pytest.raises(TypeError, match="pointers"):
            make()
    assert used(client) == 0


@pytest.mark.parametrize("description", [
    {"dtype": "<f8", "shape": [9]},
    {"dtype": "<f8", "shape": [2], "strides": [-8]},
    {"dtype": "<f8", "shape": [5], "strides": [2**62]},
    {"dtype": "<f8", "shape": [2**40, 2**40]},
    {"dtype": "<f8", "shape": [-1]},
    {"dtype": "<f8", "shape": [1], "offset": 60},
    {"dtype": "|O", "shape": [1]},
    {"dtype": {"names": ["a"], "formats": ["O"]}, "shape": [1]},
    {"dtype": "nonsense", "shape": "x"},
])
def test_metadata_that_lies_is_an_error_and_loses_nothing(client, description):
    client.publish("x", client.allocate(64), keep=True, metadata=json.dumps(description).encode())
    with pytest.raises(ValueError, match="describes no array"):
        client.open("x", take=True)
    assert len(client.open_block("x")) == 64


def test_metadata_is_never_unpickled(client):
    client.publish("x", client.allocate(5), metadata=b"cbuiltins\nexit\n(tR.")
    assert client.open("x").shape == (5,)


def test_plain_pickle_copies(client):
    assert not headfirst.is_shared(pickle.loads(pickle.dumps(client.zeros(3))))


@pytest.mark.parametrize("dtype", [bool, int, float, complex, np.uint8, np.float16, np.complex64])
def test_a_length_and_a_number_type_give_numpys_array(client, dtype):
    for length in (0, 5):
        array, plain = client.empty(length, dtype), np.empty(length, dtype)
        assert (array.shape, array.dtype) == (plain.shape, plain.dtype)
        assert headfirst.is_shared(array)
    with pytest.raises(ValueError, match="cannot be -1"):
        client.empty(-1, dtype)


def test_mapping_a_large_block_in_huge_pages_keeps_what_others_see():
    with headfirst.serve("32MiB") as client, headfirst.connect() as other:
        array = client.array(np.arange(3 << 20))
        receipt = client.transfer(array, owner_id=other.identify().id)
        adopted = other.adopt(receipt)
        assert np.array_equal(adopted, np.arange(3 << 20))
        adopted[::1000] = -1
        assert np.array_equal(array, adopted)
        assert client.verify().ok
