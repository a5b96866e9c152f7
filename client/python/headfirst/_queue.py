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


class _NotGiven:
    def __repr__(self) -> str:
        return "NOT_GIVEN"


_ABSENT: Any = _NotGiven()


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
    """Items in order, for any number of senders and receivers. What was put stays, whoever dies.

    Get one from `Client.queue`. An item is plain data: arrays, blocks, bytes, numbers, strings,
    booleans and None, and tuples, lists and dicts of them. It comes back with the same types. Up to
    64 shared blocks go by reference, and the rest is copied. A copy of over 8,192 bytes travels in
    one of those 64.

    - Until the program has an item, it returns to the front, whether the receiver times out, is
      interrupted or is killed. One that was sent to a stopped receiver stays with that.
    - Python 3.10 can run a signal's handler between the return of `get` and the assignment, so use
      `job` there if that matters. An interrupted `put` may have taken effect.
    - A timeout bounds the whole call, plus at most a second for the daemon's answer.
    - Until an item is finished, its blocks count against its sender's quota. A block for a copy
      must leave an eighth of the queue's backlog free, so that workers can put their results.

    Example:
        >>> jobs = client.queue("jobs")
        >>> jobs.put({"rate": 3.5})
        >>> with jobs.job() as item:  # It goes back if this raises, or if the process dies.
        ...     print(item["rate"])
        3.5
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
        """put(item, block=True, timeout=None)

        Adds an item. It waits while the queue is full and, with a timeout, for room in the region.

        Args:
            item: Plain data or a `Message`, or with ``pickle=True`` whatever pickles.
            block: False means a timeout of 0. A number in its place is the timeout.
            timeout: Seconds, or None for no limit.

        Raises:
            queue.Full: The time is up, and nothing was put. It is also a TimeoutError.
            MemoryError: The region has no room for a copy.
            TypeError: The item is not plain data.
            ConnectionError: The daemon stopped in the middle, so the outcome is unknown.
        """
        limit, region = _limit(block_or_timeout, timeout, block), self._client._region
        if type(item) is Message:
            self._put_raw(_items.pins_of(item, region), item.metadata, limit)
        else:
            parts, pins = _items.encode(item, region, self._pickle)
            self._put(pins, parts, limit)

    def put_nowait(self, item: Any) -> None:
        """Does ``put(item, block=False)``."""
        self.put(item, 0)

    # The next three take the message in their last step, and keep it in no variable. So a signal
    # handler's exception drops it, which puts it back, though the traceback keeps this frame.

    def get(self, block_or_timeout: float | None = _ABSENT, timeout: float | None = _ABSENT, *,
            block: bool = _ABSENT) -> Any:
        """get(block=True, timeout=None)

        Takes the oldest item for good. What is not encoded as an item comes as a `Message`.

        Args:
            block: False means a timeout of 0. A number in its place is the timeout, as in get(1).
            timeout: Seconds, or None for no limit.

        Raises:
            queue.Empty: The time is up. It is also a TimeoutError.
            pickle.UnpicklingError: The item cannot be unpickled here, and has moved to `failed`.
                If it cannot move, it comes as a `Message`. One whose unpickling kills the process
                was never taken, so ``max_deliveries`` does not count it.
        """
        return self._next(_limit(block_or_timeout, timeout, block), False)._taken_as_item

    def get_nowait(self) -> Any:
        """Does ``get(block=False)``."""
        return self._next(0, False)._taken_as_item

    def job(self, timeout: float | None = None) -> Job:
        """Takes the oldest item as a `Job`, which goes back unless this process finishes it.

        It takes the place of ``task_done``. ``timeout`` and the errors are as for `get`.
        """
        return self._next(timeout, True)._taken_as_job

    def join(self, timeout: float | None = None) -> None:
        """Returns when no item waits and no job is open.

        Raises:
            TimeoutError: That was not so within ``timeout`` seconds.
        """
        self._join(timeout)

    def qsize(self) -> int:
        """Tells how many items wait. Open jobs are not among them."""
        return self._counts()[0]

    def empty(self) -> bool:
        """Tells whether no item waits."""
        return self.qsize() == 0

    def full(self) -> bool:
        """Tells whether ``maxsize`` items wait."""
        waiting, maxsize = self._counts()
        return 0 < maxsize <= waiting

    @property
    def failed(self) -> "Queue":
        """A new handle on the queue ``NAME.failed``, which has the items that were given up on."""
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
