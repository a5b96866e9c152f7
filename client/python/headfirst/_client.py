import contextlib
import math
import os
import sys
import warnings
import weakref
from pathlib import Path
from typing import Any, Callable, Iterable, NamedTuple, TypeVar, cast

import numpy as np
from numpy.typing import DTypeLike

from . import _core, _regions, _reimport
from ._arena import Arena
from ._arrays import (ALIGNMENT, Array, ArrayMaker, Order, Shape, Size, byte_count, checked_size,
                      describe, describe_new, seconds, shape_and_dtype, view)
from ._core import Block, LayoutRow, Owner, OwnerUsage, Stats, Verdict
from ._errors import CopyWarning
from ._exact import check_class, exact_array
from ._pipe import Pipe
from ._queue import Queue
from ._regions import Region, has_ended
from ._share import share
from ._sync import Barrier, Lock

_T = TypeVar("_T")

# The open clients of this process, oldest first.
clients: "weakref.WeakKeyDictionary[Client, None]" = weakref.WeakKeyDictionary()
# Made for receiving, in a process that had no client of that daemon. By directory.
_receivers: dict[bytes, "Client"] = {}
# Each ends the loans that nobody can receive any more, of one way of sending.
loan_cancellers: list[Callable[[], None]] = []


class _ReceiptFields(NamedTuple):
    offset: int
    id: int
    length: int
    description: bytes | None  # Of an array. None for a block.


class Receipt(_ReceiptFields):
    """What the recipient of a transfer passes to `Client.adopt`. Send it by any means.

    A pickled one also knows its region, so that no other accepts it.
    """

    _region_id: int | None = None


def connect(dir: str | os.PathLike[str] | None = None, *, label: str | None = None,
            timeout: float = 30, wait: float = 0, inherit: bool = False,
            lane: bool = True) -> "Client":
    """Attaches to the daemon in `dir`, by default $HEADFIRST_DIR or /dev/shm/headfirst-<uid>.

    `wait` is how many seconds to wait for a daemon to appear, and `timeout` for each answer.
    With `inherit`, a forked child holds every array that it inherits, such as those in globals.
    Without `lane`, calls go through the socket even if the daemon offers shared memory for them.
    """
    client = Client(attach(dir, label, timeout, wait, inherit, lane))
    _reimport.note(client._region, serves=False, inherit=inherit)
    return client


def attach(dir: str | os.PathLike[str] | None, label: str | None = None, timeout: float = 30,
           wait: float = 0, inherit: bool = False, lane: bool = True) -> _core.Client:
    if label is None:
        script = Path(sys.argv[0]).name
        is_name = script.isprintable() and script[:1].isalnum()
        label = _core.label_with_rank(script[:32] if is_name else "python")
    return _core.Client(os.fsencode(dir or ""), label, seconds(timeout), seconds(wait), inherit,
                        lane)


def client_of(region: Region) -> "Client":
    """An open client of that region, made if need be."""
    for reference in clients.keyrefs():
        client = reference()
        if client and client._region == region:
            return client
    client = connect(os.fsdecode(region[0]), wait=0 if has_ended(region) else 30)
    if client._region != region:
        client.close()
        raise KeyError(f"what was sent is gone: the daemon in {client.dir} has started over, or "
                       "this is another host")
    _receivers[region[0]] = client
    return client


_regions.client_of = client_of


