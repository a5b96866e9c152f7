import threading
import time

from . import _core
from ._arrays import ALIGNMENT, ArrayMaker, seconds

_RETRY_SECONDS = 0.01


class Arena(ArrayMaker):
    """Small, short-lived arrays without a round trip. Get one from `Client.arena`.

    Its arrays outlive it. Publishing, transferring or sending one copies it, with a CopyWarning.
    """

    def __init__(self, client: _core.Client, closed: threading.Event) -> None:
        self._closed = closed
        self._arena: _core.Arena | None = _core.Arena(client)

    @property
    def used_bytes(self) -> int:
        return self._open().usage()[0]

    @property
    def held_bytes(self) -> int:
        """What it has from the daemon."""
        return self._open().usage()[1]

    def trim(self) -> None:
        """Gives the daemon its empty blocks."""
        self._open().trim()

    def close(self) -> None:
        self._arena = None

    def __enter__(self) -> "Arena":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _reserve(self, size: int, wait: float) -> _core.Pin:
        # Room may come from this arena's own arrays, which the daemon cannot see, so it polls.
        deadline = time.monotonic() + seconds(wait) if wait else None
        while True:
            try:
                return self._open().allocate(size, ALIGNMENT)
            except MemoryError as error:
                if deadline is None:
                    raise
                if time.monotonic() >= deadline:
                    raise TimeoutError(f"no room came within {wait} seconds: {error}") from None
            if self._closed.wait(_RETRY_SECONDS):
                raise ValueError("the client was closed while this call waited")

    def _open(self) -> _core.Arena:
        if self._arena is None:
            raise ValueError("the arena is closed: get another from Client.arena()")
        return self._arena
