"""Commands for simulations, and what they leave on disk."""

import json
import os
import sys
import textwrap

import pytest
from harness import BIN, BUILD, ROOT, run
from launching import RUN

ENV = {**os.environ, "PYTHONPATH": str(BUILD / "python")}
HEAD = "import os, sys, time\nimport headfirst, numpy as np\n"
KILL_ONCE = """
def kill_once():
    if os.environ["HEADFIRST_ATTEMPT"] == "1":
        os.kill(os.getpid(), 9)
"""
needs_python = pytest.mark.skipif(not (BUILD / "python").exists(),
                                  reason="this build has no Python package")


def solver(language):
    """The command of one of tests/simulation/solver.*, which takes a number of steps."""
    program = BUILD / "python" if language == "python" else BIN / f"solver_{language}"
    if not program.exists():
        pytest.skip(f"this build lacks {language}")
    return [sys.executable, ROOT / "tests/simulation/solver.py"] if program.is_dir() else [program]


def simulate(folder, code, *options, arguments=(), **more):
    """Runs Python code, which has `kill_once`, as folder/program.py."""
    (folder / "program.py").write_text(HEAD + KILL_ONCE + textwrap.dedent(code))
    return run(*RUN, *options, "--", sys.executable, "program.py", *arguments, cwd=folder,
               **{"env": ENV, **more})


def progress(directory):
    """The SimulationInfo of the job in that directory, or {}."""
    listed = run(BIN / "headfirst", "names", "--json", "--dir", directory).stdout
    return json.loads(listed or "{}").get("simulation") or {}


def steps_in(folder):
    return sorted(int(path.name.removeprefix("step-")) for path in folder.glob("step-*"))


def contents(folder):
    return {path.relative_to(folder): path.read_bytes()
            for path in folder.rglob("*") if path.is_file()}
