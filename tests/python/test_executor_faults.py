"""Workers that are stopped, killed or interrupted, and daemons that are killed or full."""

import concurrent.futures
import ctypes
import multiprocessing
import os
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
from harness import BUILD, eventually, read_line, run

ENVIRONMENT = {"PYTHONPATH": str(BUILD / "python"), "PATH": os.defpath}


def lives(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] not in "ZX"
    except OSError:
        return False


def pid_after(seconds):
    time.sleep(seconds)
    return os.getpid()


@pytest.mark.parametrize("size", [10, 40_000, 20 << 20], ids=["small", "in a block", "no room"])
def test_a_stopped_worker_holds_up_only_its_task(client, size):
    with headfirst.Executor(2, task_timeout=2, client=client) as pool:
        pids = eventually(lambda: len(set(both := list(pool.map(pid_after, [0.05] * 2)))) == 2
                          and both, 60)
        os.kill(pids[0], signal.SIGSTOP)
        try:
            futures = [pool.submit(len, bytes(size)) for _ in range(6)]
            eventually(lambda: sum(future.done() for future in futures) == 5)
            assert type(pool.submit(time.sleep, 1000).exception(60)) is TimeoutError
        finally:
            os.kill(pids[0], signal.SIGCONT)
        assert [future.result() for future in futures] == [size] * 6


def test_a_task_that_stops_its_worker_times_out():
    with headfirst.Executor(1, task_timeout=0.2) as pool:
        assert type(pool.submit(signal.raise_signal, signal.SIGSTOP).exception(60)) is TimeoutError


def wait_in_a_thread(flag):
    threading.Thread(target=eventually, args=(flag.all, 100)).start()


def test_a_worker_that_is_slow_to_exit_delays_no_task():
    with headfirst.Executor(1, max_tasks_per_child=1) as pool:
        flag = pool.client.zeros(1)
        pool.submit(wait_in_a_thread, flag).result()
        assert pool.submit(abs, -1).result(60) == 1
        flag[0] = 1


def test_a_callback_that_blocks_delays_no_task_and_no_timeout():
    go_on, called = threading.Event(), []
    with headfirst.Executor(1, task_timeout=0.5) as pool:
        overdue = pool.submit(time.sleep, 1000)
        overdue.add_done_callback(lambda _: go_on.wait(100))
        overdue.add_done_callback(called.append)
        later = [pool.submit(time.sleep, 1000), pool.submit(int)]
        assert not concurrent.futures.wait(later, 60).not_done and not called
        go_on.set()
    assert called == [overdue]


class SlowToArrive:
    def __reduce__(self):
        return time.sleep, (1.5,)


def test_a_timeout_does_not_count_unpickling():
    with headfirst.Executor(1, task_timeout=1) as pool:
        assert pool.submit(repr, SlowToArrive()).result() == "None"


def crash(table, depth, text):
    ctypes.string_at(0) if depth == 7 else time.sleep(1000)


@pytest.mark.parametrize("depth, kind", [(7, headfirst.WorkerDied), (8, TimeoutError)])
def test_the_error_shows_the_call_and_the_stack(context, depth, kind):
    with headfirst.Executor(1, context, task_timeout=1) as pool:
        error = pool.submit(crash, np.zeros((50, 8)), depth, text="\x1b\n" * 1000).exception()
    _, call, *stack = str(error).splitlines()
    assert type(error) is kind and len(call) < 200
    assert call.startswith(f"The call: crash(<ndarray of shape (50, 8)>, {depth}, text='\\x1b\\n")
    assert stack[-1].endswith(" in crash")


def test_the_error_of_a_chunk_shows_the_call_that_died():
    with headfirst.Executor(1) as pool, pytest.raises(headfirst.WorkerDied, match=r"signal\(9\)"):
        list(pool.map(signal.raise_signal, [0, 0, 9, 0], chunksize=4))


