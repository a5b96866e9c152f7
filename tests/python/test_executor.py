"""The executor: what tasks get, and what becomes of them when workers and parents die."""

import asyncio
import concurrent.futures
import copyreg
import itertools
import multiprocessing
import operator
import os
import random
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path

import headfirst
import numpy as np
import pytest
from harness import eventually
from headfirst._executor.cores import usable_cores

ENVIRONMENT = {"PYTHONPATH": str(Path(headfirst.__file__).parents[1])}
LOCK = threading.Lock()


def die(*_):
    os.kill(os.getpid(), signal.SIGKILL)


def die_at_first(attempts, deaths):
    attempts += 1
    return die() if attempts[0] <= deaths else "done"


def meet(arrived, me):
    arrived[me] = 1
    eventually(arrived.all)


def note_pid(pids, number):
    pids[number % len(pids)] = os.getpid()
    return number * number


class FailsToArrive:
    def __reduce__(self):
        return int, ("no number",)


def test_shared_arrays_go_by_reference_and_the_rest_is_copied(context):
    def change(given):
        for array in given.values():
            array += 1
        return given

    with headfirst.Executor(1, context) as pool:
        given = {"shared": pool.client.zeros(6)[::2], "small": np.zeros(3),
                 "large": np.zeros(10**5)}
        back = pool.submit(change, given).result()
    assert [array[0] for array in given.values()] == [1, 0, 0]
    assert [(array[0], headfirst.is_shared(array)) for array in back.values()] == [
        (1, True), (1, False), (1, False)]


def test_a_death_costs_only_its_task_an_attempt(context):
    with headfirst.Executor(1, context, retries=1) as pool:
        attempts = pool.client.zeros((3, 1), int)
        futures = [pool.submit(die_at_first, row, deaths) for deaths, row in enumerate(attempts)]
        after = [pool.submit(abs, -number) for number in range(20)]
        with pytest.raises(headfirst.WorkerDied, match=r"die_at_first, pid \d+, .*SIGKILL") as died:
            futures.pop().result()
        assert [future.result() for future in futures + after] == ["done", "done", *range(20)]
    assert attempts.ravel().tolist() == [1, 2, 2]
    assert isinstance(died.value, BrokenProcessPool) and isinstance(died.value, headfirst.PeerDied)


def test_each_failure_is_its_own_tasks():
    with headfirst.Executor(1, task_timeout=2) as pool:
        for call, kind in [((divmod, 1, 0), ZeroDivisionError), ((id, LOCK), TypeError),
                           ((threading.Lock,), TypeError), ((id, FailsToArrive()), ValueError),
                           ((FailsToArrive,), ValueError), ((os._exit, 3), headfirst.WorkerDied),
                           ((time.sleep, 1000), TimeoutError)]:
            failing, following = pool.submit(*call), pool.submit(abs, -1)
            assert (type(failing.exception()), following.result()) == (kind, 1)
        assert "ZeroDivisionError" in str(pool.submit(divmod, 1, 0).exception().__cause__)


class Frozen(Exception):
    def __setattr__(self, name, value):
        raise AttributeError(name)


class NeedsTwo(Exception):
    def __init__(self, first, second=None, /):
        assert second is not None
        super().__init__(first)


def test_an_odd_exception_fails_only_its_task_and_keeps_its_traceback(monkeypatch):
    for kind in Frozen, NeedsTwo:  # Importing Dask gives every exception another pickle.
        monkeypatch.delitem(copyreg.dispatch_table, kind, raising=False)

    def fail(kind):
        raise kind("the cause", 2)

    with headfirst.Executor(1) as pool:
        for kind, arrives_as in [(Frozen, Frozen), (NeedsTwo, RuntimeError)]:
            error = pool.submit(fail, kind).exception()
            assert type(error) is arrives_as and "in fail" in str(error.__cause__)


@pytest.mark.parametrize("initializer, initargs", [(divmod, (1, 0)), (os._exit, (3,))])
def test_an_initializer_that_fails_breaks_the_pool(initializer, initargs):
    with headfirst.Executor(2, None, initializer, initargs) as pool:
        assert type(pool.submit(int).exception()) is BrokenProcessPool
        with pytest.raises(BrokenProcessPool):
            pool.submit(int)


