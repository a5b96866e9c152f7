"""joblib's backend."""

import os
import subprocess
import sys
import time
from pathlib import Path

import headfirst
import numpy as np
import pytest
from harness import eventually

joblib = pytest.importorskip("joblib")
headfirst.register_joblib()
ENVIRONMENT = {"PYTHONPATH": str(Path(headfirst.__file__).parents[1])}


def needs_joblib(*version):
    return pytest.mark.skipif(tuple(map(int, joblib.__version__.split(".")[:2])) < version,
                              reason=f"it came with joblib {version}")


def run(function, values, backend=None, **options):
    with joblib.parallel_backend("headfirst", **backend or {}):
        return joblib.Parallel(2, timeout=60, **options)(map(joblib.delayed(function), values))


JOBLIB = """
import os, time, headfirst, joblib

def fill(row):
    if row[0] == 0:
        row[0] = -1
        os._exit(1)
    row[:] = int(os.environ["OPENBLAS_NUM_THREADS"])

headfirst.register_joblib()
with headfirst.serve() as client, joblib.parallel_backend("headfirst", retries=1,
                                                          inner_max_num_threads=3):
    grid = client.zeros((2, 2), int)
    joblib.Parallel(2, batch_size=1)(joblib.delayed(fill)(row) for row in grid)
    try:
        joblib.Parallel(2)(joblib.delayed(time.sleep)(seconds) for seconds in (-1, 1000))
    except ValueError:
        print(grid.sum())
"""
GRID_SEARCH = """
import os, tempfile, headfirst, joblib
from sklearn import datasets, model_selection, svm

def score(estimator, inputs, outputs):
    mark = f"{folder}/{estimator.C}"
    if os.getpid() != parent and not os.path.exists(mark):
        open(mark, "w").close()
        os.kill(os.getpid(), 9)
    return estimator.score(inputs, outputs)

def search(jobs):
    grid = model_selection.GridSearchCV(svm.SVC(), {"C": [0.1, 1, 10]}, scoring=score, n_jobs=jobs)
    return list(grid.fit(*datasets.load_iris(return_X_y=True)).cv_results_["mean_test_score"])

headfirst.register_joblib()
with tempfile.TemporaryDirectory() as folder, joblib.parallel_backend("headfirst", retries=3):
    parent = os.getpid()
    print(search(2) == search(1), len(os.listdir(folder)))
"""


@pytest.mark.parametrize("needs, program, printed", [
    ("joblib", JOBLIB, "12\n"),
    pytest.param("sklearn", GRID_SEARCH, "True 3\n", marks=pytest.mark.slow),
], ids=["rows", "search"])
def test_joblib_survives_deaths(needs, program, printed):
    pytest.importorskip(needs)
    done = subprocess.run([sys.executable, "-c", program], env=ENVIRONMENT, text=True,
                          capture_output=True, timeout=100)
    assert (done.stdout, done.stderr) == (printed, "")


def test_a_timeout_and_a_retry_are_each_calls_own(client):
    runs = client.zeros(60, int)

    def call(number):
        runs[number] += 1
        time.sleep(0.1)  # Together they take twice the timeout.
        if number % 20 == 19 and runs[number] == 1:
            os._exit(1)

    run(call, range(60), {"retries": 1, "task_timeout": 3}, batch_size=60)
    assert runs.tolist() == ([1] * 19 + [2]) * 3


def test_a_death_names_the_call_in_the_batch():
    def simulate(number):
        if number == 5:
            os._exit(1)

    with pytest.raises(headfirst.WorkerDied, match=r"The call: .*simulate\(5\)"):
        run(simulate, range(8), batch_size=8)


@pytest.mark.parametrize("view", [
    lambda it: it, lambda it: it.T, lambda it: it[::-1, 1], lambda it: np.asarray(it)[1:]])
def test_a_memmap_goes_by_its_file(tmp_path, view):
    def fill(array):
        array[...] = np.arange(array.size).reshape(array.shape)
        return array

    mapped, plain = np.memmap(tmp_path / "out", float, "w+", 24, (2, 3)), np.zeros((2, 3))
    returned, = run(fill, [view(mapped)])
    assert returned.tolist() == fill(view(plain)).tolist() and mapped.tolist() == plain.tolist()


def test_a_copy_on_write_memmap_arrives_with_its_changes(tmp_path):
    (tmp_path / "in").write_bytes(bytes(4))
    mapped = np.memmap(tmp_path / "in", "u1", "c")
    mapped[0] = 9
    assert run(np.max, [mapped]) == [9]


@needs_joblib(1, 4)
@pytest.mark.parametrize("kind", ["generator", "generator_unordered"])
def test_results_can_come_as_a_generator(kind):
    assert sorted(run(abs, range(-50, 0), return_as=kind)) == list(range(1, 51))


def test_an_initializer_runs_with_its_present_arguments():
    settings = {}
    for settings["UNITS"] in "metres", "feet":
        backend = {"initializer": lambda it: os.environ.update(it), "initargs": (settings,)}
        assert run(lambda name: os.environ[name], ["UNITS"], backend) == [settings["UNITS"]]


def test_workers_stay_for_the_next_call_but_not_for_ever():
    def launcher(backend):
        return run(lambda _: os.getppid(), [0], backend)[0]

    assert launcher({}) == launcher({})
    pid = launcher({"idle_worker_timeout": 0.05})
    eventually(lambda: not os.path.exists(f"/proc/{pid}"))


def test_the_process_that_forks_the_workers_is_replaced_too(tmp_path):
    def kill_it_once(path):
        if not path.exists():
            path.touch()
            os.kill(os.getppid(), 9)
            time.sleep(1000)
        return "done"

    assert run(kill_it_once, [tmp_path / "killed"], {"retries": 1}) == ["done"]


def test_an_option_that_would_not_work_is_refused():
    with pytest.raises(TypeError, match="maxtasksperchild"):
        run(abs, [1], {"maxtasksperchild": 1})
    with pytest.raises(ValueError, match="mmap_mode"):
        run(abs, [1], mmap_mode="r+")
