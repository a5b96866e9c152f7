"""Pickles shared arrays by reference: always for multiprocessing, and through `ref` for the rest.

multiprocessing lends the block: the daemon holds it for the receiver, whatever the sender does.
Plain `pickle` is left alone and copies, since its output may be read twice, late or elsewhere.
"""

import copyreg
import ctypes
import os
import sys
import threading
import traceback
import warnings
from multiprocessing import context
from typing import Any, Callable, TypeVar, cast

import numpy as np

from ._arrays import Array, plain_dtype
from ._client import Region, client_of, has_ended
from ._core import Block, Client, Pin, locate
from ._errors import CopyWarning
from ._multiprocessing import loans
from ._queue import Queue
from ._sync import Barrier, Lock

# Class (None for ndarray), shape, dtype, offset, strides, and whether it is writable.
Layout = tuple[Any, tuple[int, ...], Any, int, tuple[int, ...] | None, bool]
Loan = tuple[int, int, int, int]
_T = TypeVar("_T")

# Regions that are known to have ended, whose daemons are not worth waiting for.
ended: set[Region] = set()


class _Thread(threading.local):
    # If set, an array that cannot be received leaves its error here, and a stand-in in the message.
    failures: list[Exception] | None = None


this_thread = _Thread()


def layout_of(array: Array, offset: int) -> Layout:
    kind = None
    if type(array) is not np.ndarray:
        kind, array = type(array), np.ndarray.view(array, np.ndarray)
    dtype = array.dtype
    code = dtype.char if dtype.isbuiltin == 1 and dtype.kind in "biufc" else plain_dtype(dtype)
    if array.size == 0:
        return kind, array.shape, code, 0, None, array.flags.writeable
    return kind, array.shape, code, offset, array.strides, array.flags.writeable


def view_of(pin: Pin | None, layout: Layout) -> Array:
    """Without a pin, a stand-in of the same class, shape and dtype."""
    kind, shape, dtype, offset, strides, writeable = layout
    array: Array = (np.broadcast_to(np.zeros((), dtype), shape) if pin is None else
                    np.ndarray(shape, dtype, cast(Any, pin), offset, strides))
    if not writeable:
        array.flags.writeable = False
    return array if kind is None else array.view(kind)


def attributes_of(array: Array) -> dict[str, Any]:
    """The state of a subclass's instance, such as a mask or a unit."""
    state = dict(getattr(array, "__dict__", {}))
    for kind in type(array).__mro__:
        if "__slots__" in vars(kind):
            state.update((name, getattr(array, name)) for name, slot in vars(kind).items()
                         if type(slot).__name__ == "member_descriptor" and hasattr(array, name))
    return state


def set_attributes(array: Array, state: dict[str, Any]) -> None:
    for name, value in state.items():
        object.__setattr__(array, name, value)


def _client(region: Region) -> Client:
    return client_of(region)._open()


def _receiving(what: str, receive: Callable[[], _T]) -> _T | None:
    try:
        try:
            return receive()
        except OSError as error:  # A worker would take that for the end of its input.
            raise RuntimeError(f"{what} could not be received: {error}") from error
    except Exception as error:
        if this_thread.failures is None:
            raise
        this_thread.failures.append(error)
        return None


def _borrow(region: Region, loan: Loan, metadata: bytes = b"") -> Block | None:
    return _receiving("a shared array", lambda: _client(region).borrow(*loan, metadata))


def _receive_member(kind: type[Barrier | Lock | Queue], region: Region, name: str,
                    size: int, *options: Any) -> object:
    return _receiving(f"the {kind.__name__.lower()} {name!r}",
                      lambda: kind._receive(client_of(region), name, size, *options))


def _reduce_member(member: Barrier | Lock | Queue) -> Any:
    if member.closed:
        raise ValueError(f"{member!r} is closed: open it again to pass it on")
    if isinstance(member, Barrier) and context.get_spawning_popen() is not None:
        member._expect_replacement()
    return _receive_member, (type(member), member._client._region, member.name, member._size,
                             *member._options)


def _receive_array(region: Region, loan: Loan, layout: Layout) -> Array:
    block = _borrow(region, loan)
    return view_of(None if block is None else block._pin(), layout)


def _lend(pin: Pin, region: Region) -> Loan | None:
    """None if the daemon has ended for good."""
    if region in ended:
        return None
    try:
        loan, numbers = pin.lend()
    except KeyError as error:
        if not pin.inherited:
            raise
        raise KeyError("this array came through fork, and the parent has freed it: pass it to the "
                       "Process as an argument, or connect with inherit=True") from error
    except (OSError, RuntimeError):
        if not has_ended(region):
            raise
        ended.add(region)
        return None
    if loans.this_thread.loans is not None:
        loans.this_thread.loans.append(loan)
    return numbers


def _reduce_array(array: Array) -> Any:
    if (place := locate(array)) is None:
        return NotImplemented
    pin, offset = place
    region, layout = pin.region, layout_of(array, offset)
    loan = None if pin.in_arena else _lend(pin, region)
    if loan is None:
        why = ("it is an arena's: make it with the client instead" if pin.in_arena else
               "its daemon has ended: send it while the daemon runs")
        warnings.warn(f"a shared array is sent as a copy, so writes to that will not reach it; "
                      f"{why}, or send its copy()", CopyWarning)
        return NotImplemented
    if layout[0] is None:
        return _receive_array, (region, loan, layout)
    return _receive_array, (region, loan, layout), attributes_of(array), None, None, set_attributes


