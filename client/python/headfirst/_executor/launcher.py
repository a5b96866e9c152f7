"""Starts workers, and learns how they ended.

A fork copies the locks that other threads hold, and the parent has at least the manager's thread.
So under that start method the parent forks once, when the first task is submitted, and that copy,
which has a single thread, forks every worker.
"""

import contextlib
import multiprocessing
import os
import signal
import sys
import tempfile
from multiprocessing import connection
from typing import Any

from .messages import InMain
from .worker import Setup, ignore_interrupts, work

_SECONDS_BETWEEN_LOOKS = 1


class Launcher:
    """Starts them from this process. A worker is known by its pid."""

    def __init__(self, context: Any, setup: Setup) -> None:
        self._context, self._setup = context, setup
        self._processes: dict[int, Any] = {}
        self._script = getattr(sys.modules["__main__"], "__file__", None)

    def start(self, pipe_name: str) -> int:
        process = self._context.Process(target=work, args=(
            self._setup, self._context.get_start_method(), os.getpid(), pipe_name))
        # The interpreter forgets the script's path at its last line, and a spawned worker needs it.
        if self._script is not None:
            vars(sys.modules["__main__"]).setdefault("__file__", self._script)
        process.start()
        self._processes[process.pid] = process
        return int(process.pid)

    def has_ended(self, pid: int) -> bool:
        return not self._processes[pid].is_alive()

    def kill(self, pid: int) -> None:
        if not self.has_ended(pid):
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)  # Not every kind of Process has a kill() that works.

    def reap(self, pid: int) -> int | None:
        """Waits for its end, and gives its status, or minus its signal."""
        process = self._processes.pop(pid)
        process.join()
        status: int | None = process.exitcode
        return status

    def close(self) -> None:
        for pid in list(self._processes):
            self.kill(pid)
            self.reap(pid)


class ForkingLauncher(Launcher):
    """Has a Launcher in a copy of this process do the same."""

    def __init__(self, context: Any, setup: Setup) -> None:
        self._connection, theirs = connection.Pipe()
        # Until it has a handler, a Ctrl-C would give a traceback of its own.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
        try:
            self._copy = context.Process(target=_serve, args=(
                Launcher(context, setup), theirs, self._connection, os.getpid()))
            self._copy.start()
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
            theirs.close()

    def start(self, pipe_name: str) -> int:
        return int(self._call("start", pipe_name))

    def has_ended(self, pid: int) -> bool:
        return bool(self._call("has_ended", pid))

    def kill(self, pid: int) -> None:
        self._call("kill", pid)

    def reap(self, pid: int) -> int | None:
        status: int | None = self._call("reap", pid)
        return status

    def close(self) -> None:
        with self._connection, contextlib.suppress(OSError):
            self._connection.send(None)
        self._copy.join()

    def _call(self, method: str, argument: object) -> Any:
        try:
            self._connection.send((method, argument))
            answer = self._connection.recv()
        except (EOFError, OSError):
            raise RuntimeError(f"pid {self._copy.pid}, which starts workers, has died") from None
        if isinstance(answer, Exception):
            raise answer
        return answer


def _serve(launcher: Launcher, ours: connection.Connection, theirs: connection.Connection,
           parent: int) -> None:
    ignore_interrupts()
    theirs.close()
    # The parent's other children have its end of the connection too, so that may never close.
    while os.getppid() == parent:
        if not ours.poll(_SECONDS_BETWEEN_LOOKS):
            continue
        try:
            if (request := ours.recv()) is None:
                break
            try:
                answer = getattr(launcher, request[0])(request[1])
            except Exception as error:
                answer = error
            ours.send(answer)
        except (EOFError, OSError):
            break
    launcher.close()


def default_context() -> Any:
    """The program's own, unless that is a fork server with no folder to put its socket in."""
    context = multiprocessing.get_context()
    if context.get_start_method() == "forkserver":
        try:
            tempfile.gettempdir()
        except FileNotFoundError:
            return multiprocessing.get_context("spawn")
    return context


def choose(context: Any, setup: Setup) -> tuple[Launcher, InMain]:
    """A launcher, and which names of __main__ its workers will have."""
    method, main = context.get_start_method(), sys.modules["__main__"]
    if method == "fork":
        known = {name: value for name, value in vars(main).items() if callable(value)}
        return ForkingLauncher(context, setup), lambda name, value: known.get(name) is value
    imported = method in ("spawn", "forkserver") and hasattr(main, "__file__")
    return Launcher(context, setup), lambda name, value: imported
