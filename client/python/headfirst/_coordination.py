"""Barriers, locks and queues that survive the death of a process. A Client opens them."""

import operator
import weakref
from typing import TYPE_CHECKING, Any

from . import _core
from ._items import decode, encode

if TYPE_CHECKING:
    from ._client import Client

# The barriers and locks of this process.
parties: "weakref.WeakSet[Barrier | Lock]" = weakref.WeakSet()


def leave() -> None:
    """Closes every barrier and lock, so that the end of this process is no death to them."""
    for member in parties.copy():
        member.close()
    _core.flush_closes()


def _count(what: str, value: int) -> int:
    number = operator.index(value)
    if not 0 <= number < 1 << 32:
        raise ValueError(f"{what} cannot be {number}: give a count that is neither negative nor "
                         "beyond 32 bits")
    return number


class _Named:
    """What is needed to open the same thing in another process."""

    def _label(self, client: "Client", name: str, size: int = 0) -> None:
        if not isinstance(name, str):
            raise TypeError(f"a name is a str, not a {type(name).__name__}")
        self._client = client
        self._size = size
        self.name = name

    def __repr__(self) -> str:
        return f"<headfirst.{type(self).__name__} {self.name!r}>"


class Barrier(_Named, _core.Barrier):
    """`wait` returns when as many threads have called it as there are parties.

    When a process that has it open dies, every other party's present or next `wait` raises
    PeerDied, once. Then resize it, or start a replacement.
    """

    def __init__(self, client: "Client", name: str, count: int) -> None:
        self._label(client, name, _count("parties", count))
        _core.Barrier.__init__(self, client._open(), name, self._size)
        self._size = self.parties
        client._members.add(self)
        parties.add(self)

    def resize(self, parties: int) -> None:
        """Changes the number for all. If that many are waiting already, their round ends."""
        self._resize(_count("parties", parties))
        self._size = parties

    @classmethod
    def _receive(cls, client: "Client", name: str, size: int) -> "Barrier":
        """The process keeps it, or a pool's worker would leave the barrier after each task."""
        barrier = client._received_barriers.get(name)
        if barrier is None or barrier.closed:
            try:
                barrier = cls(client, name, 0)  # It may have been resized since it was sent.
            except KeyError:
                barrier = cls(client, name, size)
            client._received_barriers[name] = barrier
        barrier._join()  # It may have been kept by the process that forked this one.
        return barrier


class Lock(_Named, _core.Lock):
    """Held by one thread at a time, through `with` or `acquire` and `release`.

    If its holder dies, `acquire` raises PeerDied until someone takes it with `recover=True`.
    """

    def __init__(self, client: "Client", name: str) -> None:
        self._label(client, name)
        _core.Lock.__init__(self, client._open(), name)
        parties.add(self)

    @classmethod
    def _receive(cls, client: "Client", name: str, size: int) -> "Lock":
        return cls(client, name)


class Job:
    """An item that goes back to the front of its queue unless it is acknowledged.

    `with` gives the item, and acknowledges it if the block ends normally. `deliveries` is 1 the
    first time, and one more each time that the item has come back.
    """

    def __init__(self, job: _core.Job, item: Any, deliveries: int) -> None:
        self._job = job
        self._ended = False
        self.item = item
        self.deliveries = deliveries

    def ack(self) -> None:
        self._end(requeue=False)

    def requeue(self) -> None:
        self._end(requeue=True)

    def __enter__(self) -> Any:
        return self.item

    def __exit__(self, kind: type[BaseException] | None, *exception: object) -> None:
        if not self._ended:
            self._end(requeue=kind is not None)

    def _end(self, requeue: bool) -> None:
        self._ended = True
        self._job.end(requeue)


class Queue(_Named, _core.Queue):
    """Items of plain data, in order. What was put stays, whoever dies.

    A `timeout` is in seconds, or None for no limit, and ends in TimeoutError.
    """

    def __init__(self, client: "Client", name: str, maxsize: int) -> None:
        self._label(client, name, _count("maxsize", maxsize))
        _core.Queue.__init__(self, client._open(), name, self._size)
        client._members.add(self)

    def put(self, item: Any, timeout: float | None = None) -> None:
        """Waits while the queue is full. A shared array goes by reference, the rest as a copy."""
        metadata, pins = encode(item, self._client)
        self._put(metadata, pins, timeout)

    def get(self, timeout: float | None = None) -> Any:
        """Takes the oldest item for good. What is not encoded as an item comes as a Message."""
        metadata, blocks = self._get(timeout)
        return decode(metadata, blocks)

    def job(self, timeout: float | None = None) -> Job:
        """Takes the oldest item, which comes back if this process fails to finish it."""
        job, metadata, blocks, deliveries = self._get_job(timeout)
        return Job(job, decode(metadata, blocks), deliveries)

    @classmethod
    def _receive(cls, client: "Client", name: str, size: int) -> "Queue":
        return cls(client, name, size)
