"""The tasks that have been sent to one worker, as numbers that both sides can swap."""

import time
from typing import Any, cast

from .._core import Pin

DEPTH = 8  # How many tasks a worker may have at once.
_CALLED_AT, _CALL_INDEX = DEPTH, DEPTH + 1
BYTES = 8 * (DEPTH + 2)


class Offers:
    """Tickets count from 1. A place has one that is on offer, minus one that has begun, or 0."""

    def __init__(self, pin: Pin) -> None:
        self.pin = pin
        self._swap = pin.compare_exchange
        self._numbers = memoryview(cast(Any, pin)).cast("q")

    def clear(self) -> None:
        self._numbers.cast("B")[:] = bytes(BYTES)

    def offer(self, ticket: int) -> None:
        self._numbers[ticket % DEPTH] = ticket

    def withdraw(self, ticket: int) -> bool:
        return self._swap(ticket % DEPTH, ticket, 0)

    def begin(self, ticket: int) -> bool:
        self._numbers[_CALL_INDEX] = 0
        return self._swap(ticket % DEPTH, ticket, -ticket)

    def has_begun(self, ticket: int) -> bool:
        return self._numbers[ticket % DEPTH] == -ticket

    def note_call(self) -> None:
        self._numbers[_CALLED_AT] = time.monotonic_ns()

    def note_return(self) -> None:
        self._numbers[_CALLED_AT] = 0

    def seconds_in_call(self) -> float:
        """Of the user's function. It is 0 while the worker decodes, imports or encodes."""
        called_at = self._numbers[_CALLED_AT]
        return (time.monotonic_ns() - called_at) / 1e9 if called_at else 0

    @property
    def call_index(self) -> int:
        """Which of a chunk's calls is under way."""
        return self._numbers[_CALL_INDEX]

    @call_index.setter
    def call_index(self, index: int) -> None:
        self._numbers[_CALL_INDEX] = index
