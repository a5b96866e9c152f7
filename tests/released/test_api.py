"""Runs the two programs that use every released name."""

import sys
from pathlib import Path

import pytest
from harness import BIN, BUILD, run

PROGRAMS = {"c++": [BIN / "released_api"],
            "python": [sys.executable, Path(__file__).with_name("api.py")]}


@pytest.mark.parametrize("language", PROGRAMS)
def test_every_released_name_works(daemon, language):
    done = run(*PROGRAMS[language], env={**daemon.env, "PYTHONPATH": BUILD / "python"}, check=True)
    assert done.stdout == "every released name works\n"
