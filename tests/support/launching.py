"""Commands for `headfirst run`, and the processes of a job."""

import os
import sys
from pathlib import Path

import pytest
from harness import BIN, BUILD

RUN = [BIN / "headfirst", "run"]
PRELUDE = """
import os, signal, sys, time
import headfirst
rank, ranks, attempt = (int(os.environ[f"HEADFIRST_{x}"]) for x in ("RANK", "RANKS", "ATTEMPT"))
client = headfirst.connect()
"""


def python(code):
    """The command for a rank in Python, which has `client`, `rank`, `ranks` and `attempt`."""
    if not (BUILD / "python").exists():
        pytest.skip("this build has no Python package")
    return ["env", f"PYTHONPATH={BUILD}/python", sys.executable, "-uc", PRELUDE + code]


def processes_with(word):
    """Maps the PID of each live process whose arguments or environment have the word to both."""
    found = {}
    for path in Path("/proc").glob("[0-9]*"):
        try:
            text = (path / "cmdline").read_bytes() + (path / "environ").read_bytes()
        except OSError:
            continue
        if os.fsencode(word) in text:
            found[int(path.name)] = os.fsdecode(text).split("\0")
    return found


def ranks_of(directory, attempt):
    return sorted(pid for pid, words in processes_with(directory).items()
                  if f"HEADFIRST_ATTEMPT={attempt}" in words)


def daemons_of(directory):
    return [pid for pid, words in processes_with(directory).items()
            if words[0].endswith("headfirstd")]


def state(pid):
    return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0]


def is_gone(directory):
    return not Path(directory).exists() and not processes_with(directory)
