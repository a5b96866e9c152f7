"""A task, which is its own future.

    WAITING --offer--> OFFERED --finish--> FINISHED
       |  ^---withdraw, retry---'
       '--cancel--> CANCELLED

An OFFERED task has begun once its worker has taken the offer. A WAITING one may be finished too.
"""

import enum
import functools
import threading
import time
from concurrent.futures import Future
from typing import Any, Callable

from .callbacks import Callbacks
from .messages import Call, Message
from .offers import Offers

State = enum.Enum("State", "WAITING OFFERED FINISHED CANCELLED")
_NO_CALL: Call = int, (), {}


class Task(Future[Any]):
    """To the base class it is pending until it is done. `lock` guards each change of `state`."""

    state = State.WAITING
    deaths = 0
    message: Message | None = None
    # The globals of __main__ that it uses, as they were bound when it was submitted.
    bindings: dict[str, Any] | None = None
    # Of a chunk: the user's call, by its index.
    nth_call: Callable[[int], Call] | None = None

    def __init__(self, lock: threading.RLock, callbacks: Callbacks, call: Call) -> None:
        super().__init__()
        self._lock, self._callbacks = lock, callbacks
        self.call = call
        self.submitted_at = time.monotonic_ns()

    def add_done_callback(self, fn: Callable[[Any], object]) -> None:
        super().add_done_callback(functools.partial(self._callbacks.call, fn))

    def cancel(self) -> bool:
        with self._lock:
            if self.deaths or not (self.state is State.WAITING or self.withdraw()):
                return self.state is State.CANCELLED
            self.state = State.CANCELLED
        super().cancel()
        self.set_running_or_notify_cancel()
        return True

    def running(self) -> bool:
        with self._lock:
            if self.state is State.OFFERED:
                return self.deaths > 0 or self._offers.has_begun(self._ticket)
            return self.state is State.WAITING and self.deaths > 0

    def offer(self, offers: Offers, ticket: int) -> bool:
        with self._lock:
            if self.state is not State.WAITING:
                return False
            self.state, self._offers, self._ticket = State.OFFERED, offers, ticket
            offers.offer(ticket)
            return True

    def is_offered_as(self, offers: Offers, ticket: int) -> bool:
        with self._lock:
            return self.state is State.OFFERED and (self._offers, self._ticket) == (offers, ticket)

    def withdraw(self) -> bool:
        """False unless it was on offer, and had not begun."""
        with self._lock:
            if self.state is not State.OFFERED or not self._offers.withdraw(self._ticket):
                return False
            self.state = State.WAITING
            del self._offers
            return True

    def retry(self) -> None:
        with self._lock:
            self.state, self.deaths = State.WAITING, self.deaths + 1
        if self.message is not None and self.message.has_handles:
            self.message = None

    def finish(self, result: object = None, error: BaseException | None = None) -> None:
        """Does nothing if it has ended already."""
        with self._lock:
            is_open = self.state is State.OFFERED or self.state is State.WAITING
            if is_open:
                self.state = State.FINISHED
        self.forget()
        if is_open:
            self.set_result(result) if error is None else self.set_exception(error)

    def forget(self) -> None:
        """Lets go of the arguments and of the region, since the program may keep the future."""
        self.call, self.message, self.bindings, self.nth_call = _NO_CALL, None, None, None
        vars(self).pop("_offers", None)
