"""What the codec of items, which is in C++, needs from Python."""

import inspect
import itertools
import json
import signal
import traceback
import warnings
from typing import Any, Callable, NamedTuple, Sequence

import numpy as np

from ._arrays import dtype_code
from ._core import Block, Pin
from ._errors import CopyWarning


class Message(NamedTuple):
    """A message as C++ and gRPC see it. `get` gives one for what is no item, and `put` takes it."""

    metadata: bytes
    blocks: Sequence[Block] = ()


def dtype_text(dtype: np.dtype[Any]) -> bytes:
    text = json.dumps(dtype_code(dtype), separators=(",", ":"), ensure_ascii=False)
    return text.encode(errors="surrogatepass")


def warn_of_copy(pin: Pin) -> None:
    whose = "an arena's" if pin.in_arena else "another daemon's"
    warnings.warn(f"this shared array is copied, since its block is {whose}: make it with the "
                  "queue's client, or put its copy()", CopyWarning, stacklevel=2)


def attempt(function: Callable[..., Any],
            arguments: tuple[Any, ...]) -> tuple[Any, BaseException | None]:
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