def start_processes(pids, then):
    """One in a session of its own that ignores SIGTERM, and one whose parent has ended."""
    deaf = subprocess.Popen(["sh", "-c", "trap '' TERM; echo; exec sleep 1000"], env={},
                            start_new_session=True, stdout=subprocess.PIPE)
    deaf.stdout.readline()
    pids[:] = deaf.pid, int(subprocess.check_output("sleep 1000 >/dev/null & echo $!", shell=True))
    then()


@pytest.mark.parametrize("then", [signal.pause, os.abort], ids=["timeout", "death"])
def test_what_a_killed_task_has_started_ends_before_its_future(context, then):
    with headfirst.Executor(2, context) as pool:
        killed, spared = pool.client.zeros((2, 2), int)
        pool.submit(start_processes, spared, int).result()
        with headfirst.Executor(1, context, task_timeout=5) as other:
            assert other.submit(start_processes, killed, then).exception()
            assert killed.all() and not any(map(lives, killed)) and all(map(lives, spared))
    for pid in spared:
        os.kill(pid, signal.SIGKILL)


def test_so_does_what_the_forked_workers_of_a_killed_parent_have_started(spawn):
    parent = spawn(sys.executable, "-c", """if True:
        import multiprocessing, subprocess, headfirst
        headfirst.Executor(1, multiprocessing.get_context("fork")).submit(
            subprocess.run, "echo $$; exec sleep 1000", shell=True).result()""", env=ENVIRONMENT)
    command = int(read_line(parent))
    parent.kill()
    eventually(lambda: not lives(command))


def test_every_future_ends_when_the_copy_that_forks_workers_is_killed():
    with headfirst.Executor(1, multiprocessing.get_context("fork"), retries=1) as pool:
        copy = pool.submit(os.getppid).result()
        futures = [pool.submit(time.sleep, 1000) for _ in range(20)]
        eventually(futures[0].running)
        os.kill(copy, signal.SIGKILL)
        assert {type(future.exception(60)) for future in futures} == {BrokenProcessPool}


def test_a_full_region_breaks_nothing_for_good(client):
    with headfirst.Executor(1, client=client) as pool:
        pool.submit(os._exit, 1).exception()
        eventually(lambda: client.stats().pipes == 1)
        hoard = client.allocate(client.stats().largest_allocatable_bytes - 1000)
        assert type(pool.submit(int).exception(60)) is MemoryError
        waiting = pool.submit(abs, -1)
        hoard.free()
        assert waiting.result(60) == 1


def test_a_killed_private_daemon_is_started_again(script):
    done = script(f"""
        import operator, os, signal, sys, headfirst
        sys.path[:0] = {sys.path!r}
        from launching import daemons_of

        if __name__ == "__main__":
            with headfirst.Executor(1) as pool:
                grid, directory = pool.client.zeros(3), str(pool.client.dir)
                for index in range(3):
                    os.kill(*daemons_of(directory), signal.SIGKILL)
                    pool.submit(operator.setitem, grid, index, 1).result(60)
            print(grid.sum(), len(daemons_of(directory)), directory)
        """)
    total, count, directory = done.stdout.split()
    assert (total, count) == ("3.0", "1") and not os.path.exists(directory)


def test_a_removed_private_daemon_breaks_only_the_executors_that_it_had(script):
    done = script(f"""
        import os, shutil, sys, time, headfirst
        sys.path[:0] = {sys.path!r}
        from launching import daemons_of

        if __name__ == "__main__":
            with headfirst.Executor(1) as pool:
                daemon, = daemons_of(str(pool.client.dir))
                pool.submit(int).result()
                future = pool.submit(time.sleep, 1000)
                shutil.rmtree(pool.client.dir)
                os.kill(daemon, 9)
                print(future.exception())
            with headfirst.Executor(1) as pool:
                print(pool.submit(sum, pool.client.array([1, 2])).result())
        """)
    assert done.stdout.endswith("removed: make another executor\n3\n")


def make_names(client):
    client.publish("held", held := client.array([1]))
    client.publish("kept", client.array([2]), keep=True)
    client.queue("jobs").put(3)
    return held


