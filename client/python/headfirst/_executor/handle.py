"""What the manager knows of one worker."""

import collections
import contextlib
import ctypes
import enum
import math
import os
import secrets
import time
from typing import IO, Any

from .. import _core
from .._client import Client
from . import descendants, offers
from .daemons import WORKERS_PREFIX
from .task import Task
from .worker import Identity

# It is LEAVING once it gets no more tasks, and is expected to exit.
Phase = enum.Enum("Phase", "STARTING READY LEAVING")
_libc = ctypes.CDLL(None, use_errno=True)


def _nameless_file() -> IO[bytes]:
    """Not every build of Python has os.memfd_create."""
    if (descriptor := _libc.memfd_create(b"stack", 1)) < 0:  # MFD_CLOEXEC
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return open(descriptor, "rb", buffering=0)


class WorkerHandle:
    def __init__(self, client: Client, quota: float) -> None:
        """Raises MemoryError or OSError if there is no room for another worker."""
        self.identity = Identity(WORKERS_PREFIX + secrets.token_hex(8), descendants.new_mark())
        if (pin := client._open().try_allocate_pin(offers.BYTES, 64)) is None:
            raise MemoryError("the region has no room for a worker: free some of its arrays")
        self.offers = offers.Offers(pin)
        self.offers.clear()
        self._stack = _nameless_file()
        try:
            self.pipe = client.pipe(self.identity.pipe_name)
        except BaseException:
            self._stack.close()
            raise
        self._client = client
        self.phase = Phase.STARTING
        self.pid: int | None = None
        self.owner: Any = None  # Known once it has been ready.
        self.quota = quota  # How many more tasks it may be sent.
        self.tickets = 0
        # What it has yet to answer, oldest first. A task may have been withdrawn since.
        self.sent: collections.deque[tuple[int, Task]] = collections.deque()
        self.takes_more = True  # False while a long message is on its way.
        self.jobs = 0  # That run for it in the background.
        self.has_answered = False
        self.overdue: Task | None = None
        self.kill_at = math.inf

    def note_start(self, pid: int) -> None:
        self.pid = pid
        first = (*self.offers.pin.ref(), b""), f"/proc/{os.getpid()}/fd/{self._stack.fileno()}"
        self.send(_core.encode_plain(first, 1 << 10) or b"")

    def send(self, message: bytes) -> None:
        with contextlib.suppress(OSError):  # Reading from it will tell.
            self.pipe.send_bytes(message)

    def signal(self, number: int) -> None:
        with contextlib.suppress(ProcessLookupError):
            if self.pid is not None:
                os.kill(self.pid, number)

    def leave(self, seconds: float) -> None:
        """It is killed unless it has exited within that time."""
        self.phase, self.kill_at = Phase.LEAVING, min(self.kill_at, time.monotonic() + seconds)

    def dismiss(self) -> None:
        """It exits when it finds its pipe closed, and may take its time.

        Call it again once the worker is ready. A pipe that was closed before that might have gone,
        and the worker would wait at a new one of that name.
        """
        self.leave(math.inf)
        if self.owner is not None:
            self.pipe.close()

    def running(self) -> Task | None:
        """The task that it began last, if that has not been answered."""
        return next((task for ticket, task in reversed(self.sent)
                     if self.offers.has_begun(ticket)), None)

    def withdraw(self, spared: int = 0, most: int = offers.DEPTH) -> list[Task]:
        """Takes back tasks that have not begun, from the last on, but for the first `spared`."""
        taken: list[Task] = []
        for place in range(len(self.sent) - 1, spared - 1, -1):
            ticket, task = self.sent[place]
            if len(taken) < most and task.is_offered_as(self.offers, ticket) and task.withdraw():
                taken.append(task)
        return taken

    def close(self) -> str:
        """After its exit. Gives the stack that it wrote as it died."""
        self.pipe.close()
        if self.owner is None:  # If it never opened its end, the pipe would wait for it.
            with contextlib.suppress(KeyError, RuntimeError, OSError, ValueError):
                self._client.unpublish(self.identity.pipe_name)
        with self._stack:
            return self._stack.read().decode(errors="replace")
