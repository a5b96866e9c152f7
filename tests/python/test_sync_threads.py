"""A barrier whose waits come from ever new threads."""

import multiprocessing
import time
from concurrent.futures import ThreadPoolExecutor

import headfirst
import pytest


def wait_in_new_threads(barrier, count, timeout):
    """The name of what each wait raises, or else NoneType."""
    def one(_):
        with ThreadPoolExecutor(1) as thread:
            return type(thread.submit(barrier.wait, timeout).exception()).__name__

    with ThreadPoolExecutor(count) as starters:
        return list(starters.map(one, range(count)))


def open_and_idle(barrier, opened):
    opened.set()
    time.sleep(600)


def kill_a_party(barrier):
    context = multiprocessing.get_context("fork")
    opened = context.Event()
    party = context.Process(target=open_and_idle, args=(barrier, opened))
    party.start()
    assert opened.wait(60)
    party.kill()
    party.join()


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("remedy", ["resize", "replace"])
def test_each_place_hears_of_a_death_once(client, threads, remedy):
    barrier = client.barrier("step", threads + 1)
    for _ in range(2):
        barrier.resize(threads + 1)
        kill_a_party(barrier)
        for _ in range(threads):
            assert wait_in_new_threads(barrier, 1, 60) == [headfirst.PeerDied.__name__]
        parties = threads if remedy == "resize" else threads + 1
        barrier.resize(parties)
        assert wait_in_new_threads(barrier, parties, 60) == ["NoneType"] * parties
