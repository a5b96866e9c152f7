"""Makes a multiprocessing.Pool report arrays that it cannot receive, and free unread ones."""

import contextlib
import multiprocessing.pool
import os
import struct
from multiprocessing.queues import SimpleQueue
from multiprocessing.reduction import ForkingPickler
from typing import Any, Callable

from .. import _pickling, _reimport
from . import loans


def _receive(read: Callable[[], Any]) -> tuple[Any, Exception | None]:
    """A message, and the error of the first array in it that could not be received."""
    failures: list[Exception] = []
    outer, _pickling.this_thread.failures = _pickling.this_thread.failures, failures
    try:
        return read(), failures.pop(0) if failures else None
    finally:
        _pickling.this_thread.failures = outer


def _fail(error: Exception) -> None:
    raise error


class _TaskQueue(SimpleQueue):  # type: ignore[type-arg]
    """An error from `get` would end the worker and lose the task, so it fails the task instead."""

    def get(self) -> Any:
        task, error = _receive(super().get)
        try:
            if task is not None:
                _reimport.check()
        except (RuntimeError, RuntimeWarning) as refusal:
            error = refusal
        return task if error is None else (*task[:2], _fail, (error,), {})


def _drop_unread_results(reader: Any) -> None:
    """Their senders have ended, so only receiving them frees them before their loans run out."""
    os.set_blocking(reader.fileno(), False)  # A worker may have been ended in mid-message.
    with contextlib.suppress(OSError, EOFError, struct.error):
        while True:
            message = reader.recv_bytes()
            if _pickling.__name__.encode() in message:
                with contextlib.suppress(Exception):
                    ForkingPickler.loads(message)


def install() -> None:
    pool_class = multiprocessing.pool.Pool
    plain_setup = getattr(pool_class, "_setup_queues")
    plain_terminate = getattr(pool_class, "_terminate_pool").__func__

    def setup_queues(pool: Any) -> None:
        plain_setup(pool)
        if type(pool._inqueue) is not SimpleQueue:
            return
        pool._inqueue.__class__ = _TaskQueue
        read = pool._quick_get

        def get_result() -> Any:
            result, error = _receive(read)
            return result if error is None else (*result[:2], (False, error))

        pool._quick_get = get_result

    def terminate_pool(cls: type, taskqueue: Any, inqueue: Any, outqueue: Any, *rest: Any) -> None:
        # It reads and drops some tasks, and must not stop at one that cannot be received.
        _receive(lambda: plain_terminate(cls, taskqueue, inqueue, outqueue, *rest))
        if isinstance(inqueue, _TaskQueue):
            loans.cancel_sent(getattr(inqueue, "_writer"))
            _drop_unread_results(outqueue._reader)

    setattr(pool_class, "_setup_queues", setup_queues)
    setattr(pool_class, "_terminate_pool", classmethod(terminate_pool))
