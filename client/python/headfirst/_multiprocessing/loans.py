"""Remembers which connection each loan was sent through, to end those that nobody can receive.

multiprocessing has no hooks for this, so `install` wraps the methods that write and close.
"""

import collections
import ctypes
import fcntl
import os
import select
import stat
import struct
import termios
import threading
import weakref
from multiprocessing.connection import Connection
from typing import Any, Callable, TypeVar

from .._client import loan_cancellers
from .._pickling import Lending

# A connection buffers fewer bytes than this, so older messages have been read. Some are remembered
# whatever their size, since a reader may have died between reading one and unpickling it.
_REMEMBERED_BYTES = 512 << 10
_REMEMBERED_MESSAGES = 64
_MOST_CLOSED = 64
_T = TypeVar("_T")


class _Thread(threading.local):
    carrier: Lending | None = None  # Of the message that is being pickled.
    # The last message that had loans, until it is written.
    unsent: "tuple[weakref.ref[memoryview], Lending] | None" = None


this_thread = _Thread()


def lending(function: Callable[..., _T], *arguments: Any, **keywords: Any) -> tuple[_T, Lending]:
    """Calls a function that pickles, and also gives the carrier that has its loans."""
    outer = this_thread.carrier
    try:
        with Lending() as carrier:
            this_thread.carrier = carrier
            return function(*arguments, **keywords), carrier
    finally:
        this_thread.carrier = outer


class _Sent:
    """The loans of the latest messages that were written to one connection."""

    def __init__(self) -> None:
        self._messages: collections.deque[tuple[int, Lending]] = collections.deque()
        self._bytes = 0

    def add(self, size: int, loans: Lending) -> None:
        self._messages.append((size, loans))
        self._bytes += size
        while self._bytes > _REMEMBERED_BYTES and len(self._messages) > _REMEMBERED_MESSAGES:
            self._bytes -= self._messages.popleft()[0]

    def cancel(self) -> None:
        messages, self._messages, self._bytes = self._messages, collections.deque(), 0
        for _, loans in messages.copy():
            loans.cancel()


class _ClosedPipe:
    """A pipe that was closed here with messages in it, which another process may still read.

    Ending its loans at the close would take arrays from that reader. Forgetting them would hold
    them for as long as this process lives, since `Queue.close` closes the writing end at once. Only
    the kernel knows when the last reader has gone, so the pipe is kept within reach to ask it.
    """

    def __init__(self, descriptor: int, sent: _Sent) -> None:
        self.sent = sent
        self._identity = os.fstat(descriptor)
        # This names the pipe without being a writer, which would keep its readers from the end.
        self._path = os.open(f"/proc/self/fd/{descriptor}", os.O_PATH)

    def has_reader(self) -> bool:
        if not self._is_ours():
            return True
        writer = os.open(f"/proc/self/fd/{self._path}", os.O_WRONLY | os.O_NONBLOCK)
        try:
            return _has_reader(writer)
        finally:
            os.close(writer)

    def _is_ours(self) -> bool:
        try:
            return os.path.samestat(os.fstat(self._path), self._identity)
        except OSError:
            return False

    def forget(self) -> None:
        if self._is_ours():
            os.close(self._path)


_open: "weakref.WeakSet[Any]" = weakref.WeakSet()  # The connections that have a `_headfirst_sent`.
_closed_pipes: collections.deque[_ClosedPipe] = collections.deque()
_unreadable: collections.deque[_Sent] = collections.deque(maxlen=_MOST_CLOSED)


def _has_reader(descriptor: int) -> bool:
    """It calls the C library, since gevent and eventlet replace or remove `select.poll`."""
    entry = ctypes.create_string_buffer(struct.pack("ihh", descriptor, 0, 0))
    ctypes.CDLL(None).poll(entry, ctypes.c_ulong(1), 0)
    return not struct.unpack_from("ihh", entry)[2] & (select.POLLERR | select.POLLHUP)


def _before_closing(descriptor: int, sent: _Sent) -> None:
    is_pipe = stat.S_ISFIFO(os.fstat(descriptor).st_mode)
    if is_pipe and not any(fcntl.ioctl(descriptor, termios.FIONREAD, bytes(4))):
        return
    if not _has_reader(descriptor):
        _unreadable.append(sent)
    elif is_pipe:
        _closed_pipes.append(_ClosedPipe(descriptor, sent))
        if len(_closed_pipes) > _MOST_CLOSED:
            _closed_pipes.popleft().forget()


def cancel_sent(connection: Any) -> None:
    """Ends the loans that were sent through a connection, which nobody will read any more."""
    if sent := getattr(connection, "_headfirst_sent", None):
        sent.cancel()


def cancel_unreadable() -> None:
    """Ends the loans of every connection whose other end is closed in all processes."""
    for connection in _open.copy():
        if (descriptor := connection._handle) is not None and not _has_reader(descriptor):
            cancel_sent(connection)
    for pipe in _closed_pipes.copy():
        if not pipe.has_reader() and pipe in _closed_pipes:
            _closed_pipes.remove(pipe)
            pipe.forget()
            pipe.sent.cancel()
    while _unreadable:
        _unreadable.pop().cancel()


def install() -> None:
    plain_send, plain_close = getattr(Connection, "_send_bytes"), getattr(Connection, "_close")

    def send_bytes(connection: Any, buffer: Any) -> None:
        unsent = this_thread.unsent
        message = None if unsent is None else unsent[0]()
        if unsent is None or message is None or message.obj is not getattr(buffer, "obj", None):
            plain_send(connection, buffer)
            return
        this_thread.unsent = None
        if not hasattr(connection, "_headfirst_sent"):
            connection._headfirst_sent = _Sent()
            _open.add(connection)
        connection._headfirst_sent.add(len(buffer), unsent[1])
        try:
            plain_send(connection, buffer)
        except OSError:
            unsent[1].cancel()
            raise

    def close(connection: Any) -> None:
        try:
            if sent := connection.__dict__.pop("_headfirst_sent", None):
                _before_closing(connection._handle, sent)
        except (OSError, TypeError):  # No /proc, or the interpreter is exiting.
            pass  # The loans then last as long as this process.
        finally:
            plain_close(connection)

    setattr(Connection, "_send_bytes", send_bytes)
    setattr(Connection, "_close", close)
    loan_cancellers.append(cancel_unreadable)
