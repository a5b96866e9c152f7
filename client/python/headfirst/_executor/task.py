"""A task, which is its own future."""

import threading
from concurrent.futures import Future
from typing import Any, Callable

from .offers import Offers


class Task(Future[Any]):
    """To the base class it is pending until it is done: only its offer tells that it has begun."""

    # What has been encoded, and what that refers to.
    message: tuple[bytes, bytes] | None = None
    kept: list[Any] | None = None
    large = False  # Whether it has a block, which may be a copy that takes up room.
    deaths = 0
    # These three are guarded by `lock`. It is `settled` once its end is certain.
    offer: tuple[Offers, int] | None = None
    settled = False
    dropped = False

    def __init__(self, lock: threading.RLock, function: Callable[..., Any],
                 arguments: tuple[tuple[Any, ...], dict[str, Any]]) -> None:
        super().__init__()
        self.lock = lock
        self.function: Any = function
        self.arguments = arguments

    def cancel(self) -> bool:
        with self.lock:
            if self.settled or self.deaths or (self.offer and not self.withdraw()):
                return self.dropped
            self.settled = self.dropped = True
        super().cancel()
        self.set_running_or_notify_cancel()
        return True

    def running(self) -> bool:
        offer = self.offer
        return offer is not None and offer[0].has_begun(offer[1]) and not self.done()

    def withdraw(self) -> bool:
        """Takes its offer back, unless it has begun. Needs the lock."""
        if self.offer is None or not self.offer[0].withdraw(self.offer[1]):
            return False
        self.offer = None
        return True

    def finish(self, result: object = None, error: BaseException | None = None) -> None:
        """Does nothing if it has been cancelled."""
        with self.lock:
            settled, self.settled, self.offer = self.settled, True, None
        self.forget()
        if not settled:
            self.set_result(result) if error is None else self.set_exception(error)

    def forget(self) -> None:
        self.function = self.message = self.kept = None
        self.arguments = (), {}

    @property
    def name(self) -> str:
        function = getattr(self.function, "func", self.function)  # Of a partial.
        return str(getattr(function, "__qualname__", type(function).__qualname__))
