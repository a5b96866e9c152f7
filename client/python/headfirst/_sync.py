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
    """Lets nobody pass until all parties have arrived, and tells them if one has died.

    Get one from `Client.barrier`. A *round* is completed when as many threads wait as it has
    parties. An owner counts as a party from when it opens the barrier until a round is completed
    without it. So a process that opens it only to watch stops counting after one round. A wait,
    even one that times out, keeps an owner counted through the next round.

    - If a party dies, each other party's present or next `wait` fails once, unless a round has been
      completed since. Start a replacement, or `resize` the barrier.
    - If a party closes it or exits, the same happens, but only if a round then has too few. Its
      replacement must open the barrier before another party waits again. Starting a ``Process``
      with the barrier has the others wait for that.
    - The creator may close it unseen if it has never waited. Its death is reported unless as many
      others have it open as it has parties.
    - When the last party goes, the barrier starts over for a new group, provided that a round was
      completed or as many have gone as a round needs. An `abort` lasts all the same.
    - A ``Process`` opens the barriers that can be reached from it as it starts, and keeps them, so
      a pool's worker stays a party between tasks. A child that ends with status 0 has left, and any
      other end is a death. One that ends before it opens the barrier is seen only by its parent.
    - Closing waits up to a second for the daemon, so that an exit just afterwards is no death.

    Example:
        >>> client.barrier("step", 1).wait()
        0
    """

    def __init__(self, client: Opener, name: str, count: int) -> None:
        self._label(client, name, checked_count("parties", count))
        _core.Barrier.__init__(self, client._open(), name, self._size)
        self._size = self.parties
        client._members.add(self)
        parties.add(self)

    def resize(self, parties: int) -> None:
        """Changes the number of ``parties`` for all. If that many wait already, their round ends.

        Raises:
            ValueError: It is 0, or more than the barrier has room for.
        """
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
    """Is held by one thread at a time, and tells the others if its holder has died.

    Get one from `Client.lock`, and use it in a ``with`` block. It is neither re-entrant nor fair.
    If its holder dies, closes it or ends that thread, `acquire` raises `PeerDied` until someone
    recovers it. Until then it stays, unless it is unpublished. A waiter's death harms no one.

    Example:
        >>> lock = client.lock("totals")
        >>> with lock:
        ...     lock.locked()
        True
    """

    def __init__(self, client: Opener, name: str) -> None:
        self._label(client, name)
        _core.Lock.__init__(self, client._open(), name)
        parties.add(self)

    @classmethod
    def _receive(cls, client: Opener, name: str, size: int) -> "Lock":
        return cls(client, name)