class Client(ArrayMaker):
    """An owner whose blocks return when its process ends, however it ends. Thread-safe.

    In a forked child it becomes an owner of its own. A `wait` is in seconds, or True for no limit.
    """

    def __init__(self, client: _core.Client) -> None:
        self._client: _core.Client | None = client
        self._published: dict[str, Array | Block] = {}
        self._members: weakref.WeakSet[Barrier | Pipe | Queue] = weakref.WeakSet()
        self._received_barriers: dict[str, Barrier] = {}
        self._region = client.region
        self.dir = Path(os.fsdecode(self._region[0]))
        clients[self] = None

    def allocate(self, size: Size, *, alignment: int = 8, wait: float = 0) -> Block:
        return self._open().allocate(byte_count(size), checked_size(alignment), seconds(wait))

    def allocate_many(self, sizes: Iterable[Size], *, alignment: int = 8) -> list[Block]:
        """All of the blocks or none, in one round trip."""
        return self._open().allocate_many(list(map(byte_count, sizes)), checked_size(alignment))

    def free_many(self, blocks: Iterable[Block]) -> None:
        self._open().free_many(list(blocks))

    def share(self, value: _T) -> _T:
        """An equal value whose arrays are read-only copies in the region, and so go by reference.

        It takes whatever pickles, such as a data frame, a sparse matrix or a dict of arrays. Arrays
        that are shared already are not copied, and those of Python objects stay ordinary.
        """
        return cast(_T, share(value, self))

    def arena(self) -> Arena:
        return Arena(self._open())

    def publish(self, name: str, data: Array | Block, *, keep: bool = False,
                metadata: bytes = b"", readonly: bool = False) -> None:
        """Lets others open it. An array that has no block of its own is copied into one.

        The client holds it until `unpublish` or `close`. With `keep` it is given up instead, and
        outlives every process until one takes or unpublishes it. `metadata` is for blocks.
        With `readonly`, whoever opens the name gets it read-only.
        """
        if metadata and not isinstance(data, Block):
            raise ValueError("an array's metadata is its dtype and shape: publish a block instead")
        data, pin, description = self._own(data)
        pin.publish(name, keep, description or metadata, readonly)
        if not keep:
            self._published[name] = data

    def unpublish(self, name: str) -> None:
        self._open().unpublish(name)
        self._published.pop(name, None)

    def open(self, name: str, *, wait: float = 0, take: bool = False,
             readonly: bool = False) -> Array:
        """The published array, without a copy. A block that is no array comes as uint8.

        `take` makes this client the owner of a kept one, and removes the name. With `readonly`
        the bytes are mapped so that nothing in this process can write through the array.
        """
        block = self.open_block(name, wait=wait, readonly=readonly)
        array = view(block._pin(), block.metadata)  # An error here leaves a kept block kept.
        if not take:
            return array
        block = self.open_block(name, wait=wait, take=True, readonly=readonly)
        return view(block._pin(), block.metadata)

    def open_or_create(self, name: str, shape: Shape, dtype: DTypeLike = float,
                       order: Order = "C") -> Array:
        """The kept array of that name, which is made and filled with zeros if there is none.

        Of several who race, one makes it. Another shape, dtype or order is a ValueError.
        """
        dimensions, plain = shape_and_dtype(shape, dtype)
        description = describe_new(dimensions, plain, order)
        size = checked_size(math.prod(dimensions) * plain.itemsize)
        block = None
        with contextlib.suppress(KeyError):
            block = self.open_block(name)
        if block is None or not block.metadata:  # Otherwise it is compared below, in words.
            block = self._open().open_or_create(name, size, description)
        # One that C++ made has no description, so its size is all that can differ.
        array = view(block._pin(), block.metadata or description)
        in_order = array.flags.c_contiguous if order == "C" else array.flags.f_contiguous
        if (array.shape, array.dtype) != (dimensions, plain) or not in_order:
            raise ValueError(
                f"{name!r} has shape {array.shape} of {array.dtype}"
                f"{'' if in_order else ' in another order'}, and not {dimensions} of {plain} in "
                f"order {order}: ask for that, unpublish it, or choose another name")
        return array

    def open_block(self, name: str, *, wait: float = 0, take: bool = False,
                   readonly: bool = False) -> Block:
        return self._open().open(name, seconds(wait), take, readonly)

    def transfer(self, data: Array | Block, *, pid: int = 0, owner_id: int = 0) -> Receipt:
        """Gives it to another owner. Views of it here stay valid, as a reader's."""
        data, pin, description = self._own(data)
        receipt = Receipt(*pin.transfer(pid, owner_id), description)
        receipt._region_id = self._region[2]
        del pin
        if isinstance(data, Block):
            data.free()
        return receipt

    def adopt(self, receipt: Receipt) -> Array | Block:
        """What was transferred to this client. Adopt it once."""
        if getattr(receipt, "_region_id", None) not in (None, self._region[2]):
            raise KeyError("the receipt is of another region: adopt it with a client of the daemon "
                           "that made the transfer")
        block = self._open().adopt(receipt.offset, receipt.id, receipt.length)
        return block if receipt.description is None else view(block._pin(), receipt.description)

    def barrier(self, name: str, parties: int) -> Barrier:
        """Opens the barrier of that name, or makes it. With 0 `parties` it must exist."""
        return Barrier(self, name, parties)

    def lock(self, name: str) -> Lock:
        """Opens the lock of that name, or makes it."""
        return Lock(self, name)

    def queue(self, name: str, maxsize: int = 0, *, max_deliveries: int = 0,
              pickle: bool = False) -> Queue:
        """Opens the queue of that name, or makes it. A `maxsize` of 0 or less sets no limit.

        A job that comes back after `max_deliveries` deliveries moves to the queue's `failed`. With
        `pickle`, this handle pickles what is not plain data, and trusts whoever can put.
        """
        return Queue(self, name, maxsize, max_deliveries, pickle)

    def pipe(self, name: str, size: Size = "64KiB", *, pickle: bool = False) -> Pipe:
        """An end of the pipe of that name. The first two owners that name it get its two ends.

        `size` is that of each direction's ring. Where other users can write the region, `send` and
        `recv` need `pickle`, which trusts those users.
        """
        end = Pipe(_core.named_end(self._open(), name, byte_count(size)), pickle)
        self._members.add(end)
        return end

    def pipe_pair(self, size: Size = "64KiB", *, pickle: bool = False) -> tuple[Pipe, Pipe]:
        """In the place of multiprocessing.Pipe(). Each end belongs to the first that uses it."""
        if isinstance(size, bool):
            raise TypeError("a pipe is always duplex, and its argument is a size: leave it out")
        ours, theirs = (Pipe(end, pickle)
                        for end in _core.pair_of_ends(self._open(), byte_count(size)))
        self._members.update((ours, theirs))
        return ours, theirs

    def cancel_loans(self) -> None:
        """Lets go of what this process sent through pipes and queues that have no reader left.

        What can still be read is left alone. A Pool does this by itself when it is terminated.
        """
        client = self._open()
        for cancel in loan_cancellers:
            cancel()
        client.stats()  # The answer comes after the cancellations have taken effect.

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
        """Ends its waits, and closes its barriers, queues and pipes.

        Its arrays and blocks stay valid, and it detaches after the last. A lock that is held can
        still be released.
        """
        client, self._client = self._client, None
        if client is not None:
            client.end_waits()
        for member in self._members.copy():
            member.close()
        self._received_barriers.clear()
        self._published.clear()
        clients.pop(self, None)

    def __enter__(self) -> "Client":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __reduce__(self) -> tuple[Any, ...]:
        return client_of, (self._region,)

    def _reserve(self, size: int, wait: float) -> _core.Pin:
        return (self._client or self._open()).allocate_pin(size, ALIGNMENT, wait and seconds(wait))

    def _own(self, data: Array | Block) -> tuple[Array | Block, _core.Pin, bytes | None]:
        self._open()
        if isinstance(data, Block):
            if data._pin().region != self._region:
                raise ValueError("the block is another daemon's: use a client of that daemon")
            return data, data._pin(), None
        check_class(data)
        if not isinstance(data, np.ndarray):
            data = exact_array(data, None)
        place = _core.locate(data)
        if place is None:
            return self._own(self.array(data))
        pin, offset = place
        if pin.in_arena or pin.inherited or pin.region != self._region:
            whose = ("an arena's" if pin.in_arena else
                     "the parent process's" if pin.inherited else "another daemon's")
            warnings.warn(f"this shared array is copied, since its block is {whose}: pass "
                          "client.array() of it, and write to that", CopyWarning, stacklevel=3)
            return self._own(self.array(data))
        return data, pin, describe(data, offset)

    def _open(self) -> _core.Client:
        if self._client is None:
            raise ValueError("the client is closed: connect again")
        return self._client
