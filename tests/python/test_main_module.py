"""A task runs the code that its caller means, wherever the main program came from."""

import os
import sys
import textwrap

import pytest
from harness import BUILD, run

ENVIRONMENT = {**os.environ, "PYTHONPATH": str(BUILD / "python")}


@pytest.fixture(scope="module")
def kernel():
    """Runs a cell in a real Jupyter kernel, and gives what it has printed."""
    pytest.importorskip("ipykernel")
    from jupyter_client.manager import KernelManager

    manager = KernelManager(transport="ipc", ip=f"/dev/shm/kernel-{os.getpid()}")
    manager.kernel_spec.argv[0] = sys.executable
    manager.start_kernel(env=ENVIRONMENT)
    client = manager.client()
    client.start_channels()
    client.wait_for_ready(120)

    def run_cell(source, on_output=lambda: None):
        printed = []

        def note(message):
            if message["content"].get("name") == "stdout":
                printed.append(message["content"]["text"])
                on_output()

        reply = client.execute_interactive(textwrap.dedent(source), timeout=120, output_hook=note)
        assert reply["content"]["status"] == "ok", "\n".join(reply["content"]["traceback"])
        return "".join(printed).strip()

    run_cell.interrupt = manager.interrupt_kernel
    yield run_cell
    client.stop_channels()
    manager.shutdown_kernel()


@pytest.fixture
def cell(kernel, context):
    kernel(f"""
        %reset -f
        import dataclasses, functools, multiprocessing, sqlite3, threading, time
        import headfirst, numpy as np
        context = multiprocessing.get_context({context.get_start_method()!r})
        def check(*arguments):
            there, here = pool.submit(score, *arguments).result(), score(*arguments)
            assert there == here, (there, here)
        """)
    yield kernel
    kernel("pool.shutdown()")


def test_a_task_sees_what_a_call_in_the_notebook_sees(cell):
    cell("""
        SCALE, settings, table, MISSING = 1, {"offset": 0}, np.zeros(1 << 18), object()
        @dataclasses.dataclass
        class Point:
            x: int
            unit = 1
            def size(self): return self.x * self.unit * SCALE
        @functools.cache
        def slow(x): return x
        def helper(x, default=MISSING): return x + (default is MISSING)
        origin = Point(1)
        def score(point):
            return (helper(point.size()), settings["offset"], table.sum(), slow(2), origin.size(),
                    Point(3), isinstance(origin, Point))
        pool = headfirst.Executor(2, context)
        check(Point(2))
        """)
    for change in ["SCALE = 10", "settings['offset'] = 5", "table[-1] = 3", "table = table + 1",
                   "def helper(x): return -x", "Point.unit = 7", "origin.x = 4",
                   "@functools.cache\ndef slow(x): return x * x",
                   "def score(point): return [SCALE for _ in range(2)]"]:
        cell(change)
        cell("for _ in range(3): check(Point(2))")
    assert cell("""
        futures = []
        for SCALE in range(30):
            futures.append(pool.submit(lambda: score(None)[0]))
        print([future.result() for future in futures] == list(range(30)))
        """) == "True"


def test_globals_that_share_an_object_still_do_and_a_tasks_changes_are_its_own(cell):
    cell("""
        weights, count, MISSING, words = np.ones(3), 0, object(), dict.fromkeys(range(1 << 19))
        model, optimizer = {"weights": weights}, [weights]
        def train(default):
            global count
            optimizer[0] *= 2
            count += 1
            return model["weights"].sum(), count, default is MISSING, len(words)
        pool = headfirst.Executor(1, context)
        assert set(pool.map(train, [MISSING] * 4)) == {(6, 1, True, 1 << 19)}
        words[-1] = None
        assert pool.submit(train, None).result() == (6, 1, False, len(words))
        del count
        assert type(pool.submit(train, None).exception()) is NameError
        """)


