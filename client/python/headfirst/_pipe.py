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
    """One end of a pipe, in the place of a multiprocessing Connection. Thread-safe.

    A `timeout` is in seconds, or None for no limit. A call that ends in TimeoutError or is
    interrupted has had no effect. When the other end has gone, receiving first gives what was sent
    and then raises EOFError, and sending raises BrokenPipeError. After a death, each is also a
    PeerDied.
    """

    readable = writable = True

    def __init__(self, end: _core.NewEnd, pickle: bool) -> None:
        super().__init__(end)
        self._pickle = pickle
        self._trusted = pickle or not _others_can_write(self._region[0])
        _sync.parties.add(self)

    def send(self, obj: Any, timeout: float | None = None) -> None:
        """Sends whatever pickles. A shared array goes by reference."""
        if not self._trusted:
            raise _untrusted()
        if not self._send_plain(obj, timeout):
            self._send_pickled(obj, timeout)

    # The next three take the message in their last step, as a queue's `get` does.

    def recv(self, timeout: float | None = None) -> Any:
        if not self._trusted:
            raise _untrusted()
        return self._next_value(timeout).as_value

    def recv_bytes(self, maxlength: int | None = None, *, timeout: float | None = None) -> bytes:
        if maxlength is not None and maxlength < 0:
            raise ValueError("negative maxlength")
        return self._next_bytes(timeout, sys.maxsize if maxlength is None else maxlength).as_bytes

    def recv_bytes_into(self, buf: Any, offset: int = 0, *, timeout: float | None = None) -> int:
        """Returns the message's length. One that is too long comes in a BufferTooShort."""
        return self._next_into(timeout, _part(buf, offset, None) if offset else buf).as_length

    def send_bytes(self, buf: Any, offset: int = 0, size: int | None = None, *,
                   timeout: float | None = None) -> None:
        whole = (offset == 0 and size is None) or self.closed  # Being closed is the first error.
        self._send_bytes(buf if whole else _part(buf, offset, size), timeout, None)

    def poll(self, timeout: float | None = 0) -> bool:
        """Whether a message has come, or the other end has gone."""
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
    """The ends that have a message or whose peer has gone, as soon as there is one.

    After `timeout` seconds, an empty list.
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
