"""Ends what a worker has started, after the worker itself has gone.

A process group would take workers away from the terminal, and the tree of parents is lost with the
worker. So a worker is marked with a random number as its limit on file locks. Linux ignores that
limit, and passes it on through every fork and exec.
"""

import contextlib
import os
import resource
import secrets
import signal
import time

_RLIMIT_LOCKS = 10
_BITS = 31
_SECONDS_OF_GRACE = 1


def new_mark() -> int:
    return secrets.randbits(_BITS - 1) | 1 << (_BITS - 1)


def take_mark(mark: int) -> None:
    """The worker of a task's own executor keeps the outer mark too, in the higher bits."""
    soft, hard = resource.getrlimit(_RLIMIT_LOCKS)
    outer = 0 if soft < 0 else soft >> _BITS or soft
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(_RLIMIT_LOCKS, (outer << _BITS | mark, hard))


def _living_with(mark: int) -> list[int]:
    found = []
    for pid in map(int, filter(str.isdigit, os.listdir("/proc"))):
        with contextlib.suppress(OSError):
            if mark in divmod(resource.prlimit(pid, _RLIMIT_LOCKS)[0], 1 << _BITS):
                with open(f"/proc/{pid}/stat", "rb") as status:
                    if status.read().rpartition(b") ")[2][:1] not in b"ZX":
                        found.append(pid)
    return found


def end(*marks: int) -> None:
    """They get SIGTERM and then SIGKILL. This gives up on one that the kernel is slow to end."""
    begun, asked = time.monotonic(), set()
    while living := [pid for mark in marks for pid in _living_with(mark)]:
        if (waited := time.monotonic() - begun) > 5 * _SECONDS_OF_GRACE:
            return
        for pid in living:
            with contextlib.suppress(OSError):
                if waited > _SECONDS_OF_GRACE:
                    os.kill(pid, signal.SIGKILL)
                elif pid not in asked:
                    os.kill(pid, signal.SIGTERM)
        asked.update(living)
        time.sleep(0.005)