def test_tasks_that_wait_for_each_other_finish_and_those_behind_can_be_cancelled():
    with headfirst.Executor(4) as pool:
        for _ in range(20):
            arrived = pool.client.zeros(4)
            for me in range(4):
                pool.submit(int)
                last = pool.submit(meet, arrived, me)
            last.result()
        arrived = pool.client.zeros(5)
        running = [pool.submit(meet, arrived, me) for me in range(4)]
        eventually(arrived[:4].all)
        behind = [pool.submit(die) for _ in range(100)]
        assert all(future.running() and not future.cancel() for future in running)
        assert all([future.cancel() for future in behind])
        assert not concurrent.futures.wait(behind, 0).not_done
        arrived[4] = 1


def test_a_replacement_inherits_no_lock_of_the_parents():
    with headfirst.Executor(1, multiprocessing.get_context("fork")) as pool:
        pool.submit(int).result()
        with LOCK:
            pool.submit(die).exception()
            assert not pool.submit(is_locked).result()


def is_locked():
    return LOCK.locked()


@pytest.mark.parametrize("tasks, kills", [(5000, 50), pytest.param(100_000, 1000,
                                                                   marks=pytest.mark.slow)])
def test_every_future_ends_once_while_workers_are_killed(client, tasks, kills):
    pids, ended, choose, killed = client.zeros(1, int), [], random.Random(1), set()
    with headfirst.Executor(2, retries=kills, client=client) as pool:
        futures = []
        for _ in range(kills):
            for number in range(len(futures), len(futures) + tasks // kills):
                futures.append(pool.submit(note_pid, pids, number))
                futures[-1].add_done_callback(ended.append)
            futures[-choose.randint(1, tasks // kills)].result()
            # The last pid may be of one that has been killed already, while nothing else runs.
            while (victim := int(pids[0])) in killed:
                pool.submit(note_pid, pids, 0).result()
            killed.add(victim)
            os.kill(victim, signal.SIGKILL)
    assert [future.result() for future in futures] == [number**2 for number in range(tasks)]
    assert len(ended) == len(set(ended)) == tasks
    del pids
    eventually(lambda: client.stats().used_blocks == 0)


def test_asyncio_can_use_it():
    async def main():
        with headfirst.Executor(1) as pool:
            assert await asyncio.get_running_loop().run_in_executor(pool, abs, -1) == 1
            futures.append(pool.submit(time.sleep, 1000))
            eventually(futures[0].running)
            raise asyncio.CancelledError

    futures = []
    with pytest.raises(asyncio.CancelledError):
        asyncio.run(main())
    assert "interrupted" in str(futures[0].exception(0))


def test_a_quota_lowers_the_number_of_workers(tmp_path):
    (tmp_path / "job/step").mkdir(parents=True)
    (tmp_path / "cgroup").write_text("0::/job/step\n")
    (tmp_path / "job/step/cpu.max").write_text("max 100000\n")
    assert usable_cores(tmp_path / "cgroup", tmp_path) == len(os.sched_getaffinity(0))
    (tmp_path / "job/cpu.max").write_text("50000 100000\n")
    assert usable_cores(tmp_path / "cgroup", tmp_path) == 1


PARENT = """
import multiprocessing, os, sys, time, headfirst

def start():
    global prefix
    prefix = "running"

def work(directory):
    os.write(1, f"{prefix} {directory}\\n".encode())
    time.sleep(1000)

if __name__ == "__main__":
    with headfirst.Executor(2, multiprocessing.get_context(sys.argv[1]), start) as pool:
        list(pool.map(work, [pool.client.dir] * 10))
"""


@pytest.mark.parametrize("end", [signal.SIGINT, signal.SIGKILL])
def test_nothing_outlives_the_parent(context, end, spawn, tmp_path):
    (script := tmp_path / "parent.py").write_text(PARENT)
    parent = spawn(sys.executable, script, context.get_start_method(), env=ENVIRONMENT,
                   stderr=subprocess.PIPE, start_new_session=True)
    (word, directory), = {tuple(parent.stdout.readline().split()) for _ in range(2)}
    (os.killpg if end == signal.SIGINT else os.kill)(parent.pid, end)
    _, errors = parent.communicate(timeout=60)  # The pipes close when the last worker has gone.
    assert (word, errors.count("Traceback")) == ("running", end == signal.SIGINT), errors
    eventually(lambda: not os.path.exists(directory))


def test_tasks_finish_after_the_script_has_ended(context, tmp_path):
    (script := tmp_path / "parent.py").write_text("""
import multiprocessing, os, sys, headfirst

def mark():
    os.write(1, b"x")

if __name__ == "__main__":
    pool = headfirst.Executor(2, multiprocessing.get_context(sys.argv[1]))
    for _ in range(5):
        pool.submit(mark)
    pool.shutdown(wait=False)
""")
    done = subprocess.run([sys.executable, script, context.get_start_method()], env=ENVIRONMENT,
                          text=True, capture_output=True, timeout=100)
    assert (done.stdout, done.stderr) == ("xxxxx", "")


def test_a_map_with_a_buffersize_reads_its_input_as_it_goes():
    with headfirst.Executor(1) as pool:
        for chunksize in 1, 3:
            source = itertools.count()
            results = pool.map(abs, source, buffersize=2, chunksize=chunksize)
            assert list(itertools.islice(results, 7)) == list(range(7))
            assert next(source) <= 7 + 3 * chunksize
        with pytest.raises(ValueError, match="buffersize"):
            pool.map(abs, [], buffersize=0)


@pytest.mark.parametrize("method", ["terminate_workers", "kill_workers"])
def test_ending_the_workers_fails_their_tasks_and_cancels_the_rest(method):
    with headfirst.Executor(1, retries=3) as pool:
        running, *waiting = [pool.submit(time.sleep, 1000) for _ in range(20)]
        eventually(running.running)
        getattr(pool, method)()
        assert type(running.exception(60)) is BrokenProcessPool
        assert all(future.cancelled() for future in waiting)
        with pytest.raises(RuntimeError, match="shutdown"):
            pool.submit(int)


def use_an_executor_and_leave_it():
    use_an_executor_and_leave_it.pool = headfirst.Executor(1)
    return use_an_executor_and_leave_it.pool.submit(abs, -3).result()


def test_a_task_may_leave_its_own_executor_running(context):
    with headfirst.Executor(1, context) as pool:
        assert pool.submit(use_an_executor_and_leave_it).result(60) == 3


def test_a_program_that_does_not_ignore_sigpipe_can_shut_down(script, context):
    script("""
        import multiprocessing, signal, sys, headfirst

        if __name__ == "__main__":
            signal.signal(signal.SIGPIPE, signal.SIG_DFL)
            for _ in range(3):
                with headfirst.Executor(2, multiprocessing.get_context(sys.argv[1])) as pool:
                    assert list(pool.map(abs, [-1, -2])) == [1, 2]
        """, context.get_start_method())


def test_it_can_be_shut_down_while_a_worker_starts(script):
    script("""
        import multiprocessing, time, headfirst

        class SlowToSend:
            def __reduce__(self):
                time.sleep(0.5)
                return int, ()

        if __name__ == "__main__":
            with headfirst.Executor(1, multiprocessing.get_context("spawn"), id,
                                    (SlowToSend(),)) as pool:
                future = pool.submit(int)
                time.sleep(0.1)
                future.cancel()
                pool.terminate_workers()
        """)


def test_one_that_was_not_used_works_in_a_forked_child():
    pool = headfirst.Executor(1)
    grid = pool.client.zeros(1)

    def use():
        with pool:
            pool.submit(operator.setitem, grid, 0, 7).result()

    child = multiprocessing.get_context("fork").Process(target=use)
    child.start()
    child.join()
    pool.shutdown()
    assert (child.exitcode, grid[0]) == (0, 7)


def test_it_does_not_depend_on_the_patches_to_multiprocessing(script):
    done = script("""
        import multiprocessing, operator, sys, unittest.mock
        for name in "", ".loans", ".pickler", ".pools", ".processes":
            sys.modules["headfirst._multiprocessing" + name] = unittest.mock.Mock()
        import headfirst

        if __name__ == "__main__":
            for method in "fork", "spawn":
                with headfirst.serve() as client:
                    grid, (near, far) = client.zeros(3), client.pipe_pair()
                    with headfirst.Executor(1, multiprocessing.get_context(method),
                                            operator.setitem, (grid, 0, 1)) as pool:
                        pool.submit(operator.setitem, grid, 1, 2).result()
                    near.send({grid[2:].size: grid[2:]})
                    far.recv()[1][0] = 3
                    print(grid.tolist())
        """)
    assert done.stdout == "[1.0, 2.0, 3.0]\n" * 2
