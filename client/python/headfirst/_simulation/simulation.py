"""The Python side of a simulation. The checkpoints themselves are the C++ engine's."""

import builtins
import math
import operator
import os
import sys
import time
import weakref
from pathlib import Path
from types import SimpleNamespace
from typing import IO, Any, Iterator

import numpy as np
from numpy.typing import DTypeLike

from .. import _core
from .._arrays import Array, Order, Shape, checked_size, describe_new, shape_and_dtype, view
from .._client import Client, connect
from .._exact import exact_array
from .communicator import Communicator
from .digests import digest
from .state import StateCodec

_SUM, _MIN, _MAX = range(3)


def _npy_dtype(dtype: np.dtype[Any]) -> str:
    try:
        return dtype.str if dtype.names is None else repr(dtype.descr)
    except ValueError:  # A .npy file cannot describe fields that overlap or are out of order.
        return dtype.str


def _operand(value: Any) -> Array:
    """A copy of the value for a collective to overwrite."""
    array = exact_array(value, None)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"the ranks can exchange numbers and arrays of them, but not {value!r:.40}")
    return np.array(array, array.dtype.newbyteorder("="), order="C")


def _like(value: Any, result: Array) -> Any:
    if isinstance(value, np.ndarray) or result.ndim != 0:
        return result
    return result[()] if isinstance(value, np.generic) else result.item()


