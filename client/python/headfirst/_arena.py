from . import _core
from ._arrays import ALIGNMENT, ArrayMaker, seconds


class Arena(ArrayMaker):
    """Makes small, short-lived arrays without a call to the daemon. Get one from `Client.arena`.

    Its arrays outlive it. Publishing, transferring or sending one copies it, with a `CopyWarning`.

    Example:
        >>> with client.arena() as arena:
        ...     point = arena.array([1.0, 2.0])
        >>> headfirst.is_shared(point)
        True
    """

    def __init__(self, client: _core.Client) -> None:
        self._arena: _core.Arena | None = _core.Arena(client)

    @property
    def used_bytes(self) -> int:
        """The bytes of its live arrays."""
        return self._open().usage()[0]

    @property
    def held_bytes(self) -> int:
        """The bytes of the blocks that it has from the daemon."""
        return self._open().usage()[1]

    def trim(self) -> None:
        """Gives its empty blocks back to the daemon."""
        self._open().trim()

    def close(self) -> None:
        """Ends its use. Its blocks go back when its last array has gone."""
        self._arena = None

    def __enter__(self) -> "Arena":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _reserve(self, size: int, wait: float) -> _core.Pin:
        return self._open().allocate(size, ALIGNMENT, wait and seconds(wait))

    def _open(self) -> _core.Arena:
        if self._arena is None:
            raise ValueError("the arena is closed: get another from Client.arena()")
        return self._arena
