import math
import os
import sys
import weakref
from pathlib import Path
from typing import Iterable, NamedTuple

from . import _core
from ._arena import Arena
from ._arrays import ALIGNMENT, Array, ArrayMaker, checked_size, describe, pin_of, view
from ._core import Block, LayoutRow, Owner, OwnerUsage, Stats, Verdict

# The open clients of this process, oldest first.
clients: "weakref.WeakKeyDictionary[Client, None]" = weakref.WeakKeyDictionary()


class Receipt(NamedTuple):
    """What the recipient of a transfer passes to `Client.adopt`. Send it by any means."""

    offset: int
    id: int
    length: int
    description: bytes | None  # Of an array. None for a block.


def _seconds(wait: float) -> float:
    if not wait >= 0:
        raise ValueError(f"cannot wait {wait} seconds: give 0 or more")
    return math.inf if wait is True else wait


def region_of(directory: bytes) -> int | None:
    """What tells the region there from earlier ones. None if there is none."""
    try:
        return os.stat(directory + b"/region").st_ino
    except FileNotFoundError:
        return None


def connect(dir: str | os.PathLike[str] | None = None, *, label: str | None = None,
            timeout: float = 30, wait: float = 0) -> "Client":
    """Attaches to the daemon in `dir`, by default $HEADFIRST_DIR or /dev/shm/headfirst-<uid>.

    `wait` is how many seconds to wait for a daemon to appear, and `timeout` for each answer.
    """
    if label is None:
        script = Path(sys.argv[0]).name
        label = script[:32] if script.isprintable() and script[:1].isalnum() else "python"
    return Client(_core.Client(os.fsencode(dir or ""), label, _seconds(timeout), _seconds(wait)))


class Client(ArrayMaker):
    """An owner whose blocks return when its process ends, however it ends. Thread-safe.

    In a forked child it becomes an owner of its own. A `wait` is in seconds, or True for no limit.
    """

    def __init__(self, client: _core.Client) -> None:
        self._client: _core.Client | None = client
        self._published: dict[str, Array | Block] = {}
        self.dir = Path(os.fsdecode(client.dir))
        self._region = region_of(client.dir)
        clients[self] = None

    def allocate(self, size: int, *, alignment: int = 8, wait: float = 0) -> Block:
        return self._open().allocate(checked_size(size), checked_size(alignment), _seconds(wait))

    def allocate_many(self, sizes: Iterable[int], *, alignment: int = 8) -> list[Block]:
        """All of the blocks or none, in one round trip."""
        return self._open().allocate_many(list(map(checked_size, sizes)), checked_size(alignment))

    def free_many(self, blocks: Iterable[Block]) -> None:
        self._open().free_many(list(blocks))

    def arena(self) -> Arena:
        return Arena(self._open())

    def publish(self, name: str, data: Array | Block, *, keep: bool = False,
                metadata: bytes = b"") -> None:
        """Lets others open it. An array that has no block of its own is copied into one.

        The client holds it until `unpublish` or `close`. With `keep` it is given up instead, and
        outlives every process until one takes or unpublishes it. `metadata` is for blocks.
        """
        if metadata and not isinstance(data, Block):
            raise ValueError("an array's metadata is its dtype and shape: publish a block instead")
        data, pin, description = self._own(data)
        pin.publish(name, keep, description or metadata)
        if not keep:
            self._published[name] = data

    def unpublish(self, name: str) -> None:
        self._open().unpublish(name)
        self._published.pop(name, None)

    def open(self, name: str, *, wait: float = 0, take: bool = False) -> Array:
        """The published array, without a copy. A block that is no array comes as uint8.

        `take` makes this client the owner of a kept one, and removes the name.
        """
        block = self.open_block(name, wait=wait)
        array = view(block._pin(), block.metadata)  # An error here leaves a kept block kept.
        if not take:
            return array
        block = self.open_block(name, wait=wait, take=True)
        return view(block._pin(), block.metadata)

    def open_block(self, name: str, *, wait: float = 0, take: bool = False) -> Block:
        return self._open().open(name, _seconds(wait), take)

    def transfer(self, data: Array | Block, *, pid: int = 0, owner_id: int = 0) -> Receipt:
        """Gives it to another owner. Views of it here stay valid, as a reader's."""
        data, pin, description = self._own(data)
        receipt = Receipt(*pin.transfer(pid, owner_id), description)
        del pin
        if isinstance(data, Block):
            data.free()
        return receipt

    def adopt(self, receipt: Receipt) -> Array | Block:
        """What was transferred to this client. Adopt it once."""
        block = self._open().adopt(receipt.offset, receipt.id, receipt.length)
        return block if receipt.description is None else view(block._pin(), receipt.description)

    def cancel_loans(self) -> None:
        """Lets go of what it has sent and nobody has read, as after ending a pool early."""
        self._open().cancel_loans()

    def identify(self) -> Owner:
        return self._open().identify()

    def stats(self) -> Stats:
        return self._open().stats()

    def layout(self) -> list[LayoutRow]:
        return self._open().layout()

    def owners(self) -> list[OwnerUsage]:
        return self._open().owners()

    def verify(self) -> Verdict:
        return self._open().verify()

    def close(self) -> None:
        """Its arrays and blocks stay valid. It detaches when the last of them has gone."""
        self._client = None
        self._published.clear()
        clients.pop(self, None)

    def __enter__(self) -> "Client":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _reserve(self, size: int) -> _core.Pin:
        return self._open().allocate(size, ALIGNMENT, 0)._pin()

    def _own(self, data: Array | Block) -> tuple[Array | Block, _core.Pin, bytes | None]:
        directory = self._open().dir
        if isinstance(data, Block):
            return data, data._pin(), None
        pin = pin_of(data)
        if pin is None or pin.dir != directory:
            return self._own(self.array(data))
        return data, pin, describe(data, pin)

    def _open(self) -> _core.Client:
        if self._client is None:
            raise ValueError("the client is closed: connect again")
        return self._client
