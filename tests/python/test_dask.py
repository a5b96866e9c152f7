"""DaskPlugin, on a local cluster with Dask's default settings."""

import contextlib
import ctypes
import os
import sys
import threading
import time

import headfirst
import numpy as np
import pytest
from harness import eventually

distributed = pytest.importorskip("distributed")
pytest.importorskip("dask.array")


@pytest.fixture(scope="module")
def dask(tmp_path_factory):
    with distributed.Client(n_workers=2, threads_per_worker=2, host="127.0.0.1",
                            dashboard_address=None,
                            local_directory=str(tmp_path_factory.mktemp("dask"))) as client:
        yield client


def register(client, **options):
    call = getattr(client, "register_plugin", None) or client.register_worker_plugin
    call(headfirst.DaskPlugin(**options))


@pytest.fixture
def plugin(dask):
    register(dask)
    yield
    dask.unregister_worker_plugin("headfirst")


def test_a_segfault_and_a_hang_each_cost_one_task(dask, plugin):
    def crash(array):
        ctypes.string_at(0)

    register(dask, task_timeout=5)
    kept, workers = dask.scatter(np.arange(10**6)), dask.run(os.getpid)
    crashed = dask.submit(crash, kept, key="crash-1")
    hung = dask.submit(time.sleep, 1000, key="nap")
    with pytest.raises(headfirst.WorkerDied, match=r"(?s)task 'crash-1'.*SIGSEGV.*in crash"):
        crashed.result(60)
    with pytest.raises(TimeoutError, match="task 'nap' ran beyond"):
        hung.result(60)
    with pytest.raises(ZeroDivisionError):
        dask.submit(divmod, 1, 0).result(60)
    with pytest.raises(RuntimeError, match="SystemExit"):
        dask.submit(sys.exit, 3).result(60)
    assert dask.submit(len, kept).result(60) == 10**6 and dask.run(os.getpid) == workers


def compute_arrays():
    import dask.array

    x = dask.array.random.RandomState(1).normal(size=(600, 600), chunks=(200, 600))
    shuffled = x.rechunk((600, 100), **{"method": "p2p"} if dask.__version__ >= "2024" else {})
    return [it.tobytes() for it in dask.compute((x * x.T).std(axis=0), shuffled.cumsum(axis=1))]


def test_arrays_give_the_same_results_as_without_it(dask, request):
    without = compute_arrays()
    request.getfixturevalue("plugin")
    assert compute_arrays() == without


def test_a_task_that_needs_its_workers_process_runs_there(dask, plugin):
    from dask.utils import SerializableLock

    def pid_with(lock):
        with lock:
            return os.getpid()

    def pid_of_worker():
        with contextlib.suppress(Exception):
            distributed.get_worker()
        return os.getpid()

    futures = [dask.submit(pid_with, SerializableLock()), dask.submit(pid_of_worker),
               dask.submit(pid_with, distributed.Lock("name")),
               dask.submit(pid_with, dask.submit(threading.Lock))]
    assert {future.result(60) for future in futures} <= set(dask.run(os.getpid).values())


def test_a_frame_is_shuffled(dask, plugin):
    pandas = pytest.importorskip("pandas")
    if distributed.__version__ >= "2024":
        pytest.importorskip("pyarrow")
    import dask.dataframe as frames

    frame = frames.from_pandas(pandas.DataFrame({"a": [3, 1, 2, 0], "b": range(4)}), npartitions=2)
    assert frame.set_index("a").compute()["b"].tolist() == [3, 1, 2, 0]


def test_tasks_see_what_was_uploaded_or_set_in_the_workers(dask, plugin, tmp_path):
    for number in "1", "22":
        (tmp_path / "uploaded.py").write_text(f"NUMBER = '{number}'")
        dask.upload_file(str(tmp_path / "uploaded.py"))
        for worker in dask.nthreads():
            assert dask.submit(lambda: __import__("uploaded").NUMBER, pure=False,
                               workers=[worker]).result(60) == number
    dask.run(lambda: os.environ.update(UNITS="metres"))
    assert dask.submit(lambda: os.getenv("UNITS")).result(60) == "metres"


def test_its_processes_end_when_it_is_unregistered(dask):
    register(dask)
    pid = dask.submit(os.getpid, pure=False).result(60)
    dask.unregister_worker_plugin("headfirst")
    eventually(lambda: not os.path.exists(f"/proc/{pid}"))
    assert dask.submit(os.getpid, pure=False).result(60) in dask.run(os.getpid).values()
