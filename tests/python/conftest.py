import gc
import multiprocessing
import os
import sys
import textwrap

import headfirst
import pytest
from harness import BUILD, run


@pytest.fixture
def client():
    gc.collect()  # Earlier tests' arrays keep their regions, and Docker's /dev/shm has room for 3.
    with headfirst.serve(loan_seconds=2) as served:
        yield served


@pytest.fixture(params=["fork", "spawn", "forkserver"])
def context(request):
    return multiprocessing.get_context(request.param)


@pytest.fixture
def script(tmp_path):
    """Runs source as the main file of a new Python, in which a warning is shown every time."""
    def run_script(source, *arguments, check=True):
        path = tmp_path / "program.py"
        path.write_text(textwrap.dedent(source))
        return run(sys.executable, "-W", "always", path, *arguments, check=check, timeout=120,
                   env={**os.environ, "PYTHONPATH": str(BUILD / "python"),
                        "OPENBLAS_NUM_THREADS": "1"})

    return run_script
