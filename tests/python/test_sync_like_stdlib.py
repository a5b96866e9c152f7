"""Random calls get the same results from our lock and barrier as from the standard library's."""

import multiprocessing
import random
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from harness import eventually

SEEDS = range(5)


def outcome(call, *arguments, **keywords):
    try:
        return call(*arguments, **keywords)
    except threading.BrokenBarrierError:
        return "broken"
    except (RuntimeError, ValueError):  # The two standard locks differ in which they raise.
        return "refused"


def play_lock(lock, keyword, seed):
    """Two threads take turns. Only a lock's holder releases it, as ours requires."""
    choose = random.Random(seed).choice
    attempts = [((False,), {}), ((True, 0), {}), ((True, 0.001), {}), ((), {keyword: False}),
                ((True,), {"timeout": 0.001}), ((), {keyword: True, "timeout": 0.001})]
    sure = [((), {}), ((True,), {}), ((), {keyword: True}), ((), {"timeout": 1}),
            ((True, -1), {}), ((), {keyword: True, "timeout": -1})]
    results, holder = [], None
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        for _ in range(200):
            thread, step = choose([first, second]), choose(["acquire", "acquire", "release"])
            if step == "release":
                results.append((holder or thread).submit(outcome, lock.release).result())
                holder = None
                continue
            arguments, keywords = choose(attempts if holder else attempts + sure)
            results.append(thread.submit(outcome, lock.acquire, *arguments, **keywords).result())
            holder = thread if results[-1] is True else holder
    return results


def play_barrier(barrier, seed):
    """Each call has had its effect before the next one is made."""
    choose = random.Random(seed).choice
    results, waits = [], []
    with ThreadPoolExecutor(barrier.parties) as threads:
        for step in [choose(["wait"] * 8 + ["reset", "reset", "abort"]) for _ in range(80)]:
            if step == "wait":
                waits.append(threads.submit(outcome, barrier.wait, 30))
            else:
                getattr(barrier, step)()
            if step != "wait" or barrier.broken or len(waits) == barrier.parties:
                results.append([wait.result() for wait in waits])
                waits.clear()
            eventually(lambda: barrier.n_waiting == len(waits))
            results.append((step, barrier.broken, barrier.n_waiting))
        barrier.abort()
    return results


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("module, keyword", [(threading, "blocking"), (multiprocessing, "block")])
def test_lock(client, module, keyword, seed):
    expected = play_lock(module.Lock(), keyword, seed)
    assert play_lock(client.lock("it"), keyword, seed) == expected
    assert {True, False, None, "refused"} == set(expected)


@pytest.mark.parametrize("seed", SEEDS)
def test_barrier(client, seed):
    parties = 1 + seed
    expected = play_barrier(threading.Barrier(parties), seed)
    assert play_barrier(client.barrier("it", parties), seed) == expected
    assert list(range(parties)) in expected
