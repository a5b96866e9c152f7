"""Errors and warnings in the terms of a Python user."""

import errno
import inspect
import itertools
import os
import pickle
import queue
import re
import signal
import traceback
from concurrent.futures.process import BrokenProcessPool
from typing import Any, Callable, Literal

from ._core import Owner

# Where a program gives its daemon an option, by what has started that daemon.
_OPTIONS = {
    "serve": "headfirst.serve() takes the daemon's options, such as max_size= for --max-size",
    "executor": "an Executor's own daemon takes no options, so give it another, as in "
                'Executor(client=headfirst.serve("auto", max_size="8G"))',
    "run": "headfirst run takes the daemon's options, before its --",
}
_starter = "run" if "HEADFIRST_RANKS" in os.environ else "serve"
_DAEMON_OPTION = re.compile(r"(?<!in Docker, )--\w")
_REMEDIES = {
    "start": ": start one with headfirst.serve(), or give connect() the directory of a running one",
    "restart": ": start another with headfirst.serve(), and use its client",
}


class CopyWarning(RuntimeWarning):
    """A shared array had to be copied, so writes to the copy will not reach it.

    That happens to an arena's array, to one whose daemon has ended, and under a library that has
    replaced multiprocessing's pickler before headfirst was imported.
    """


class Empty(TimeoutError, queue.Empty):
    """No item came in time."""


class Full(TimeoutError, queue.Full):
    """The queue had no vacancy in time."""


class NoRoom(Full, MemoryError):
    """The region had no room for an item in time."""


def not_unpickled(cause: BaseException) -> pickle.UnpicklingError:
    error = pickle.UnpicklingError(f"an item cannot be unpickled here ({type(cause).__name__}), "
                                   "and has moved to queue.failed: get it from there")
    error.__cause__ = cause
    return error


class PeerDied(RuntimeError):
    """A barrier's party, a lock's holder, a pipe's other end or another rank has gone.

    A barrier's is also a ``threading.BrokenBarrierError``, and a pipe's an EOFError or a
    BrokenPipeError.

    Args:
        message: What happened.
        owner: The `Owner` that has gone, which is also an attribute.
    """

    def __init__(self, message: str, owner: Owner) -> None:
        super().__init__(message)
        self.owner = owner

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (*self.args, self.owner)


class WorkerDied(PeerDied, BrokenProcessPool):
    """An executor's task has ended with its worker, as often as it was allowed to run.

    It is a `PeerDied` and a ``BrokenProcessPool``, although the executor goes on. Its ``message``
    shows the call, and the worker's stack unless that was killed from outside. ``owner`` is the
    worker.
    """


class DiedBeforeSending(PeerDied, EOFError):
    """The end of a pipe whose other owner has died."""


class DiedBeforeReceiving(PeerDied, BrokenPipeError):
    """The same for a sender."""


def end_of_pipe(message: str, dead: Owner | None, sending: bool) -> Exception:
    if dead is None:
        return BrokenPipeError(errno.EPIPE, message) if sending else EOFError(message)
    return (DiedBeforeReceiving if sending else DiedBeforeSending)(message, dead)


def note_starter(starter: Literal["serve", "executor"]) -> None:
    """Errors then advise on the options of the daemon that was started last."""
    global _starter
    _starter = starter


def with_remedy(cause: bytes, code: str) -> str:
    """`code` is that of a remedy or, for an error that has none, its status code."""
    text = cause.decode(errors="backslashreplace")
    if code in ("options", "RESOURCE_EXHAUSTED") and _DAEMON_OPTION.search(text):
        return f"{text} ({_OPTIONS[_starter]})"
    return text + _REMEDIES.get(code, "")


def attempt(function: Callable[..., Any], *arguments: Any) -> tuple[Any, BaseException | None]:
    """The function's result, or its own exception. That of a signal handler is raised instead."""
    try:
        return function(*arguments), None
    except (Exception, SystemExit) as error:  # Unpickling may import a script that exits.
        if _is_from_signal_handler(error):
            raise
        return None, error


def _is_from_signal_handler(error: BaseException) -> bool:
    """A handler is known by its code or, if that is wrapped or replaced, by its argument."""
    handlers = [getattr(signal.getsignal(n), "__code__", None) for n in signal.valid_signals()]
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    for interrupted, frame in itertools.pairwise(frames):
        names, rest, _, values = inspect.getargvalues(frame)
        arguments = [values.get(name) for name in names]
        if rest is not None and type(values.get(rest)) is tuple:
            arguments += values[rest]
        if frame.f_code in handlers or any(value is interrupted for value in arguments):
            return True
    return False