def test_executors_share_a_daemon_and_its_arrays_but_not_their_names(script):
    script(f"""
        import sys, headfirst
        sys.path[:0] = {sys.path!r}
        from test_executor_faults import make_names

        if __name__ == "__main__":
            with headfirst.Executor(1) as first:
                array = make_names(first.client)
                assert first.submit(lambda it: it.open("kept")[0], first.client).result() == 2
            with headfirst.Executor(1) as second, headfirst.Executor(1) as beside:
                assert second.client.dir == first.client.dir
                assert second.client.queue("jobs").empty()
                assert second.client.stats().published_names == 0
                make_names(second.client), make_names(beside.client)
                beside.submit(array.__iadd__, 1).result()
            assert array[0] == 2
        """)


INTERRUPTED = """
import multiprocessing, os, signal, sys, time, headfirst

def work(cancelled, stubborn):
    try:
        os.write(1, b"running\\n")
        time.sleep(1000)
    finally:
        while stubborn or not cancelled.all():
            time.sleep(0.01)
        os.write(1, b"cleaned\\n")

if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with headfirst.Executor(1, multiprocessing.get_context(sys.argv[1])) as pool:
        cancelled = pool.client.zeros(2)
        futures = [pool.submit(work, cancelled, sys.argv[2] == "stubborn") for _ in range(3)]
        for flag, future in zip(cancelled.reshape(2, 1), futures[1:]):
            future.add_done_callback(lambda _, flag=flag: flag.fill(1))
        try:
            os.write(1, b"submitted\\n")
            futures[0].result()
        except KeyboardInterrupt:
            if sys.argv[2] != "caught":
                raise
            pool.shutdown(cancel_futures=True)
            print(type(futures[0].exception()).__name__)
"""


@pytest.mark.parametrize("handling, send, printed", [
    ("raised", os.killpg, "cleaned\n"), ("raised", os.kill, "cleaned\n"),
    ("stubborn", os.killpg, ""), ("caught", os.killpg, "cleaned\nKeyboardInterrupt\n")])
def test_ctrl_c_interrupts_the_running_task_once_and_no_other_begins(
        context, spawn, tmp_path, handling, send, printed):
    (path := tmp_path / "program.py").write_text(INTERRUPTED)
    program = spawn(sys.executable, path, context.get_start_method(), handling, env=ENVIRONMENT,
                    stderr=subprocess.PIPE, start_new_session=True)
    assert {program.stdout.readline() for _ in range(2)} == {"submitted\n", "running\n"}
    send(program.pid, signal.SIGINT)
    assert program.communicate(timeout=60)[0] == printed


def test_ctrl_c_leaves_an_idle_worker_alone(context):
    with headfirst.Executor(1, context) as pool:
        pid = pool.submit(os.getpid).result()
        os.kill(pid, signal.SIGINT)
        assert pool.submit(os.getpid).result() == pid


def test_a_worker_can_use_openmp_after_its_parent_has(script, tmp_path):
    (tmp_path / "team.c").write_text("""int team(void) {
      int count = 0;
      #pragma omp parallel reduction(+ : count)
      ++count;
      return count;
    }""")
    run("/usr/bin/cc", "-fopenmp", "-shared", "-fPIC", "team.c", "-o", "team.so", cwd=tmp_path,
        check=True)
    done = script("""
        import ctypes, multiprocessing, os, sys, headfirst
        os.environ["OMP_NUM_THREADS"] = "3"
        library = ctypes.CDLL(sys.argv[1])

        def team():
            return library.team()

        print(team())
        with headfirst.Executor(1, multiprocessing.get_context("fork"), task_timeout=30) as pool:
            print(pool.submit(team).result(), team())
        """, tmp_path / "team.so")
    assert done.stdout == "3\n3 3\n"


@pytest.mark.skipif(sys.version_info < (3, 11), reason="notes came with Python 3.11")
def test_a_task_that_cannot_be_pickled_is_named():
    with headfirst.Executor(1) as pool:
        error = pool.submit(str, threading.Lock()).exception()
    assert isinstance(error, TypeError) and "The call: str(<unlocked" in error.__notes__[-1]
