"""Barriers and locks that survive the death of a process. A Client opens them."""

import ctypes
import threading
import weakref
from multiprocessing import context
from typing import Any

from . import _core, _errors
from ._named import Named, Opener, checked_count

# The barriers, locks and pipes of this process.
parties: "weakref.WeakSet[Barrier | Lock | _core.Pipe]" = weakref.WeakSet()


def leave() -> None:
    """Closes each of `parties`, so that the end of this process is no death to them."""
    for member in parties.copy():
        member.close()
    _core.flush_closes()


def stay_until_death() -> None:
    """Keeps each of `parties` from its destructor, so that the end of this process is a death."""
    for member in parties.copy():
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(member))


class PeerDied(_errors.PeerDied, threading.BrokenBarrierError):
    """The PeerDied that a barrier raises."""


def broken_barrier(text: str, owner: _core.Owner | None) -> threading.BrokenBarrierError:
    return threading.BrokenBarrierError(text) if owner is None else PeerDied(text, owner)


class Barrier(Named, _core.Barrier):
    """`wait` returns when as many threads have called it as there are parties.

    When a party dies, every other party's present or next `wait` raises PeerDied, once. Then
    resize it, or start a replacement. A timeout raises TimeoutError, and breaks nothing.
    """

    def __init__(self, client: Opener, name: str, count: int) -> None:
        self._label(client, name, checked_count("parties", count))
        _core.Barrier.__init__(self, client._open(), name, self._size)
        self._size = self.parties
        client._members.add(self)
        parties.add(self)

    def resize(self, parties: int) -> None:
        """Changes the number for all. If that many are waiting already, their round ends."""
        self._resize(checked_count("parties", parties))
        self._size = parties

    def __reduce__(self) -> tuple[Any, ...]:
        reduced = super().__reduce__()
        if context.get_spawning_popen() is not None:
            self._expect_replacement()
        return reduced

    @classmethod
    def _receive(cls, client: Opener, name: str, size: int) -> "Barrier":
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


class Lock(Named, _core.Lock):
    """Held by one thread at a time, through `with` or `acquire` and `release`.

    If its holder dies or its thread ends, `acquire` raises PeerDied until someone takes it with
    `recover=True`.
    """

    def __init__(self, client: Opener, name: str) -> None:
        self._label(client, name)
        _core.Lock.__init__(self, client._open(), name)
        parties.add(self)

    @classmethod
    def _receive(cls, client: Opener, name: str, size: int) -> "Lock":
        return cls(client, name)
