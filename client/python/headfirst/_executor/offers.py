"""The tasks that have been sent to one worker, as numbers that both sides can swap."""

import time
from typing import Any, cast

from .._core import Block

DEPTH = 8  # How many tasks a worker may have at once.
BYTES = 8 * (DEPTH + 1)


class Offers:
    """Tickets count from 1. A place has one that is on offer, minus one that has begun, or 0."""

    def __init__(self, block: Block) -> None:
        self.block = block
        self._swap = block._pin().compare_exchange
        self._numbers = memoryview(cast(Any, block)).cast("q")

    def offer(self, ticket: int) -> None:
        self._numbers[ticket % DEPTH] = ticket

    def withdraw(self, ticket: int) -> bool:
        return self._swap(ticket % DEPTH, ticket, 0)

    def begin(self, ticket: int) -> bool:
        self._numbers[DEPTH] = time.monotonic_ns()
        return self._swap(ticket % DEPTH, ticket, -ticket)

    def has_begun(self, ticket: int) -> bool:
        return self._numbers[ticket % DEPTH] == -ticket

    def seconds_since_beginning(self) -> float:
        return (time.monotonic_ns() - self._numbers[DEPTH]) / 1e9
