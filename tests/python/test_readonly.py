"""Read-only arrays refuse a write from Python, and end a process that writes from C."""

import multiprocessing
import pickle
import signal

import headfirst
import jobs
import numpy as np
import pytest


@pytest.fixture(params=["1M", "auto"])
def client(request):
    with headfirst.serve(size=request.param) as served:
        yield served


@pytest.fixture
def grid(client):
    shared = client.array(np.arange(12).reshape(3, 4))
    client.publish("grid", shared)
    return shared


def assert_read_only(array):
    assert headfirst.is_shared(array)
    with pytest.raises(ValueError):
        array[...] = 0
    with pytest.raises(ValueError):
        array.flags.writeable = True


def test_python_refuses_to_write_but_sees_the_owners_writes(client, grid):
    reader = client.open("grid", readonly=True)
    assert_read_only(reader)
    client.open("grid")[0, 0] = 7
    assert reader[0, 0] == 7 and client.array(reader).flags.writeable
    block = client.open_block("grid", readonly=True)
    assert block.readonly and memoryview(block).readonly
    assert_read_only(np.frombuffer(block, np.uint8))


def test_the_publisher_makes_it_the_rule_and_a_taker_can_write(client):
    client.publish("grid", np.arange(4), keep=True, readonly=True)
    assert_read_only(client.open("grid"))
    with pytest.raises(ValueError, match="leave out take or readonly"):
        client.open("grid", take=True, readonly=True)
    client.open("grid", take=True)[0] = 1


def test_one_item_can_have_a_block_both_ways(client, grid):
    queue = client.queue("jobs")
    queue.put((grid, client.open("grid", readonly=True)))
    writable, reader = queue.get()
    writable[0, 0] = 7
    assert reader[0, 0] == 7
    assert_read_only(reader)


def through_a_queue(client, array):
    queue = client.queue("jobs")
    queue.put({"rows": array})
    return queue.get()["rows"]


@pytest.mark.parametrize("method, pass_on", [
    ("fork", lambda client, array: array),
    ("spawn", lambda client, array: array[1:].T),
    ("fork", lambda client, array: pickle.loads(pickle.dumps(headfirst.ref(array)))),
    ("fork", through_a_queue),
], ids=["fork", "spawn", "ref", "queue"])
def test_a_write_from_c_ends_only_the_writer(client, grid, method, pass_on):
    array = pass_on(client, client.open("grid", readonly=True))
    assert_read_only(array)
    writer = multiprocessing.get_context(method).Process(target=jobs.write_from_c, args=(array,))
    writer.start()
    writer.join()
    assert writer.exitcode == -signal.SIGSEGV
    assert grid.ravel().tolist() == list(range(12)) and client.verify().ok
