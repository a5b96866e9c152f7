"""Errors and warnings in the terms of a Python user."""

import pickle
import queue
import re
from typing import Any

from ._core import Owner

# Quoted text is the user's own, such as a name, and is matched only to be passed over.
_REMEDY = re.compile(r'''"(?:[^"\\]|\\.)*"|(?<!\w)'[^']*'|'''
                     r"start headfirstd, or name its directory with --dir or HEADFIRST_DIR|"
                     r"start headfirstd there again|(?:the daemon's )?(?<![\w/.-])--([a-z][a-z-]*)"
                     r"(?:=\S*)?")
_OTHER_PROGRAMS_FLAGS = {"shm-size"}


class CopyWarning(RuntimeWarning):
    """A shared array had to be copied, so writes to the copy will not reach it."""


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
    """A party of a barrier, or the holder of a lock, has died or left. `owner` is who."""

    def __init__(self, message: str, owner: Owner) -> None:
        super().__init__(message)
        self.owner = owner

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (*self.args, self.owner)


def _translate(match: re.Match[str]) -> str:
    text, flag = match[0], match[1]
    if text.startswith("start headfirstd,"):
        return "start one with headfirst.serve(), or give connect() the directory of a running one"
    if text.startswith("start headfirstd"):
        return "start another with headfirst.serve(), and use its client"
    if flag is None or flag in _OTHER_PROGRAMS_FLAGS:
        return text
    option = flag.replace("-", "_")
    return f"headfirst.serve({option}=...)"


def for_python(message: bytes) -> str:
    """A message of the daemon or the C++ library, with remedies that a Python program can apply."""
    text = message.decode(errors="backslashreplace")
    return _REMEDY.sub(_translate, text.removesuffix("\nRun with --help for the usage."))
