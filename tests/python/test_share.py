"""client.share, and large ordinary arguments."""

import operator
import os
import signal
import types

import headfirst
import numpy as np
import pytest
from harness import eventually

MIB = 1 << 20


def test_a_shared_value_is_equal_and_its_arrays_are_read_only_in_one_block(client):
    row = np.arange(3.0)
    value = {"row": row, "again": row, "f": lambda: 1, "objects": np.array([None]),
             "in": types.SimpleNamespace(times=np.arange(6).astype("M8[D]")[::2]),
             "grid": np.asfortranarray(np.ones((2, 3))), "masked": np.ma.array([1, 2], mask=[0, 1])}
    shared = client.share(value)
    assert repr(shared) == repr(value) and shared["again"] is shared["row"]
    for array in shared["row"], shared["in"].times, shared["grid"], shared["masked"]:
        assert headfirst.is_shared(array) and not array.flags.writeable
    assert row.flags.writeable and shared["grid"].flags.fnc
    del shared["masked"], array
    eventually(lambda: client.stats().used_blocks == 1)


def test_a_shared_array_is_not_copied_again(client):
    array = client.zeros(3)
    shared = client.share([array])[0]
    assert np.shares_memory(shared, array) and array.flags.writeable and not shared.flags.writeable


def test_a_frame_and_a_sparse_matrix_go_by_reference():
    pandas, sparse = pytest.importorskip("pandas"), pytest.importorskip("scipy.sparse")
    frame = pandas.DataFrame({"x": [1.0, 2.0], "name": ["a", "b"],
                              "kind": pandas.Categorical(["a", "b"]),
                              "at": pandas.date_range("2020", periods=2, tz="UTC")})
    with headfirst.Executor(1) as pool:
        shared, matrix = pool.client.share((frame, sparse.eye(3, format="csr")))
        assert pool.submit(lambda it: it, shared).result().equals(frame)
        assert pool.submit(lambda it: headfirst.is_shared(it["x"].to_numpy()), shared).result()
        assert pool.submit(lambda it: (headfirst.is_shared(it.data), (it @ it).sum()),
                           matrix).result() == (True, 3)


def private_mebibytes():
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) >> 10 for line in status if line.startswith("RssAnon"))


def write_one_page(arrays, index):
    arrays["input"][index] = 0
    return arrays["input"].sum(), private_mebibytes()


def test_a_large_argument_is_in_the_region_once_and_a_worker_pays_for_what_it_writes(context):
    large = np.ones(8 * MIB)
    with headfirst.serve("200MiB") as client, headfirst.Executor(3, context, client=client) as pool:
        idle = pool.submit(private_mebibytes).result()
        futures = [pool.submit(write_one_page, {"input": large}, n) for n in range(12)]
        sums, used = zip(*(future.result() for future in futures))
        assert set(sums) == {large.size - 1} and max(used) < idle + 32 and large.all()
        assert large.nbytes < client.stats().peak_used_bytes < 1.1 * large.nbytes
        eventually(lambda: client.stats().used_bytes < MIB)


@pytest.mark.parametrize("size", [10_000, MIB])
def test_a_task_never_gets_a_copy_from_before_it_was_submitted(size):
    def hold(flags, array):
        flags[0] = 1
        eventually(lambda: flags[1])
        return array[-1]

    array = np.zeros(size)
    with headfirst.Executor(2) as pool:
        flags = pool.client.zeros(2)
        first = pool.submit(hold, flags, array)
        eventually(lambda: flags[0])
        for array[-1] in 1, 1, 2:
            assert pool.submit(operator.getitem, array, -1).result() == array[-1]
        flags[1] = 1
    assert first.result() == 0


def test_an_argument_that_a_worker_keeps_stays_as_it_was(client):
    def keep(array):
        vars(os).setdefault("kept", array)
        return os.kept.sum()

    with headfirst.Executor(1, client=client) as pool:
        assert [pool.submit(keep, np.full(MIB // 2, n)).result() for n in (1, 2, 3, 4)] == [
            MIB // 2] * 4


@pytest.mark.parametrize("make", [
    lambda: np.ones(100), lambda: np.ones(MIB), lambda: np.ones(3 * MIB), lambda: bytearray(MIB),
], ids=["small", "mapped", "without room", "bytes"])
def test_a_retry_gets_the_arguments_of_the_first_attempt(client, make):
    def attempt(flags, value):
        seen, value[0] = value[0], 7
        if not flags[0]:
            flags[0] = os.getpid()
            signal.pause()
        return seen

    value, flags = make(), client.zeros(1, int)
    with headfirst.Executor(1, retries=1, client=client) as pool:
        expected, future = value[0], pool.submit(attempt, flags, value)
        eventually(lambda: flags[0])
        value[0] = 9
        os.kill(flags[0], signal.SIGKILL)
        assert future.result() == expected
