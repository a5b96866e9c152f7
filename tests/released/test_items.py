"""Today's package reads the items that each release left in its queues. items.py lists them."""

import gzip
import json
import sys
from pathlib import Path

import pytest
from harness import BUILD, ROOT, run

PROGRAM = Path(__file__).with_name("items.py")


@pytest.fixture
def read(start, shm):
    """Starts a daemon on a fixture, and gets its items after running `prelude`."""
    def read_items(fixture, prelude=""):
        (shm / "dir").mkdir(0o700)
        for name in ("ledger", "region"):
            packed = ROOT / "tests/fixtures" / fixture / f"{name}.gz"
            (shm / "dir" / name).write_bytes(gzip.decompress(packed.read_bytes()))
        code = f"import headfirst, runpy\n{prelude}\nrunpy.run_path('{PROGRAM}', None, '__main__')"
        return run(sys.executable, "-c", code, "get",
                   env={**start().env, "PYTHONPATH": BUILD / "python"})
    return read_items


@pytest.mark.parametrize("fixture, counts", [
    ("format-3-older-items", {"plain": 28}),
    ("format-3-items", {"plain": 28, "pickled": 17, "handles": 17})])
def test_every_kind_of_item_is_read(read, fixture, counts):
    done = read(fixture)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == counts


@pytest.mark.parametrize("module, name", [
    ("_item_pickler", "_array"), ("_pickling", "_receive_member"), ("_pipe", "_receive")])
def test_the_loss_of_a_private_name_is_noticed(read, module, name):
    done = read("format-3-items", f"import headfirst.{module} as module; del module.{name}")
    assert done.returncode == 1 and "UnpicklingError" in done.stderr and name in done.stderr