class Simulation:
    """One rank of a program in steps, whose state outlives a crash, a hang and a time limit.

    Under ``headfirst run`` it joins the other ranks. Otherwise it is rank 0 of 1 with a private
    daemon, and keeps checkpoints in ``$HEADFIRST_CHECKPOINT`` if that is set, even if it is killed.

    All ranks must call `zeros`, `steps`, `barrier`, `sum`, `min`, `max` and `broadcast` in the same
    order. Ranks that disagree on the call, the type or the shape get a ValueError. If a rank has
    died or left, the others get `PeerDied`. Use a simulation from one thread.

    With ``comm`` the collectives are MPI's. The order in which numbers are added may then depend on
    the hosts, `min` and `max` may lose a NaN, and nothing tells ranks that disagree. An uncaught
    error aborts the job, but ``sys.exit`` in one rank does so only under ``python3 -m mpi4py``.

    Args:
        comm: A communicator of mpi4py, whose ranks may be on any hosts. A job has one simulation.
        every: Take a checkpoint after every so many steps. By default, they come as often as costs
            2% of the time.

    Attributes:
        rank: This process's number, from 0.
        ranks: How many there are.
        client: A `Client` of this host's daemon. On several hosts, that lasts until the host's
            first rank ends.

    Example:
        >>> with headfirst.Simulation() as sim:
        ...     s = sim.state
        ...     s.u = np.zeros(2)
        ...     for step in sim.steps(4):  # It restores the state, and checkpoints between steps.
        ...         s.u += step
        >>> s.u.tolist()
        [6.0, 6.0]
    """

    rank: int
    ranks: int
    client: Client

    def __init__(self, comm: Any = None, every: int | None = None) -> None:
        if every is not None and operator.index(every) < 1:
            raise ValueError(f"every cannot be {every}: give a number of steps, 1 or more")
        self._communicator = None if comm is None else Communicator(comm)
        job = _core.SimulationJob(self._communicator,
                                  bytes(Path(__file__).parent.with_name("headfirst")))
        self._job: object = job
        self.client = connect(os.fsdecode(job.directory))
        # A notebook's kernel has another command line each time.
        command = [b"ipykernel"] if "ipykernel" in sys.modules and not job.has_launcher else []
        self._engine = _core.Engine(job, self.client._open(), checked_size(every or 0), command)
        self.rank, self.ranks = self._engine.rank, self._engine.ranks
        self._state = SimpleNamespace()
        self._codec = StateCodec()
        self._files: weakref.WeakSet[IO[Any]] = weakref.WeakSet()

    @property
    def state(self) -> SimpleNamespace:
        """This rank's own variables, as attributes. Each may be anything that pickles.

        They are looked up at each checkpoint, so they may be rebound, swapped or grown. Restoring
        replaces them all. An array that has stayed in the state since the start is filled in place,
        so other names for it stay right, and arrays that share memory still do so afterwards.
        """
        return self._state

    @property
    def checkpoint_due(self) -> bool:
        """Whether this step's end takes a checkpoint.

        If so, first copy a GPU's data back, and let threads and messages finish.
        """
        return self._engine.checkpoint_due()

    def part(self, n: int) -> slice:
        """Gives this rank's slice of ``range(n)``. The slices differ in length by at most one."""
        return slice(*self._engine.part(checked_size(n)))

    def zeros(self, name: str, shape: Shape, dtype: DTypeLike = float, order: Order = "C") -> Array:
        """Gives one array for all the ranks, which is part of the state. Make it before the loop.

        It is zeros at the start of each attempt.

        Args:
            name: Its name in checkpoints, by which other clients can also open it.
            shape: A length, or a sequence of lengths.
            dtype: Any of NumPy's that holds no Python objects.
            order: "C" or "F".

        Raises:
            RuntimeError: The ranks span hosts, or the loop has begun.
            MemoryError: The region has no room.
        """
        dimensions, plain = shape_and_dtype(shape, dtype)
        description = describe_new(dimensions, plain, order)
        size = checked_size(math.prod(dimensions) * plain.itemsize)
        block = self._engine.zeros(name, _npy_dtype(plain), dimensions,
                                   order == "F" and len(dimensions) > 1, size, description)
        array = self._codec.shared[name] = view(block._pin(), description)
        return array

    def open(self, path: str | os.PathLike[str], mode: str = "w", **options: Any) -> IO[Any]:
        """Opens an output file that only grows, and is cut back to its length at the checkpoint.

        What is written to it before the loop appears once. Write to this file itself, since a
        wrapper with a buffer of its own, such as ``gzip``, loses rows at a restart.

        Args:
            path: The file.
            mode: "w", or "a" to keep what the file had before the run, with "b" for bytes.
            options: Those of the built-in ``open``.

        Raises:
            ValueError: The mode is another.
        """
        if mode not in ("w", "a", "wb", "ab", "wt", "at"):
            raise ValueError(f"mode cannot be {mode!r}: a simulation's file only grows, so give "
                             "'w', 'a', 'wb' or 'ab'")
        prepared = self._engine.prepare_file(os.fsencode(path), mode[0] == "a")
        file = builtins.open(path, "a" + mode[1:], **options,
                             opener=lambda _, flags: os.open(prepared, flags, 0o666))
        self._files.add(file)
        return file

    def steps(self, n: int | None = None) -> Iterator[int]:
        """Restores the state, and then gives the numbers of the steps that are left.

        The ranks meet at the end of each step, and take a checkpoint there when one is due. The
        last step is always saved. A loop that is left in another way saves nothing of that step.

        Args:
            n: The number of steps, or None for a loop that the program leaves by itself.

        Raises:
            RuntimeError: The checkpoint does not suit the program, or this is a second loop.
        """
        total = None if n is None else max(operator.index(n), 0)
        self._flush()
        saved = self._engine.begin_resume(total)
        self._codec.note_initial(vars(self._state))
        try:
            entries = vars(self._state).copy() if saved is None else self._codec.unpack(saved)
        except Exception as error:
            refusal = f"its state cannot be unpickled ({error!r}): run the program that wrote it"
        else:
            refusal = ""
            vars(self._state).clear()
            vars(self._state).update(entries)
        return self._loop(self._engine.finish_resume(refusal.encode(errors="replace")), total)

    def barrier(self) -> None:
        """Returns when all ranks have called it."""
        self._engine.barrier()

    def sum(self, x: Any) -> Any:
        """Gives every rank the sum of all ranks' values, added in the order of ranks.

        ``x`` is a number or an array of numbers. Anything else is a TypeError.
        """
        return self._engine.reduce_float(_SUM, x) if type(x) is float else self._reduce(_SUM, x)

    def min(self, x: Any) -> Any:
        """Gives every rank the least of all ranks' values, element by element.

        ``x`` is a number or an array of numbers. Anything else is a TypeError.
        """
        return self._engine.reduce_float(_MIN, x) if type(x) is float else self._reduce(_MIN, x)

    def max(self, x: Any) -> Any:
        """Gives every rank the greatest of all ranks' values, element by element.

        ``x`` is a number or an array of numbers. Anything else is a TypeError.
        """
        return self._engine.reduce_float(_MAX, x) if type(x) is float else self._reduce(_MAX, x)

    def broadcast(self, x: Any, root: int = 0) -> Any:
        """Gives every rank the number or array ``x`` of the rank ``root``.

        The others pass one of the same type and shape.
        """
        result = _operand(x)
        self._engine.broadcast(root, result, result.dtype.kind, result.itemsize)
        return _like(x, result)

    def close(self) -> None:
        """Leaves the simulation, as the end of the process does. Its arrays stay valid.

        Outside `headfirst run`, this waits until the newest checkpoint is on disk.
        """
        self._flush()
        self._engine.close()
        self.client.close()
        self._job = None

    def __enter__(self) -> "Simulation":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _reduce(self, reduction: int, value: Any) -> Any:
        result = _operand(value)
        if result.dtype == bool and reduction == _SUM:
            result = result.astype(np.int64)
        self._engine.reduce(reduction, result, result.dtype.kind, result.itemsize)
        return _like(value, result)

    def _flush(self) -> None:
        for file in self._files:
            if not file.closed:
                file.flush()

    def _loop(self, step: int, total: int | None) -> Iterator[int]:
        end_plain_step = self._engine.end_plain_step
        try:
            while total is None or step < total:
                yield step
                if not end_plain_step():
                    self._end_step_with_checkpoint()
                step += 1
        finally:
            self._engine.leave_loop()

    def _end_step_with_checkpoint(self) -> None:
        start = time.monotonic()
        self._flush()
        if self._engine.comparison_due():
            arrays = {name: np.frombuffer(digest(value), np.uint8)
                      for name, value in vars(self._state).items()}
        else:
            arrays = self._codec.pack(vars(self._state))
        own = [(name, _npy_dtype(array.dtype), array) for name, array in arrays.items()]
        self._engine.end_step_with(own, time.monotonic() - start)
