"""Every way of viewing a block keeps it alive, and keeps it from being resized."""

import ctypes
import pickle

import headfirst
import numpy as np
import pytest

VIEWS = {
    "memoryview": memoryview,
    "frombuffer": lambda block: np.frombuffer(block, "u1"),
    "frombuffer slice": lambda block: np.frombuffer(block, "u1", offset=8)[::2],
    "asarray": np.asarray,
    "ndarray": lambda block: np.ndarray(64, "u1", block),
    "ctypes": lambda block: (ctypes.c_ubyte * 64).from_buffer(block),
    "PickleBuffer": lambda block: pickle.PickleBuffer(block).raw(),
}


@pytest.mark.parametrize("way", VIEWS)
def test_a_view_holds_its_block(client, way):
    block = client.allocate(64)
    memoryview(block)[:] = b"\1" * 64
    view = VIEWS[way](block)
    with pytest.raises(BufferError):
        block.resize(1 << 20)
    block.free()
    del block
    assert client.stats().used_blocks == 1 and view[0] == 1
    del view
    assert client.stats().used_blocks == 0


def test_pandas_views_a_shared_array_when_told_not_to_copy(client):
    pandas = pytest.importorskip("pandas")
    grid = client.zeros((3, 2))
    frame, column = pandas.DataFrame(grid, copy=False), pandas.Series(grid[:, 0], copy=False)
    grid[0, 0] = 7
    assert frame.iloc[0, 0] == column[0] == 7 and headfirst.is_shared(frame.to_numpy())
    copies = int(pandas.__version__.split(".")[0]) >= 3
    assert headfirst.is_shared(pandas.DataFrame(grid).to_numpy()) != copies
