"""Importing the package, or using it, leaves the rest of the program as it was."""

import pytest


def test_no_generator_is_seeded_and_no_setting_is_made(script):
    script("""
        import multiprocessing, os, random, signal, sys, warnings
        import numpy

        def state():
            return ([name for name in sys.modules if name.startswith("numpy")], random.getstate(),
                    numpy.geterr(), list(warnings.filters), dict(os.environ),
                    multiprocessing.get_start_method(allow_none=True),
                    os.listdir("/proc/self/task"),
                    [signal.getsignal(number) for number in signal.valid_signals()])

        import numpy.typing
        before = state()
        import headfirst
        assert state() == before
        with headfirst.serve() as client:
            grid = client.array([[1.0], [2.0]])
            child = multiprocessing.get_context("fork").Process(target=len, args=(grid,))
            child.start()
            child.join()
        assert state()[:4] == before[:4]
        """)


# Each leaves the package with a reason to have a thread.
REASONS = {
    "a dropped array": "client.zeros(1)",
    "a dropped array whose daemon has ended": """
        with headfirst.serve() as other:
            kept, dropped = other.zeros(1), other.zeros(1)
        del dropped""",
    "a spawned child with a loan": "stay('spawn', client.zeros(1))",
    "a forked child with an arena's array": "stay('fork', client.arena().zeros(1))",
}
FORKS = """
import multiprocessing, os, signal, headfirst

def idle(array):
    signal.pause()

def stay(method, array):
    multiprocessing.get_context(method).Process(target=idle, args=(array,), daemon=True).start()

def count():
    counts.append(len(os.listdir("/proc/self/task")))

counts = []
if __name__ == "__main__":
    with headfirst.serve() as client:
        {reason}
        {fork}
    assert counts == [1], counts
"""


def counting_threads(source):
    """The hook that is registered first runs last before a fork."""
    return f"import os; os.register_at_fork(before=lambda: counts.clear() or count())\n{source}"


@pytest.mark.parametrize("reason", REASONS)
def test_a_child_is_forked_beside_no_thread(script, reason):
    source = FORKS.format(reason=REASONS[reason], fork="stay('fork', None)")
    assert script(counting_threads(source)).stderr == ""


def test_so_is_that_of_a_bare_fork(script):
    source = FORKS.format(reason="client.zeros(1)", fork="os.wait() if os.fork() else os._exit(0)")
    assert script(counting_threads(source)).stderr == ""


def test_the_threads_work_goes_on_after_a_fork(script):
    script("""
        import multiprocessing, os, signal, time, headfirst

        def eventually(condition):
            while not condition():
                time.sleep(0.005)

        signal.alarm(60)
        with headfirst.serve() as client, headfirst.connect() as watcher:
            arena = client.arena()
            child = multiprocessing.get_context("fork").Process(
                target=lambda array: signal.pause(), args=(arena.zeros(1),), daemon=True)
            child.start()
            os.wait() if os.fork() else os._exit(0)
            assert arena.used_bytes > 0
            child.kill()
            eventually(lambda: arena.used_bytes == 0)

            used = watcher.stats().used_blocks
            arrays = [client.zeros(1) for _ in range(200)]
            os.register_at_fork(before=arrays.clear)
            os.wait() if os.fork() else os._exit(0)
            eventually(lambda: watcher.stats().used_blocks <= used)
        """)


@pytest.mark.parametrize("method", ["fork", "forkserver", "spawn"])
def test_a_task_can_fork_beside_no_thread(script, method):
    done = script(counting_threads("""
import multiprocessing, os, sys, headfirst

def count():
    counts.append(len(os.listdir("/proc/self/task")))

def fork():
    os.wait() if os.fork() else os._exit(0)
    return counts

counts = []
if __name__ == "__main__":
    with headfirst.Executor(1, multiprocessing.get_context(sys.argv[1])) as pool:
        print(pool.submit(fork).result())
"""), method)
    assert (done.stdout, done.stderr) == ("[1]\n", "")
