"""Starts workers and reaps them, and reports both.

A fork copies the locks that other threads hold, and the parent has at least the manager's thread.
So workers are forked by a process that has a single thread: a copy of the parent, made when the
first task is submitted, or a new interpreter. Under the other start methods a thread starts them.
"""

import contextlib
import copy
import dataclasses
import functools
import multiprocessing
import os
import signal
import tempfile
import threading
import time
from multiprocessing import connection
from typing import Any, Callable, Iterator

from . import descendants, openmp
from .messages import Encoder
from .worker import Identity, Setup, work

_SECONDS_BETWEEN_LOOKS = 0.5


@dataclasses.dataclass
class Started:
    pipe_name: str
    pid: int


@dataclasses.dataclass
class NotStarted:
    pipe_name: str
    error: Exception


@dataclasses.dataclass
class Exited:
    pipe_name: str
    status: int | None  # Or minus the signal.


# None is the last: the launcher has ended, and its workers with it.
Report = Started | NotStarted | Exited | None


@dataclasses.dataclass
class Interpreter:
    """In the place of a context: workers are forked from a process that imports no __main__."""

    make_process: Callable[..., Any]

    def get_start_method(self) -> None:
        return None


def default_context() -> Any:
    """The program's own, unless that is a fork server with no folder to put its socket in."""
    context = multiprocessing.get_context()
    if context.get_start_method() == "forkserver":
        try:
            tempfile.gettempdir()
        except FileNotFoundError:
            return multiprocessing.get_context("spawn")
    return context


@contextlib.contextmanager
def _ctrl_c_blocked() -> Iterator[None]:
    """A new process inherits that. Until it has a handler, Ctrl-C would give a traceback there."""
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


class _SpawnedSetup:
    """Unpickles as the Setup. multiprocessing's locks and queues pickle only during a start."""

    def __init__(self, setup: Setup, encoder: Encoder) -> None:
        self._setup, self._encoder = setup, encoder

    def __reduce__(self) -> tuple[Any, ...]:
        setup = copy.copy(self._setup)
        if setup.initialization[0] is not None:
            self._kept = self._encoder.encode(setup.initialization, None, time.monotonic_ns())
            setup.initialization = self._kept.data
        return copy.copy, (setup,)


class Launcher:
    """`report` is called in a thread of the launcher's. No method waits."""

    def __init__(self, context: Any, setup: Setup, encoder: Encoder,
                 report: Callable[[Report], None]) -> None:
        self._link, theirs = connection.Pipe()
        self._is_open = True
        self._host: Any
        if isinstance(context, Interpreter):
            self._kept = _SpawnedSetup(setup, encoder)
            self._start_process(context.make_process, theirs, self._kept, [])
        elif context.get_start_method() == "fork":
            self._start_process(context.Process, theirs, setup, openmp.end_threads())
        else:
            spawn = functools.partial(_spawn, context, setup, encoder)
            self._host = threading.Thread(target=_serve, args=(theirs, spawn, os.getppid),
                                          name="headfirst-launcher")
            self._host.start()
        try:
            threading.Thread(target=self._relay, args=(report,), name="headfirst-reports").start()
        except BaseException:
            self.close()
            raise

    def start(self, identity: Identity) -> None:
        with contextlib.suppress(OSError):  # Its end is about to be reported.
            self._link.send(identity)

    def close(self) -> None:
        """It ends when its workers have."""
        was_open, self._is_open = self._is_open, False
        if was_open:  # Later it may have gone, and the program may not ignore SIGPIPE.
            with contextlib.suppress(OSError):
                self._link.send(None)

    def _start_process(self, make: Any, theirs: Any, setup: object, runtimes: list[Any]) -> None:
        with theirs, _ctrl_c_blocked():
            self._host = make(target=_fork_workers,
                              args=(theirs, setup, runtimes, os.getpid()))
            self._host.start()

    def _relay(self, report: Callable[[Report], None]) -> None:
        with contextlib.suppress(EOFError, OSError):
            while (received := self._link.recv()) is not None:
                report(received)
        self._host.join()
        report(None)


def _spawn(context: Any, setup: Setup, encoder: Encoder, identity: Identity) -> Any:
    from multiprocessing import resource_tracker

    # A fork server would pass a blocked Ctrl-C on to all its children, and not only to ours.
    is_served = context.get_start_method() == "forkserver"
    resource_tracker.ensure_running()  # That unblocks it.
    spawned = _SpawnedSetup(setup, encoder)
    process = context.Process(target=work,
                              args=(spawned, identity, None if is_served else os.getpid()))
    blocking = contextlib.nullcontext() if is_served else _ctrl_c_blocked()
    try:
        with encoder.main.for_spawning(), blocking:
            process.start()
    except ChildProcessError:  # The fork server is that of the process which forked this one.
        if not is_served:
            raise
        return _spawn(multiprocessing.get_context("spawn"), setup, encoder, identity)
    process.kept = spawned
    return process


def _fork_workers(link: Any, setup: Setup, runtimes: list[Any], parent_pid: int) -> None:
    def close_and_work(*arguments: Any) -> None:
        link.close()
        work(*arguments)

    def fork(identity: Identity) -> Any:
        process = multiprocessing.get_context("fork").Process(
            target=close_and_work, args=(setup, identity, os.getpid()))
        process.start()
        return process

    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    openmp.use_one_thread(runtimes)
    # The parent's other children have its end of the link too, so that may never close.
    _serve(link, fork, lambda: os.getppid() == parent_pid)


def _serve(link: Any, start: Callable[[Identity], Any], has_parent: Callable[[], object]) -> None:
    running: dict[Identity, Any] = {}
    is_open, pause = True, 0.0
    with link, contextlib.suppress(EOFError, OSError):
        while (is_open or running) and has_parent():
            sentinels = [process.sentinel for process in running.values()]
            ready = connection.wait([link, *sentinels], _SECONDS_BETWEEN_LOOKS)
            if link in ready and (identity := link.recv()) is None:
                is_open = False
            elif link in ready:
                try:
                    running[identity] = start(identity)
                    report: Report = Started(identity.pipe_name, running[identity].pid)
                except Exception as error:
                    report = NotStarted(identity.pipe_name, _picklable(error))
                link.send(report)
            exited = [identity for identity, process in running.items()
                      if _has_exited(process, process.sentinel in ready)]
            for identity in exited:
                link.send(Exited(identity.pipe_name, running.pop(identity).exitcode))
            # A sentinel closes a moment before its process has ended, or a task has closed it.
            pause = 0 if exited or link in ready else min(2 * pause + 2e-5, 0.05)
            time.sleep(pause)
        link.send(None)
    for process in running.values():  # The parent has died.
        with contextlib.suppress(OSError):
            os.kill(process.pid, signal.SIGKILL)
    descendants.end(*(identity.mark for identity in running))


def _has_exited(process: Any, sentinel_is_ready: bool) -> bool:
    """The program may have reaped it, and then there is no status."""
    return process.exitcode is not None or (
        sentinel_is_ready and not os.path.exists(f"/proc/{process.pid}"))


def _picklable(error: Exception) -> Exception:
    return error if type(error).__module__ in ("builtins", "pickle", "_pickle") else RuntimeError(
        repr(error))
