"""The check that includes and imports go only downward."""

import shutil
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]


@pytest.mark.parametrize("path, include, complaint", [
    ("server/store/store.h", "server/system/log.h", None),
    ("server/store/store.h", "server/rules/describe.h", "is not in a layer below"),
    ("server/daemon.cc", "client/process/fork.h", "is not in a layer below"),
    ("client/session/session.h", "headfirst/block.h", "is not in a layer below"),
    ("core/heap/heap.cc", "server/options.h", "is not in a layer below"),
    ("server/loose.cc", "server/options.h", "is in no layer"),
    ("client/python/headfirst/_pipe.py", "_pickling", None),
    ("client/python/headfirst/_pipe.py", "_multiprocessing.loans", "is not in a layer below"),
    ("client/python/binding/room.h", "server/options.h", "is not in a layer below"),
])
def test_only_downward_includes_pass(tmp_path, path, include, complaint):
    for folder in ("server", "client", "core", "docs", "scripts"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    with open(tmp_path / path, "a") as source:
        source.write(f"from .{include} import it\n" if path.endswith(".py") else
                     f'#include "{include}"\n')
    done = subprocess.run([tmp_path / "scripts/check-layers"], capture_output=True, text=True)
    assert done.returncode == (1 if complaint else 0), done.stderr
    assert not complaint or (done.stderr.startswith(path) and complaint in done.stderr)