def test_methods_and_queries_get_their_globals_as_they_were_bound(cell):
    pytest.importorskip("pandas")
    cell("""
        import pandas
        frame = pandas.DataFrame({"a": range(9)})
        class Filter:
            def count(self): return len(frame.query("a < @limit"))
        pool, futures, limit = headfirst.Executor(1, context), [], 0
        for limit in range(9):
            futures.append(pool.submit(Filter().count))
        assert [future.result() for future in futures] == list(range(9))
        """)


def test_what_an_initializer_or_a_task_has_set_stays(cell):
    assert cell("""
        database, state, model, SCALE = None, {"number": 0}, None, 1
        class Settings:
            query = None
        def prepare(number):
            global database
            database, state["number"] = sqlite3.connect(":memory:"), number
            Settings.query = "select 5"
        def score():
            global model
            model = (model or 0) + 1
            return database.execute(Settings.query).fetchone()[0], state["number"], model, SCALE
        pool = headfirst.Executor(1, context, prepare, (6,))
        print(pool.submit(score).result())
        database, SCALE = sqlite3.connect(":memory:"), 2
        print(pool.submit(score).result())
        """) == "(5, 6, 1, 1)\n(5, 6, 2, 2)"


def test_a_global_that_cannot_be_sent_is_inherited_or_refused_but_never_stale(cell, context):
    outcomes = cell("""
        lock, counts = threading.Lock(), np.frombuffer(multiprocessing.RawArray("d", 1))
        def score():
            with lock:
                counts[0] += 1
        pool = headfirst.Executor(1, context)
        print(type(pool.submit(score).exception()).__name__, counts[0])
        lock = threading.Lock()
        print(pool.submit(score).exception())
        """).splitlines()
    forks = context.get_start_method() == "fork"
    assert outcomes[0] == ("NoneType 1.0" if forks else "PicklingError 0.0")
    assert "the global 'lock', which cannot be pickled" in outcomes[1]


def test_interrupting_the_kernel_ends_the_task_and_keeps_the_executor(cell):
    cell("""
        def work(flag):
            flag[0] = 1
            time.sleep(1000)
        pool = headfirst.Executor(1, context)
        future = pool.submit(work, flag := pool.client.zeros(1))
        while not flag[0]: time.sleep(0.01)
        """)
    cell("""
        try:
            print("waiting", flush=True)
            time.sleep(1000)
        except KeyboardInterrupt:
            pass
        """, cell.interrupt)
    assert cell("print(repr(future.exception()), pool.submit(abs, -1).result())") == (
        "KeyboardInterrupt() 1")


PROGRAM = """
import multiprocessing, sys, headfirst

def scale():
    return 1

def offset():
    return OFFSET

if __name__ == "__main__":
    class Point:
        pass

    def prepare(lock, number):
        global OFFSET
        with lock:
            OFFSET = number

    def scale():
        return 10

    def score(x):
        return Point(), scale() * x + offset()

    context = multiprocessing.get_context(sys.argv[1])
    with headfirst.Executor(1, context, prepare, (context.Lock(), 3)) as pool:
        point, number = pool.submit(score, 4).result()
        print(type(point) is Point, number)
"""


@pytest.mark.parametrize("how", [["tool/__main__.py"], ["-m", "tool"], ["-"], ["-c", PROGRAM]],
                         ids=["file", "package", "stdin", "command"])
def test_what_is_defined_under_the_guard_works(context, tmp_path, how):
    (tmp_path / "tool").mkdir()
    (tmp_path / "tool/__main__.py").write_text(PROGRAM)
    done = run(sys.executable, *how, context.get_start_method(), input=PROGRAM, cwd=tmp_path,
               env=ENVIRONMENT, timeout=120)
    assert (done.stdout, done.stderr) == ("True 43\n", "")


@pytest.mark.parametrize("method", ["spawn", "forkserver"])
def test_a_script_without_a_guard_is_told_so(script, method):
    done = script("""
        import multiprocessing, sys, headfirst
        headfirst.Executor(1, multiprocessing.get_context(sys.argv[1])).submit(int).result()
        """, method, check=False)
    assert "if __name__ == '__main__':" in done.stderr.splitlines()[-1]
