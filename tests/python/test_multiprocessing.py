import multiprocessing

import headfirst
import jobs
import numpy as np
import pytest
from harness import eventually


def test_a_pool_works_on_the_same_bytes(client, context):
    grid = client.array(np.arange(12).reshape(3, 4))
    with context.Pool(2) as pool:
        results = pool.map(jobs.double, list(grid.T))
        with pytest.warns(headfirst.CopyWarning):
            copied = pool.map(jobs.double, [np.arange(2), client.arena().array([0, 1])])
    assert grid.tolist() == (2 * np.arange(12).reshape(3, 4)).tolist()
    results[3][-1] = -1
    assert grid[2, 3] == -1
    assert [(array.tolist(), headfirst.is_shared(array)) for array in copied] == [([2], False)] * 2
    del grid, results
    eventually(lambda: client.stats().used_blocks == 0)


def test_an_array_in_a_queue_outlives_its_sender(context):
    with headfirst.serve() as client:
        queue = context.Queue()
        sender = context.Process(target=jobs.make, args=(client, queue))
        sender.start()
        sender.join()
        eventually(lambda: not any(usage.blocks for usage in client.owners()))
        client.zeros(1 << 20)
        assert queue.get().tolist() == [1, 2, 3]
        eventually(lambda: client.stats().used_blocks == 0)


def test_a_killed_worker_leaks_nothing(client, context):
    inbox, outbox = context.SimpleQueue(), context.SimpleQueue()
    worker = context.Process(target=jobs.hoard, args=(client, inbox, outbox))
    worker.start()
    inbox.put(client.zeros(10))
    eventually(lambda: not outbox.empty())
    assert client.stats().used_blocks == 3
    worker.kill()
    worker.join()
    eventually(lambda: (client.stats().used_blocks, client.stats().owners) == (0, 1))
    with pytest.raises(KeyError, match="--loan-seconds"):
        outbox.get()


def test_the_arguments_of_a_process_outlive_the_parents_references(client, context):
    go, results = context.Event(), context.Queue()
    worker = context.Process(target=jobs.total_when_told, args=(client.array([5]), go, results))
    worker.start()
    tenants = [client.zeros(1) for _ in range(10)]
    go.set()
    assert results.get() == 5
    worker.join()
    eventually(lambda: client.stats().used_blocks == len(tenants))


def test_an_array_is_copied_once_its_daemon_has_ended():
    with headfirst.serve() as client:
        array = client.array([1, 2])
    ours, theirs = multiprocessing.Pipe()
    with pytest.warns(headfirst.CopyWarning, match="ended"):
        ours.send(array)
    assert theirs.recv().tolist() == [1, 2]
