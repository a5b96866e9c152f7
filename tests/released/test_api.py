"""Runs the programs that use every released name.

Those called api are of b109b7f, api2 of f663c2c, and api3 of 0659cd3.
"""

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
            "api2.f90": [BIN / "released_api2_fortran"],
            "api3.cc": [BIN / "released_api3"],
            "api3.py": [sys.executable, HERE / "api3.py"],
            "api3.c": [BIN / "released_api3_c"],
            "api3.f90": [BIN / "released_api3_fortran"]}
MARKS = {"api": [], "api2": [pytest.mark.since_f663c2c], "api3": [pytest.mark.since_0659cd3]}


@pytest.mark.parametrize("source", [
    pytest.param(source, marks=MARKS[Path(source).stem]) for source in PROGRAMS])
def test_every_released_name_works(daemon, source):
    if source.endswith(".f90") and not PROGRAMS[source][0].exists():
        pytest.skip("gfortran was not there at the build")
    done = run(*PROGRAMS[source], env={**daemon.env, "PYTHONPATH": BUILD / "python"}, check=True)
    assert done.stdout == "every released name works\n"
