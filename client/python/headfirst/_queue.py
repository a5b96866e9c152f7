"""Queues that survive the death of a process. A Client opens them."""

from typing import TYPE_CHECKING, Any

from . import _core
from ._core import decode, encode
from ._named import Named, checked_count

if TYPE_CHECKING:
    from ._client import Client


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


class Queue(Named, _core.Queue):
    """Items of plain data, in order. What was put stays, whoever dies.

    A `timeout` is in seconds, or None for no limit, and ends in TimeoutError.
    """

    def __init__(self, client: "Client", name: str, maxsize: int) -> None:
        self._label(client, name, checked_count("maxsize", maxsize))
        _core.Queue.__init__(self, client._open(), name, self._size)
        client._members.add(self)

    def put(self, item: Any, timeout: float | None = None) -> None:
        """Waits while the queue is full. A shared array goes by reference, the rest as a copy."""
        metadata, pins, raw = encode(self._client._open(), item)
        large = not raw and len(metadata) > 8192
        if not raw and (needed := len(pins) + large) > 64:
            raise ValueError(f"the item needs {needed} blocks, and a message has at most 64: split "
                             "it, or use views of one array")
        if large:
            body: Any = self._client._reserve(len(metadata), 0)
            memoryview(body)[:] = metadata
            metadata, pins = b'{"item_in_last_block":true}', [*pins, body]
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
