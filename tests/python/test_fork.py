"""What a child process holds of its parent's arrays."""

import collections
import functools
import gc
import multiprocessing
import os
import pathlib
import signal
import sys
import types

import headfirst
import jobs
import numpy as np
import pytest
from harness import eventually
from headfirst._multiprocessing.search import search

FORK = multiprocessing.get_context("fork")


def used(client):
    return client.stats().used_blocks


def nested(array):
    for _ in range(5000):
        array = [array]
    return array


def in_object_array(array):
    holder = np.empty(1, [("item", object)])
    holder["item"][0] = array
    return holder


def on_subclass(array):
    holder = np.zeros(1).view(jobs.Quantity)
    holder.unit = array
    return holder


HOLDERS = {
    "attribute": lambda array: types.SimpleNamespace(data=array),
    "closure": lambda array: lambda: array,
    "default": lambda array: lambda data=array: data,
    "partial": lambda array: functools.partial(print, data=array),
    "method": lambda array: array.sum,
    "deque": lambda array: collections.deque([{"key": array}]),
    "generator": lambda array: (row for row in [array]),
    "memoryview": memoryview,
    "flat": lambda array: array.flat,
    "strided": np.lib.stride_tricks.as_strided,
    "ctypes": np.ctypeslib.as_ctypes,
    "deep": nested,
    "object array": in_object_array,
    "subclass": on_subclass,
}


@pytest.mark.parametrize("kind", HOLDERS)
def test_a_process_holds_what_it_can_reach_and_no_more(client, kind):
    unrelated = client.zeros(3)
    client.publish("unrelated", unrelated)
    worker = FORK.Process(target=jobs.block_for_ever,
                          args=((client, HOLDERS[kind](client.zeros(3))),), daemon=True)
    worker.start()
    client.unpublish("unrelated")
    del unrelated
    # Before Python 3.11 a generator's locals are in a frame, and the child then holds everything.
    assert used(client) == (2 if kind == "generator" and sys.version_info < (3, 11) else 1)
    worker.kill()
    worker.join()
    eventually(lambda: used(client) == 0)


def in_traceback(array):
    try:
        raise ValueError
    except ValueError as error:
        return error


HIDERS = {
    "nditer": np.nditer,
    "broadcast": lambda array: np.broadcast(array, 1),
    "capsule": lambda array: array.__array_struct__,
    "traceback": in_traceback,
    "long list": lambda array: [*range(100_000), array],
    "many lists": lambda array: [[[n] * 100 for n in range(1000)], [[[array]]]],
    "long object array": lambda array: np.array([*range(100_000), {0: array}], object),
}


@pytest.mark.parametrize("kind", HIDERS)
def test_a_process_holds_everything_if_the_search_may_miss_an_array(client, kind):
    unrelated = client.zeros(3)
    worker = FORK.Process(target=jobs.block_for_ever, args=(HIDERS[kind](client.zeros(3)),),
                          daemon=True)
    worker.start()
    del unrelated
    gc.collect()
    assert used(client) == 2
    worker.kill()
    worker.join()
    eventually(lambda: used(client) == 0)


def test_everyday_arguments_do_not_make_a_pool_hold_everything(client):
    unrelated = client.zeros(3)
    everyday = (FORK.Queue(), FORK.Event(), FORK.Value("i"), client.lock("lock"), range(3),
                np.random.default_rng(1), np.ones(3), np.float32(1), np.add, pathlib.Path("."))
    with FORK.Pool(1, len, (everyday,)):
        before = used(client)
        del unrelated
        assert used(client) == before - 1


def test_a_barrier_is_found_beside_what_cannot_be_searched(client):
    barrier = client.barrier("step", 2)
    found = search(([0] * 100_000, np.nditer(np.ones(1)), {"barrier": barrier}))
    assert (found.barriers, found.complete) == ([barrier], False)


def test_holding_everything_passes_over_what_the_grandparent_has_freed(client):
    def start_another():
        go.wait(30)
        worker = FORK.Process(target=id, args=(np.nditer(client.zeros(1)),))
        worker.start()
        worker.join()

    go, arrays = FORK.Event(), [client.zeros(3), client.arena().zeros(3)]
    child = FORK.Process(target=start_another)
    child.start()
    arrays.clear()
    assert used(client) == 0
    go.set()
    child.join()
    assert child.exitcode == 0


@pytest.mark.parametrize("method", ["fork", "forkserver", "spawn"])
def test_a_child_that_is_terminated_at_once_leaks_nothing(client, method):
    for _ in range(3):
        worker = multiprocessing.get_context(method).Process(target=jobs.block_for_ever,
                                                             args=(client.zeros(3),))
        worker.start()
        worker.terminate()
        worker.join()
    eventually(lambda: (used(client), client.stats().owners) == (0, 1))


def test_an_arenas_array_is_not_reused_under_a_child(client):
    arena, go, results = client.arena(), FORK.Event(), FORK.Queue()
    worker = FORK.Process(target=jobs.total_when_told, args=(arena.array([5]), go, results))
    worker.start()
    tenants = [arena.zeros(1) for _ in range(10)]
    go.set()
    assert results.get() == 5
    worker.join()
    del tenants
    eventually(lambda: arena.used_bytes == 0)


def test_an_inherited_array_is_passed_on_as_itself(client):
    array, queue = client.zeros(3), FORK.SimpleQueue()
    worker = FORK.Process(target=queue.put, args=(array[1:],))
    worker.start()
    queue.get()[:] = 4
    worker.join()
    assert array.tolist() == [0, 4, 4]


def test_an_array_of_an_ended_daemon_can_still_be_an_argument():
    with headfirst.serve() as client:
        array = client.zeros(2)
    worker = FORK.Process(target=jobs.fill, args=(array, 6))
    worker.start()
    worker.join()
    assert array.tolist() == [6, 6]


def test_with_inherit_any_child_holds_everything():
    with headfirst.serve(inherit=True) as client:
        array = client.zeros(3)
        if (pid := os.fork()) == 0:
            signal.pause()
        del array
        held = used(client)
        os.kill(pid, signal.SIGKILL)
        os.waitpid(pid, 0)
        assert held == 1
        eventually(lambda: used(client) == 0)
