"""What barriers, locks and queues have in common."""

import operator
import weakref
from typing import Any, Protocol, cast

from . import _core, _pickling
from ._regions import Region


class Opener(Protocol):
    """What they need of the Client that opens them."""

    _region: Region
    _members: "weakref.WeakSet[Any]"  # Closed with it.
    _received_barriers: dict[str, Any]

    def _open(self) -> _core.Client: ...


def checked_count(what: str, value: int) -> int:
    number = operator.index(value)
    if not 0 <= number < 1 << 32:
        raise ValueError(f"{what} cannot be {number}: give a count that is neither negative nor "
                         "beyond 32 bits")
    return number


class Named:
    """What is needed to open the same thing in another process."""

    _options: tuple[Any, ...] = ()  # What `_receive` takes after the size.

    def _label(self, client: Opener, name: str, size: int = 0) -> None:
        if not isinstance(name, str):
            raise TypeError(f"a name is a str, not a {type(name).__name__}")
        self._client = client
        self._size = size
        self.name = name

    def __reduce__(self) -> tuple[Any, ...]:
        """A name means the same to every reader, so any pickler can send it."""
        if cast(Any, self).closed:
            raise ValueError(f"{self!r} is closed: open it again to pass it on")
        return _pickling._receive_member, (type(self), self._client._region, self.name, self._size,
                                           *self._options)

    def __repr__(self) -> str:
        return f"<headfirst.{type(self).__name__} {self.name!r}>"
