"""Room that another thread is about to give back is waited for."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jobs
import pytest
from harness import eventually

MOST = 10 << 20  # Of the region's 16 MiB.


@pytest.mark.parametrize("allocate", [
    lambda client: client.empty(MOST, "u1"),
    lambda client: client.allocate(MOST),
    lambda client: client.allocate_many([MOST]),
    lambda client: client.arena().empty(MOST, "u1"),
], ids=["empty", "allocate", "allocate_many", "arena"])
def test_an_array_that_another_thread_drops_after_the_refusal_makes_room(client, allocate):
    def drop_late(arrays):
        while client.stats().refusals == 0:
            pass
        arrays.clear()

    with ThreadPoolExecutor(1) as threads:
        threads.submit(drop_late, [client.empty(MOST, "u1")])
        assert allocate(client) is not None
    assert client.stats().refusals > 0


def test_room_that_stays_taken_is_refused_once(client):
    kept = client.empty(MOST, "u1")
    with ThreadPoolExecutor(1) as threads, pytest.raises(MemoryError):
        threads.submit(int).result()
        client.empty(MOST, "u1")
    assert client.stats().refusals == 1
    del kept
    eventually(lambda: client.stats().used_blocks == 0)


@pytest.mark.parametrize("kind", [multiprocessing.Pool, ProcessPoolExecutor, ThreadPoolExecutor])
def test_each_step_has_the_room_of_the_last(client, kind):
    def step(pool):
        grid = client.zeros((4, MOST // 32))
        list(pool.map(jobs.fill_with_ones, list(grid)))
        return grid.min()

    with kind(2) as pool:
        list(pool.map(int, "0123"))  # An executor forks on its first use.
        assert [step(pool) for _ in range(20)] == [1] * 20
