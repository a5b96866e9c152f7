"""The commands that a wheel installs. Each replaces this process with a program of the package.

This module is outside the package, so that a command starts without importing NumPy.
"""

import os
import signal
import sys
from typing import NoReturn


def _undo_pythons_start() -> None:
    """Python ignores two signals and may set a locale, and a job's ranks would inherit that."""
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
    with open("/proc/self/environ", "rb") as first_environment:
        given = dict(entry.partition(b"=")[::2] for entry in first_environment.read().split(b"\0"))
    if b"LC_CTYPE" in given:
        os.environb[b"LC_CTYPE"] = given[b"LC_CTYPE"]
    else:
        os.environ.pop("LC_CTYPE", None)


def _execute(name: str) -> NoReturn:
    program = os.path.join(os.path.dirname(__file__), "headfirst", name)
    _undo_pythons_start()
    try:
        os.execv(program, [name, *sys.argv[1:]])
    except OSError as error:
        sys.exit(f"{name}: cannot run {program!r}: {error.strerror}. Install the package again, "
                 "on a file system that lets programs run.")


def headfirst() -> NoReturn:
    _execute("headfirst")


def headfirstd() -> NoReturn:
    _execute("headfirstd")