def _reduce_block(block: Block) -> Any:
    pin = block._pin()
    loan = _lend(pin, pin.region)
    if loan is None:
        raise ValueError("the block's daemon has ended: send its bytes")
    return _borrow, (pin.region, loan, block.metadata)


def _reduce_storage(storage: Any) -> Any:
    """Of a tensor. torch's own reducer would move the tensor off the array, in the sender too."""
    if storage.device.type != "cpu" or not storage.nbytes():
        return NotImplemented
    array = np.frombuffer((ctypes.c_char * storage.nbytes()).from_address(storage.data_ptr()), "u1")
    return NotImplemented if locate(array) is None else (_receive_storage, (type(storage), array))


def _receive_storage(kind: type, array: Array) -> Any:
    """Unpickling `kind` has imported torch."""
    if array.strides == (0,):  # The stand-in for an array that could not be received.
        return kind(array.size)
    tensor = sys.modules["torch"].from_numpy(array)
    if hasattr(tensor, "untyped_storage"):
        return tensor.untyped_storage()
    return tensor.storage().untyped()  # Before torch 2.


def reduce_shared(pickler: object, value: Any) -> Any:
    """A pickler's `reducer_override`, which lends what lies in a region."""
    kind = type(value)
    if issubclass(kind, np.ndarray):
        return _reduce_array(value)
    if kind is Block:
        return _reduce_block(value)
    if kind.__name__ == "UntypedStorage" and kind.__module__ == "torch.storage":
        return _reduce_storage(value)
    return NotImplemented


def _resolve(region: Region, numbers: tuple[int, int, int, bool], metadata: bytes,
             layout: Layout | None, state: dict[str, Any]) -> Array | Block:
    gone = "the block of this ref is gone: keep the array for as long as its refs are in use"
    if has_ended(region):
        raise KeyError(f"{gone}, and its daemon in {os.fsdecode(region[0])} too")
    try:
        block = _client(region).resolve(*numbers, metadata)
    except KeyError as error:
        raise KeyError(gone) from error
    if layout is None:
        return block
    array = view_of(block._pin(), layout)
    set_attributes(array, {name: value._get() if isinstance(value, Ref) else value
                           for name, value in state.items()})
    return array


class Ref:
    """What `ref` returns. It unpickles as the shared array.

    A scheduler that runs a task in this process pickles nothing, so the task gets the Ref itself.
    For that, it can be indexed and assigned to, and `numpy.asarray` of it is the shared array.
    """

    def __init__(self, *arguments: Any) -> None:
        self._arguments = arguments

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle_ref, self._arguments

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        array: Array = np.asanyarray(self._get())
        if dtype is not None and np.dtype(dtype) != array.dtype:
            if copy is False:
                raise ValueError(f"the shared array is of {array.dtype}, so {np.dtype(dtype)} "
                                 "needs a copy: leave out the dtype, or copy=False")
            return array.astype(dtype)
        return array.copy() if copy else array

    def __getitem__(self, index: Any) -> Any:
        return self.__array__()[index]

    def __setitem__(self, index: Any, value: Any) -> None:
        self.__array__()[index] = value

    def _get(self) -> Array | Block:
        return _resolve(*self._arguments)


def _in_dask_scheduler() -> bool:
    """A current one unpickles each task and pickles it again, which would copy the array.

    Nothing plainer tells it from a worker: it calls the same `pickle.loads`, and a local cluster
    runs it in the user's own process, where a ref must still unpickle as the array.
    """
    return "distributed" in sys.modules and any(
        frame.f_globals.get("__name__") == "distributed.scheduler"
        for frame, _ in traceback.walk_stack(sys._getframe()))


def _unpickle_ref(*arguments: Any) -> Array | Block | Ref:
    return Ref(*arguments) if _in_dask_scheduler() else _resolve(*arguments)


def ref(array: Array | Block) -> Ref:
    """A small object that any pickler can send, and that unpickles as the same shared array.

    It holds nothing: once the block is gone, unpickling it is a KeyError.
    """
    if isinstance(array, Block):
        pin = array._pin()
        return Ref(pin.region, pin.ref(), array.metadata, None, {})
    if not isinstance(array, np.ndarray):
        raise TypeError(f"ref() takes a shared array or a Block, not a {type(array).__name__}")
    place = locate(array)
    if place is None or place[0].in_arena:
        raise ValueError("the array has no shared block of its own: copy it with client.array()")
    pin, offset = place
    state = {name: ref(value) if isinstance(value, np.ndarray) and locate(value) else value
             for name, value in attributes_of(array).items()}
    return Ref(pin.region, pin.ref(), b"", layout_of(array, offset), state)


def install() -> None:
    for kind in (Barrier, Lock, Queue):  # A name means the same to every reader, so to any pickler.
        copyreg.pickle(cast(Any, kind), _reduce_member)
