"""Queues that survive the death of a process. A Client opens them."""

import operator
import types
from typing import Any

from . import _core, _items
from ._core import Job
from ._errors import attempt, not_unpickled
from ._items import Message
from ._named import Named, Opener, checked_count

_FAILED = ".failed"
_ABSENT: Any = object()


def _limit(first: Any, timeout: Any, block: Any) -> Any:
    """The timeout of a call spelled (timeout) or, as in the standard library, (block, timeout).

    An argument by itself is the timeout. True means no limit there and False is 0, so both agree.
    """
    if block is not _ABSENT:
        if first is not _ABSENT:
            raise TypeError("block is given twice: pass (block, timeout), or name both")
    elif first is _ABSENT:
        block = True
    elif timeout is _ABSENT:
        return first
    else:
        block = first
    if not block:
        return 0
    return None if timeout is _ABSENT else timeout


class Queue(Named, _core.Queue):
    """Items, in order. What was put stays, whoever dies.

    A `timeout` is in seconds, or None for no limit. It ends in a TimeoutError, which for `get` and
    `job` is also a queue.Empty, and for `put` a queue.Full. The call has then had no effect.
    """

    def __class_getitem__(cls, item: Any) -> types.GenericAlias:
        """For annotations such as Queue[int]."""
        return types.GenericAlias(cls, item)

    def __init__(self, client: Opener, name: str, maxsize: int, max_deliveries: int = 0,
                 pickle: bool = False) -> None:
        self._label(client, name, checked_count("maxsize", max(operator.index(maxsize), 0)))
        max_deliveries = checked_count("max_deliveries", max_deliveries)
        self._pickle = bool(pickle)
        if max_deliveries or pickle:
            self._options = max_deliveries, self._pickle
        _core.Queue.__init__(self, client._open(), name, self._size, max_deliveries)
        client._members.add(self)

    def put(self, item: Any, block_or_timeout: float | None = _ABSENT,
            timeout: float | None = _ABSENT, *, block: bool = _ABSENT) -> None:
        """put(item, timeout=None) or put(item, block=True, timeout=None).

        Waits while the queue is full and, with a timeout, for room in the region. A shared array
        goes by reference, the rest as a copy.
        """
        limit, region = _limit(block_or_timeout, timeout, block), self._client._region
        if type(item) is Message:
            self._put_raw(_items.pins_of(item, region), item.metadata, limit)
        else:
            parts, pins = _items.encode(item, region, self._pickle)
            self._put(pins, parts, limit)

    def put_nowait(self, item: Any) -> None:
        self.put(item, 0)

    # The next three take the message in their last step, and keep it in no variable. So a signal
    # handler's exception drops it, which puts it back, though the traceback keeps this frame.

    def get(self, block_or_timeout: float | None = _ABSENT, timeout: float | None = _ABSENT, *,
            block: bool = _ABSENT) -> Any:
        """get(timeout=None) or get(block=True, timeout=None).

        Takes the oldest item for good. What is not encoded as an item comes as a Message.
        """
        return self._next(_limit(block_or_timeout, timeout, block), False)._taken_as_item

    def get_nowait(self) -> Any:
        return self._next(0, False)._taken_as_item

    def job(self, timeout: float | None = None) -> Job:
        """Takes the oldest item, which comes back if this process fails to finish it."""
        return self._next(timeout, True)._taken_as_job

    def join(self, timeout: float | None = None) -> None:
        """Returns when no item waits and no job is open."""
        self._join(timeout)

    def qsize(self) -> int:
        """How many items wait. Open jobs are not among them."""
        return self._counts()[0]

    def empty(self) -> bool:
        return self.qsize() == 0

    def full(self) -> bool:
        waiting, maxsize = self._counts()
        return 0 < maxsize <= waiting

    @property
    def failed(self) -> "Queue":
        """A new handle on the queue of the items that were given up on."""
        return Queue(self._client, self.name + _FAILED, 0, pickle=self._pickle)

    def _next(self, timeout: float | None, as_job: bool) -> Job:
        """The oldest message, decoded but not taken."""
        job = self._receive_raw(timeout, as_job)
        try:
            job.item, error = _items.decode(job.item[0], job.item[1], self._pickle)
            if error is not None and self._has_copied_to_failed(job.item):
                job._taken_as_job
                if as_job:
                    job.ack()
                raise not_unpickled(error)
            return job
        except BaseException:
            del job  # That puts it back unless it was taken, and the traceback keeps this frame.
            raise

    def _has_copied_to_failed(self, message: Message) -> bool:
        return not self.name.endswith(_FAILED) and (
            attempt(lambda: self.failed.put(message, 0))[1] is None)

    @classmethod
    def _receive(cls, client: Opener, name: str, size: int, *options: Any) -> "Queue":
        return cls(client, name, size, *options)
