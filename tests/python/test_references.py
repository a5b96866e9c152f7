"""Which arrays go by reference, through multiprocessing and through other picklers."""

import ctypes
import io
import multiprocessing
import pickle
import types
from multiprocessing.reduction import ForkingPickler

import headfirst
import jobs
import numpy as np
import pytest


def with_unit(kind):
    def make(array):
        array = array.view(kind)
        array.unit = "m"
        return array
    return make


VIEWS = {
    "recarray": lambda array: array.view([("x", "f8")]).view(np.recarray),
    "matrix": lambda array: array.reshape(2, 2).view(np.matrix),
    "masked": lambda array: np.ma.array(array, mask=False),
    "state": with_unit(jobs.Quantity),
    "slots": with_unit(jobs.Slotted),
    "as_strided": lambda array: np.lib.stride_tricks.as_strided(array, (2, 2), (8, 16)),
    "ctypes": lambda array: np.ctypeslib.as_array(
        (ctypes.c_double * 4).from_address(array.ctypes.data)),
    "interface": lambda array: np.asarray(
        types.SimpleNamespace(__array_interface__=array[::-1].__array_interface__)),
    "memoryview": lambda array: np.asarray(memoryview(array)),
}


@pytest.mark.parametrize("send", [ForkingPickler.dumps,
                                  lambda view: pickle.dumps(headfirst.ref(view))])
@pytest.mark.parametrize("kind", VIEWS)
def test_any_view_goes_by_reference(client, kind, send):
    array = client.zeros(4)
    view = VIEWS[kind](array)
    assert headfirst.is_shared(view)
    received = pickle.loads(send(view))
    assert jobs.fill(received, 3) == (type(view).__name__, getattr(view, "unit", None))
    assert array.tolist() == [3] * 4


def test_a_mask_and_read_only_arrive(client):
    masked = np.ma.array(client.array([1.0, -9.0]), mask=[False, True], fill_value=7)
    received = pickle.loads(ForkingPickler.dumps(masked))
    assert received.filled().tolist() == [1, 7]
    wide = pickle.loads(ForkingPickler.dumps(np.broadcast_to(client.zeros(2), (3, 2))))
    assert headfirst.is_shared(wide) and not wide.flags.writeable


def test_a_resized_block_is_found_at_its_new_address(client):
    block, neighbours = client.allocate(8), client.allocate_many([8] * 4)
    block.resize(100_000)
    assert headfirst.is_shared(np.frombuffer(block, "u1")[-1:]) and neighbours
    assert not headfirst.is_shared(np.frombuffer(block, "u1").copy())


@pytest.mark.parametrize("protocol", range(2, 6))
def test_unshared_arrays_are_pickled_as_ever(client, protocol):
    for array in np.arange(6.0), np.ma.array([1, 2], mask=[0, 1]):
        assert bytes(ForkingPickler.dumps(array, protocol)) == pickle.dumps(array, protocol)


def test_unshared_arrays_keep_their_out_of_band_buffers():
    buffers = []
    ForkingPickler(io.BytesIO(), 5, True, buffers.append).dump(np.arange(6.0))
    assert len(buffers) == 1


def test_a_copy_is_never_silent(client):
    ours, theirs = multiprocessing.Pipe()
    for copy in ours.send, lambda array: client.publish("copy", array):
        with pytest.warns(headfirst.CopyWarning, match="arena"):
            copy(client.arena().zeros(2))


def test_a_ref_holds_nothing(client):
    array = client.array([1, 2])
    reference = headfirst.ref(array)
    message = pickle.dumps(reference)
    reference[0] = 5
    assert [pickle.loads(message).tolist() for _ in range(2)] == [[5, 2]] * 2
    del array
    tenant = client.array([3, 4])
    with pytest.raises(KeyError, match="gone"):
        pickle.loads(message)
    assert tenant.tolist() == [3, 4]
    with pytest.raises(ValueError, match="client.array"):
        headfirst.ref(np.zeros(1))


def test_a_ref_of_an_ended_daemon_is_gone():
    with headfirst.serve() as client:
        array = client.zeros(1)
    with pytest.raises(KeyError, match="gone"):
        pickle.loads(pickle.dumps(headfirst.ref(array)))


@pytest.mark.parametrize("library", ["joblib", "dask", "distributed"])
def test_other_libraries_workers_fill_an_array(client, library, tmp_path):
    module = pytest.importorskip(library)

    def fill(row, its_client, value):
        row[:] = value
        return its_client.identify().pid

    grid = client.zeros((3, 200_000))  # Large enough for joblib to map a plain array read-only.
    tasks = [(headfirst.ref(row), client, value) for value, row in enumerate(grid, 1)]
    if library == "joblib":
        pids = module.Parallel(2)(module.delayed(fill)(*task) for task in tasks)
        module.externals.loky.get_reusable_executor().shutdown()
    elif library == "dask":
        pids = module.compute(*(module.delayed(fill)(*task) for task in tasks),
                              scheduler="processes", num_workers=1)
    else:
        with module.Client(n_workers=1, host="127.0.0.1", dashboard_address=None,
                           local_directory=str(tmp_path)) as cluster:
            pids = cluster.gather([cluster.submit(fill, *task) for task in tasks])
    assert client.identify().pid not in pids
    assert (grid == [[1], [2], [3]]).all()


def test_a_ref_that_dask_scatters_is_shared_on_every_worker(client, tmp_path):
    grid = client.zeros(2)
    with pytest.importorskip("distributed").Client(
            n_workers=2, host="127.0.0.1", dashboard_address=None,
            local_directory=str(tmp_path)) as cluster:
        sent = cluster.scatter(headfirst.ref(grid), broadcast=True)
        for index, worker in enumerate(cluster.nthreads()):
            cluster.submit(np.put, sent, index, 1, workers=[worker]).result(60)
    assert grid.tolist() == [1, 1]


def test_a_ref_is_copied_only_if_that_is_allowed(client):
    array = client.zeros(3)
    convert = headfirst.ref(array).__array__  # NumPy 2 passes `copy` on to it.
    for dtype in None, "f8":
        assert np.shares_memory(convert(dtype, copy=False), array)
        assert not np.shares_memory(convert(dtype, copy=True), array)
    for dtype in "f4", array.dtype.newbyteorder():
        assert convert(dtype).dtype == dtype
        with pytest.raises(ValueError, match="needs a copy"):
            convert(dtype, copy=False)
