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
    """Connects to a running daemon, and gives a `Client`.

    Args:
        dir: The daemon's directory. By default it is ``$HEADFIRST_DIR``, or else
            ``/dev/shm/headfirst-<uid>``.
        label: The name by which the daemon shows this owner, by default the script's.
        timeout: Seconds to wait for each answer, and for a daemon that is restarting.
        wait: Seconds to wait for a daemon to appear, or True for no limit.
        inherit: Whether a forked child holds every array that it inherits, such as those in
            globals. Without it, the child reads other data once the parent drops such an array.
        lane: Whether calls go through shared memory. If not, they use the socket.

    Raises:
        ConnectionError: No daemon runs there.
        PermissionError: This user may not use it.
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
    """A connection to a daemon, and the owner of what it allocates. It is thread-safe.

    Get one from `serve`, `connect`, an executor or a simulation. Its blocks go back
    when its process ends, however that ends. In a forked child it becomes an owner of its own.

    A size is a number of bytes or a string such as "0.1GB", and is rounded up. Beside other
    threads, a MemoryError comes after a quarter of a second, because a pool's thread drops a task's
    arrays just after it delivers the result.

    **Under multiprocessing,** a shared array or a block goes by reference through any queue, pipe
    or pool, with any start method. ``help("headfirst._multiprocessing")`` lists the patches.

    - That holds for another library's view, for a CPU tensor from ``torch.from_numpy`` (torch 1.13
      or later), and for a subclass. A worker's changes to its attributes, such as a mask, stay in
      the worker.
    - The message holds the block until 30 seconds (``loan_seconds``) after its sender has ended,
      even if that was killed while sending. Reading it later is a KeyError.
    - A terminated pool frees the arrays of its unread tasks and results. A task whose array cannot
      be received fails with the reason.
    - Until it ends, a ``Process`` holds every shared array that can be reached from its target,
      arguments or attributes, or from a pool's ``initargs``. A forked child holds all of its
      parent's arrays if that search meets about 10,000 objects, or a compiled one that may hide an
      array. Globals, modules and classes are not searched. For those, and for a bare
      ``os.fork()``, use ``inherit=True``.
    - Under spawn and the fork server, a child imports the program again. If that starts a daemon or
      allocates an array, the child has a second one, and gives a RuntimeWarning. With
      ``inherit=True`` that is a RuntimeError.
    - The package's threads end before a fork and start again after it. Only a running executor
      keeps its thread, and so does a client whose frees have had no answer for a second.

    Our pipes, queues with ``pickle=True`` and the executor send a value as multiprocessing does,
    but an ordinary tensor or a read-only array always arrives as a copy that may be written.

    Attributes:
        dir: The daemon's directory.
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
        """Gives a `Block` of raw bytes, which are not cleared.

        Args:
            size: Its length.
            alignment: A power of two, up to 2 MiB.
            wait: Seconds to wait for room, or True for no limit.

        Raises:
            MemoryError: The region or the quota has no room.
            TimeoutError: No room came within ``wait``.
        """
        return self._open().allocate(byte_count(size), checked_size(alignment), seconds(wait))

    def allocate_many(self, sizes: Iterable[Size], *, alignment: int = 8) -> list[Block]:
        """Gives a list with a `Block` for each of ``sizes``, in one call to the daemon.

        ``alignment`` is as for `allocate`.

        Raises:
            MemoryError: One of them found no room. None is allocated then.
        """
        return self._open().allocate_many(list(map(byte_count, sizes)), checked_size(alignment))

    def free_many(self, blocks: Iterable[Block]) -> None:
        """Does `Block.free` for each of ``blocks``, in one call to the daemon."""
        self._open().free_many(list(blocks))

    def share(self, value: _T) -> _T:
        """Gives an equal value whose arrays are read-only copies in the region.

        It then goes to any number of tasks by reference. Arrays that are shared already are not
        copied. Tensors, text and other Python objects in it stay ordinary.

        Args:
            value: Whatever pickles, such as a data frame, a sparse matrix or a dict of arrays.

        Raises:
            MemoryError: The region has no room.

        Example:
            >>> table = client.share({"height": np.arange(100_000)})
            >>> headfirst.is_shared(table["height"]), table["height"].flags.writeable
            (True, False)
        """
        return cast(_T, share(value, self))

    def arena(self) -> Arena:
        """Gives a new `Arena`, for many small arrays."""
        return Arena(self._open())

    def publish(self, name: str, data: Array | Block, *, keep: bool = False,
                metadata: bytes = b"", readonly: bool = False) -> None:
        """Gives an array or a block a name, by which others can `open` it.

        Args:
            name: Up to 255 bytes. Barriers, locks, queues and pipes use the same set of names.
            data: A shared array, a view of one, or a `Block`. Any other array is copied in first,
                as by `array`.
            keep: Whether it outlives every process, until one takes or unpublishes it. Otherwise
                this client holds it until `unpublish` or `close`.
            metadata: For a block, up to 4,096 bytes that its readers get.
            readonly: Whether all who open the name get it read-only.

        Raises:
            FileExistsError: The name is taken.
            PermissionError: The block is another's.
            TypeError: The dtype has metadata or titles, which would be lost.

        Example:
            >>> client.publish("grid", client.array([1, 2, 3]))
            >>> client.open("grid").tolist()
            [1, 2, 3]
        """
        if metadata and not isinstance(data, Block):
            raise ValueError("an array's metadata is its dtype and shape: publish a block instead")
        data, pin, description = self._own(data)
        pin.publish(name, keep, description or metadata, readonly)
        if not keep:
            self._published[name] = data

    def unpublish(self, name: str) -> None:
        """Removes ``name``. Those who have the block open keep its bytes.

        It also discards a queue or a lock that nobody has open.

        Raises:
            KeyError: Nothing has that name.
            PermissionError: The block is another's, and is not kept.
        """
        self._open().unpublish(name)
        self._published.pop(name, None)

    def open(self, name: str, *, wait: float = 0, take: bool = False,
             readonly: bool = False) -> Array:
        """Gives the published array, without a copy. A block that is no array comes as uint8.

        Args:
            name: What it was published as.
            wait: Seconds to wait for the name, or True for no limit.
            take: Whether to become the owner of a kept array, and remove its name.
            readonly: Whether to map it so that nothing in this process can write through it.

        Raises:
            KeyError: Nothing has that name.
            TimeoutError: It did not come within ``wait``.
        """
        block = self.open_block(name, wait=wait, readonly=readonly)
        array = view(block._pin(), block.metadata)  # An error here leaves a kept block kept.
        if not take:
            return array
        block = self.open_block(name, wait=wait, take=True, readonly=readonly)
        return view(block._pin(), block.metadata)

    def open_or_create(self, name: str, shape: Shape, dtype: DTypeLike = float,
                       order: Order = "C") -> Array:
        """Gives the kept array called ``name``, which is made of zeros if there is none.

        Of several who race, one makes it. ``shape``, ``dtype`` and ``order`` are as for `empty`.

        Raises:
            ValueError: It has another shape, dtype or order.
            MemoryError: The region has no room.

        Example:
            >>> client.open_or_create("counts", 2, int)[0] = 7
            >>> client.open_or_create("counts", 2, int).tolist()
            [7, 0]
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
        """Gives what is published as a `Block`, with its metadata.

        ``name``, ``wait``, ``take``, ``readonly`` and the errors are as for `open`.
        """
        return self._open().open(name, seconds(wait), take, readonly)

    def transfer(self, data: Array | Block, *, pid: int = 0, owner_id: int = 0) -> Receipt:
        """Gives an array or a block to another owner, and returns a `Receipt` for `adopt`.

        Views of it in this process stay valid, as a reader's.

        Args:
            data: As for `publish`.
            pid: The recipient's process.
            owner_id: The recipient's `Owner.id`, which is needed if several owners have that PID.

        Raises:
            PermissionError: The block is another's.
            MemoryError: It would exceed the recipient's quota.
        """
        data, pin, description = self._own(data)
        receipt = Receipt(*pin.transfer(pid, owner_id), description)
        receipt._region_id = self._region[2]
        del pin
        if isinstance(data, Block):
            data.free()
        return receipt

    def adopt(self, receipt: Receipt) -> Array | Block:
        """Gives the array or the block of a ``receipt``. Adopt it once.

        Raises:
            KeyError: It has gone, or is of another region.
            PermissionError: It was transferred to another owner.
        """
        if getattr(receipt, "_region_id", None) not in (None, self._region[2]):
            raise KeyError("the receipt is of another region: adopt it with a client of the daemon "
                           "that made the transfer")
        block = self._open().adopt(receipt.offset, receipt.id, receipt.length)
        return block if receipt.description is None else view(block._pin(), receipt.description)

    def barrier(self, name: str, parties: int) -> Barrier:
        """Opens the `Barrier` called ``name``, or makes it.

        Args:
            parties: How many meet at it. With 0, it must exist.

        Raises:
            KeyError: ``parties`` is 0, and there is none.
            ValueError: It has another number of parties.
            FileExistsError: Something else has that name.
        """
        return Barrier(self, name, parties)

    def lock(self, name: str) -> Lock:
        """Opens the `Lock` called ``name``, or makes it.

        Raises:
            FileExistsError: Something else has that name.
        """
        return Lock(self, name)

    def queue(self, name: str, maxsize: int = 0, *, max_deliveries: int = 0,
              pickle: bool = False) -> Queue:
        """Opens the `Queue` called ``name``, or makes it.

        The first to give either limit sets it for all. After that, 0 accepts it.

        Args:
            maxsize: A put waits while so many items wait. 0 or less sets no limit.
            max_deliveries: A job that comes back after so many moves to `Queue.failed`.
            pickle: Whether this handle pickles what is not plain data, and so trusts all who can
                put.

        Raises:
            ValueError: It has another limit.
            FileExistsError: Something else has that name.
        """
        return Queue(self, name, maxsize, max_deliveries, pickle)

    def pipe(self, name: str, size: Size = "64KiB", *, pickle: bool = False) -> Pipe:
        """Gives an end of the `Pipe` called ``name``. The first two that name it get its two ends.

        What was sent waits for the second even if the first has gone, until the name is
        unpublished. One owner may name it twice and get both ends, as a periodic ring of one rank
        does. Once both have been taken and either has gone, the name opens a new pipe.

        Args:
            size: That of each direction's ring, from 256 bytes to 16 MiB.
            pickle: Whether to trust other users who can write the region, as under ``--group``.
                There, ``send`` and ``recv`` need it.

        Raises:
            FileExistsError: Something else has that name.
        """
        end = Pipe(_core.named_end(self._open(), name, byte_count(size)), pickle)
        self._members.add(end)
        return end

    def pipe_pair(self, size: Size = "64KiB", *, pickle: bool = False) -> tuple[Pipe, Pipe]:
        """Gives both ends of a new `Pipe`, in the place of ``multiprocessing.Pipe()``.

        ``size`` and ``pickle`` are as for `pipe`.
        """
        if isinstance(size, bool):
            raise TypeError("a pipe is always duplex, and its argument is a size: leave it out")
        ours, theirs = (Pipe(end, pickle)
                        for end in _core.pair_of_ends(self._open(), byte_count(size)))
        self._members.update((ours, theirs))
        return ours, theirs

    def cancel_loans(self) -> None:
        """Lets go of the arrays in multiprocessing's pipes and queues that have no reader left.

        What can still be read is left alone. It misses a duplex ``Pipe`` whose sending end was
        closed first. A ``Pool`` does this by itself when it is terminated.
        """
        client = self._open()
        for cancel in loan_cancellers:
            cancel()
        client.stats()  # The answer comes after the cancellations have taken effect.

    def identify(self) -> Owner:
        """Gives this client's `Owner`."""
        return self._open().identify()

    def stats(self) -> Stats:
        """Gives the daemon's `Stats`."""
        return self._open().stats()

    def layout(self) -> list[LayoutRow]:
        """Gives a `LayoutRow` for each block and each hole of the region, from left to right."""
        return self._open().layout()

    def owners(self) -> list[OwnerUsage]:
        """Gives an `OwnerUsage` for each owner."""
        return self._open().owners()

    def verify(self) -> Verdict:
        """Has the daemon look for overruns, and gives its `Verdict`."""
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
