"""Runs the programs that use every released name: api.* of b109b7f, and api2.* of f663c2c."""

import sys
from pathlib import Path

import pytest
from harness import BIN, BUILD, run

HERE = Path(__file__).parent
PROGRAMS = {"api.cc": [BIN / "released_api"],
            "api.py": [sys.executable, HERE / "api.py"],
            "api2.cc": [BIN / "released_api2"],
            "api2.py": [sys.executable, HERE / "api2.py"],
            "api2.c": [BIN / "released_api2_c"],
            "api2.f90": [BIN / "released_api2_fortran"]}


@pytest.mark.parametrize("source", [
    pytest.param(source, marks=[pytest.mark.since_f663c2c] * source.startswith("api2"))
    for source in PROGRAMS])
def test_every_released_name_works(daemon, source):
    if source.endswith(".f90") and not PROGRAMS[source][0].exists():
        pytest.skip("gfortran was not there at the build")
    done = run(*PROGRAMS[source], env={**daemon.env, "PYTHONPATH": BUILD / "python"}, check=True)
    assert done.stdout == "every released name works\n"
