"""Pipes between two processes. A Client opens them."""

import contextlib
import io
import os
import sys
import time
import weakref
from multiprocessing import context
from typing import Any, Iterable

from . import _core, _sync
from ._pickling import Lending, Pickler

# The ends that this process has unpickled, so that one which comes twice is one handle.
_received: "weakref.WeakValueDictionary[tuple[Any, ...], Pipe]" = weakref.WeakValueDictionary()
# The ends that were pickled for a child that is being spawned, by its Popen.
passed: "weakref.WeakKeyDictionary[Any, weakref.WeakSet[Pipe]]" = weakref.WeakKeyDictionary()


class Pipe(_core.Pipe):
    """One end of a pipe, in the place of multiprocessing's ``Connection``. It is thread-safe.

    Get one from `Client.pipe_pair` or `Client.pipe`. It makes no call to the daemon.

    - A message may be larger than the ring, and arrives whole or not at all, and in order. A call
      that times out or is interrupted has had no effect.
    - A sender waits while the ring is full. Ends that would otherwise wait for each other for ever,
      even with a barrier or a lock in between, each keep what arrives in private memory.
    - An end belongs to the first handle that uses or polls it, and another gets a RuntimeError.
      Until then, the death of any process that got it counts. The parent may close its copy once
      the child has started.
    - A spawned child that fails before it uses its end may count as having closed it.
    - It has no descriptor for ``select`` or asyncio. Other languages exchange only bytes.

    Example:
        >>> ours, theirs = client.pipe_pair()
        >>> ours.send({"step": 1})
        >>> theirs.recv()
        {'step': 1}
    """

    readable = writable = True

    def __init__(self, end: _core.NewEnd, pickle: bool) -> None:
        super().__init__(end)
        self._pickle = pickle
        self._trusted = pickle or not _others_can_write(self._region[0])
        _sync.parties.add(self)

    def send(self, obj: Any, timeout: float | None = None) -> None:
        """Sends a value, for `recv`. A shared array goes by reference.

        Args:
            obj: Whatever pickles. Plain data is not sent as a pickle.
            timeout: Seconds, or None for no limit.

        Raises:
            TimeoutError: The ring stayed full.
            BrokenPipeError: The other end has gone. After a death it is also a `PeerDied`.
            PermissionError: Other users can write the region, and the pipe lacks ``pickle=True``.
        """
        if not self._trusted:
            raise _untrusted()
        if not self._send_plain(obj, timeout):
            self._send_pickled(obj, timeout)

    # The next three take the message in their last step, as a queue's `get` does.

    def recv(self, timeout: float | None = None) -> Any:
        """Gives the next value that `send` has sent.

        Args:
            timeout: Seconds, or None for no limit.

        Raises:
            TimeoutError: None came.
            EOFError: The other end has gone, and all that it sent has been received. After a death
                it is also a `PeerDied`.
            PermissionError: As for `send`.
        """
        if not self._trusted:
            raise _untrusted()
        return self._next_value(timeout).as_value

    def recv_bytes(self, maxlength: int | None = None, *, timeout: float | None = None) -> bytes:
        """Gives the next message as bytes. ``timeout`` and the errors are as for `recv`.

        Raises:
            OSError: It is longer than ``maxlength``, and stays in the pipe.
        """
        if maxlength is not None and maxlength < 0:
            raise ValueError("negative maxlength")
        return self._next_bytes(timeout, sys.maxsize if maxlength is None else maxlength).as_bytes

    def recv_bytes_into(self, buf: Any, offset: int = 0, *, timeout: float | None = None) -> int:
        """Puts the next message into ``buf`` from byte ``offset`` on, and gives its length.

        ``timeout`` and the errors are as for `recv`.

        Raises:
            multiprocessing.BufferTooShort: It does not fit. The error has the message.
        """
        return self._next_into(timeout, _part(buf, offset, None) if offset else buf).as_length

    def send_bytes(self, buf: Any, offset: int = 0, size: int | None = None, *,
                   timeout: float | None = None) -> None:
        """Sends ``size`` bytes of ``buf`` from ``offset`` on, by default all, as one message.

        ``timeout`` and the errors are as for `send`.
        """
        whole = (offset == 0 and size is None) or self.closed  # Being closed is the first error.
        self._send_bytes(buf if whole else _part(buf, offset, size), timeout, None)

    def poll(self, timeout: float | None = 0) -> bool:
        """Tells whether a message comes or the other end goes within ``timeout`` seconds."""
        return bool(_core.wait_for_any([self], timeout))

    def __enter__(self) -> "Pipe":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __copy__(self) -> "Pipe":
        return self

    def __deepcopy__(self, memo: object) -> "Pipe":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        if (popen := context.get_spawning_popen()) is not None:
            passed.setdefault(popen, weakref.WeakSet()).add(self)
        return _receive, (*self._parts(), self._pickle)

    def _send_pickled(self, value: Any, timeout: float | None) -> None:
        with Lending() as carrier:
            pickler = Pickler(file := io.BytesIO())
            pickler.carrier = carrier
            pickler.dump(value)
        self._send_bytes(file.getbuffer(), timeout, carrier.loans)


def _others_can_write(directory: bytes) -> bool:
    with contextlib.suppress(FileNotFoundError):
        return os.stat(directory + b"/region").st_mode & 0o022 != 0
    return True


def _untrusted() -> PermissionError:
    return PermissionError("other users can write this region, and unpickling would run their "
                           "code: use send_bytes and recv_bytes, or open the pipe with pickle=True")


def _part(buffer: Any, offset: int, size: int | None) -> memoryview:
    whole = memoryview(buffer).cast("B")
    end = len(whole) if size is None else offset + size
    if not 0 <= offset <= end <= len(whole):
        raise ValueError(f"bytes {offset} to {end} are not within the buffer's {len(whole)}")
    return whole[offset:end]


def _receive(block: _core.Block | None, index: int, pickle: bool) -> Pipe | None:
    if block is None:  # It could not be received, and a pool will say so.
        return None
    key = block._pin().region, block.id, index
    end = _received.get(key)
    if end is None or end.closed:
        end = _received[key] = Pipe(_core.received_end(block, index), pickle)
    end._join()
    return end


def wait(ends: Iterable[Pipe], timeout: float | None = None) -> list[Pipe]:
    """Gives the ends that have a message or whose peer has gone, as soon as there is one.

    Before Linux 5.16, or for more than 128 ends, it looks every 2 ms.

    Args:
        ends: Ends of headfirst's pipes. They need no process's sentinel beside them.
        timeout: Seconds after which it gives an empty list, or None for no limit.

    Raises:
        TypeError: One is not a `Pipe`.
        ValueError: There is neither an end nor a timeout.
    """
    chosen = list(ends)
    for end in chosen:
        if not isinstance(end, Pipe):
            raise TypeError(f"wait() takes the ends of headfirst's pipes, not {end!r}: an end is "
                            "ready when its peer dies, so it needs no sentinel")
    if chosen:
        return [chosen[index] for index in _core.wait_for_any(chosen, timeout)]
    if timeout is None:
        raise ValueError("wait() would never return: give it an end or a timeout")
    time.sleep(max(timeout, 0))
    return []
