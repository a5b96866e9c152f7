"""The package beside libraries that change multiprocessing or select, and CPython's tests."""

import os
import subprocess
import sys
from pathlib import Path

import headfirst
import pytest

PACKAGES = str(Path(headfirst.__file__).parents[1])

PROGRAM = """
import io, multiprocessing, pickle, select, sys, warnings
from multiprocessing import connection, reduction
from multiprocessing.reduction import ForkingPickler
{patch}
import headfirst
with headfirst.serve() as client, warnings.catch_warnings(record=True) as warned:
    warnings.simplefilter("always")
    array, (reader, writer) = client.zeros(1), multiprocessing.Pipe(False)
    writer.send(array)
    reader.recv()[0] = 1
    writer.send(client.zeros(1))
    reader.close()
    client.cancel_loans()
    assert client.stats().used_blocks == 1 and "torch" not in sys.modules
    print(int(array[0]), any(w.category is headfirst.CopyWarning for w in warned))
"""
SHARED, COPIED_AND_TOLD = "1 False", "0 True"
PATCHES = {
    "function": ("ForkingPickler.dumps = lambda value: pickle.dumps(value)", COPIED_AND_TOLD),
    "builtin": ("ForkingPickler.dumps = pickle.dumps", COPIED_AND_TOLD),
    "static": ("ForkingPickler.dumps = staticmethod(pickle.dumps)", COPIED_AND_TOLD),
    "wrapper": ("plain = ForkingPickler.dumps\n"
                "ForkingPickler.dumps = lambda value: bytes(plain(value))", SHARED),
    "subclass": ("class Theirs(ForkingPickler):\n"
                 "    def reducer_override(self, value): return NotImplemented\n"
                 "    @classmethod\n"
                 "    def dumps(cls, value): return super().dumps(value)\n"
                 "reduction.ForkingPickler = connection._ForkingPickler = Theirs", SHARED),
    "delegate": ("class Theirs(ForkingPickler):\n"
                 "    dumps = staticmethod(lambda value: ForkingPickler.dumps(value))\n"
                 "from multiprocessing import queues\n"
                 "reduction.ForkingPickler = connection._ForkingPickler = Theirs\n"
                 "queues._ForkingPickler = Theirs", SHARED),
    "later reducer": ("import headfirst\n"
                      "ForkingPickler.reducer_override = lambda *_: NotImplemented",
                      COPIED_AND_TOLD),
    "other class": ("reduction.ForkingPickler = type('Theirs', (pickle.Pickler,), {})", SHARED),
    "compiled class": ("reduction.ForkingPickler = pickle.Pickler", SHARED),
    "no poll": ("del select.poll", SHARED),
    "gevent": ("import gevent.monkey; gevent.monkey.patch_all()", SHARED),
}


def run(program, *arguments, timeout=60, cwd=None):
    done = subprocess.run([sys.executable, "-c", program, *arguments], capture_output=True,
                          text=True, timeout=timeout, cwd=cwd,
                          env={**os.environ, "PYTHONPATH": PACKAGES})
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout.strip()


@pytest.mark.parametrize("kind", PATCHES)
def test_an_array_is_shared_or_its_copy_is_told(kind):
    if kind == "gevent":
        pytest.importorskip("gevent")
    patch, outcome = PATCHES[kind]
    assert run(PROGRAM.format(patch=patch)) == outcome


LATE_IMPORT = """
import multiprocessing, sys, threading

def work(ending):
    import headfirst
    global step
    step = headfirst.connect().barrier("step", 2)
    if ending == "thread":
        threading.Thread(target=lambda: (threading.main_thread().join(), step.wait(30))).start()
        return
    step.wait(30)
    if ending != "return":
        sys.exit(int(ending))

multiprocessing.get_context("fork").Process(target=work, args=sys.argv[1:]).start()
"""


@pytest.mark.parametrize("ending, told",
                         [("return", "left"), ("0", "left"), ("thread", "left"), ("1", "died")])
def test_a_child_that_imports_the_package_itself_leaves_unless_it_fails(client, ending, told):
    step = client.barrier("step", 2)
    with subprocess.Popen([sys.executable, "-c", LATE_IMPORT, ending],
                          env={**os.environ, "PYTHONPATH": PACKAGES}):
        step.wait(30)
    with pytest.raises(headfirst.PeerDied, match=told):
        step.wait(30)


CPYTHON = """
import sys, unittest, headfirst
with headfirst.serve() as client:
    array = client.zeros(4)
    result = unittest.main(None, argv=sys.argv, exit=False).result
    sys.exit(not result.wasSuccessful() or result.testsRun < 300)
"""


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_cpythons_own_tests_pass(method, tmp_path):
    suite = pytest.importorskip(f"test.test_multiprocessing_{method}")
    run(CPYTHON, suite.__name__, timeout=1800, cwd=tmp_path)
