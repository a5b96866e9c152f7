"""The one reducer of shared arrays. Each way of sending a value tells it how to carry a block.

    carrier     used by                             who holds the block on the way
    Lending     multiprocessing, pipes, results     the daemon, for one receiver
    Naming      tasks' arguments, `ref`             the sender
    Attaching   queues, in _item_pickler.py         the message

Plain `pickle` is left alone and copies, since its output may be read twice, late or elsewhere.
Stored items name the functions that unpickle here, so those keep their names and arguments.
"""

import abc
import ctypes
import functools
import os
import pickle
import sys
import threading
import types
import warnings
from multiprocessing.reduction import ForkingPickler
from typing import Any, Callable, TypeVar, cast

import numpy as np

from . import _dask, _regions
from ._arrays import Array, plain_dtype
from ._core import Block, Client, Loan, Pin, locate
from ._errors import CopyWarning
from ._regions import Region, has_ended

# Class (None for ndarray), shape, dtype, offset, strides, and whether it is writable.
Layout = tuple[Any, tuple[int, ...], Any, int, tuple[int, ...] | None, bool]
Call = tuple[Callable[..., Any], tuple[Any, ...]]
_LoanNumbers = tuple[int, int, int, int]
_T = TypeVar("_T")

# Libraries add to these when they are imported. Pickle needs no help with the plain kinds.
_HANDLE_REDUCERS: dict[type, Any] = getattr(ForkingPickler, "_extra_reducers", {})
_PLAIN_KINDS = (types.MethodType, types.MethodDescriptorType, types.WrapperDescriptorType,
                functools.partial)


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


class CannotCarry(ValueError):
    """Says why a block cannot go by reference, and what to do."""


class Carrier(abc.ABC):
    """For one message. Each method gives the call that unpickles, or raises CannotCarry."""

    # Whether the message has such a thing as a descriptor, which only one reader can receive.
    has_handles = False

    @abc.abstractmethod
    def array(self, pin: Pin, layout: Layout) -> Call: ...

    @abc.abstractmethod
    def block(self, block: Block) -> Call: ...


def _daemon_has_ended() -> CannotCarry:
    return CannotCarry("its daemon has ended: send it while the daemon runs")


class Lending(Carrier):
    """As a context manager, it ends the loans if the message is not sent after all."""

    def __init__(self) -> None:
        self.loans: list[Loan] = []

    def __enter__(self) -> "Lending":
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is not None:
            self.cancel()

    def cancel(self) -> None:
        """Does nothing to a loan that has been borrowed."""
        for loan in self.loans:
            loan.cancel()

    def array(self, pin: Pin, layout: Layout) -> Call:
        return _receive_array, (*self._lend(pin), layout)

    def block(self, block: Block) -> Call:
        return _borrow, (*self._lend(block._pin()), block.metadata)

    def _lend(self, pin: Pin) -> tuple[Region, _LoanNumbers]:
        if (region := pin.region) in _regions.ended:
            raise _daemon_has_ended()
        try:
            loan, numbers = pin.lend()
        except KeyError as error:
            if not pin.inherited:
                raise
            raise KeyError("this array came through fork, and the parent has freed it: pass it to "
                           "the Process as an argument, or connect with inherit=True") from error
        except (OSError, RuntimeError):
            if not has_ended(region):
                raise
            _regions.ended.add(region)
            raise _daemon_has_ended() from None
        self.loans.append(loan)
        return region, numbers


class Naming(Carrier):
    """Its message can be read any number of times, for as long as it keeps `pins`."""

    def __init__(self) -> None:
        self.pins: list[Pin] = []

    def array(self, pin: Pin, layout: Layout) -> Call:
        return _resolve, (self._keep(pin), pin.ref(), b"", layout, {})

    def block(self, block: Block) -> Call:
        return _resolve, (self._keep(pin := block._pin()), pin.ref(), block.metadata, None, {})

    def _keep(self, pin: Pin) -> Region:
        if has_ended(region := pin.region):
            raise _daemon_has_ended()
        self.pins.append(pin)
        return region


def reduce_shared(value: Any, carrier: Carrier) -> Any:
    """A `reducer_override` for what lies in a region."""
    kind = type(value)
    if issubclass(kind, np.ndarray):
        return _reduce_array(value, carrier)
    if kind is Block:
        return carrier.block(value)
    if _is_storage(value):
        return NotImplemented if locate(_bytes_of(value)) is None else _reduce_storage(value)
    if kind.__name__ in ("DataFrame", "Series") and (lazy := _lazy_blocks(value)):
        function, arguments, state, *_ = value.__reduce_ex__(4)
        return function, arguments, (state, lazy), None, None, _set_lazy_state
    return NotImplemented


def reduce(value: Any, carrier: Carrier) -> Any:
    """The same, which also sends multiprocessing's handles, and the rest as a writable copy."""
    if (reduced := reduce_shared(value, carrier)) is not NotImplemented:
        return reduced
    kind = type(value)
    if kind is np.ndarray:  # With protocol 5, the copy of a read-only array would be read-only.
        return NotImplemented if value.flags.writeable else value.__reduce__()
    if _is_storage(value) and not value.is_shared():
        return _reduce_storage(value)
    if kind in _HANDLE_REDUCERS and kind not in _PLAIN_KINDS:
        reduced = _HANDLE_REDUCERS[kind](value)
        # torch's only take a tensor apart, and it is the storage that may be a handle.
        carrier.has_handles |= not reduced[0].__name__.startswith(("rebuild_tensor",
                                                                   "rebuild_typed_storage"))
        return reduced
    return NotImplemented


class Pickler(pickle.Pickler):
    carrier: Carrier

    def reducer_override(self, value: Any) -> Any:
        return reduce(value, self.carrier)


def warn_of_copy(why: object) -> None:
    warnings.warn("a shared array is sent as a copy, so writes to that will not reach it; "
                  f"{why}, or send its copy()", CopyWarning)


def check_own_block(pin: Pin) -> None:
    if pin.in_arena:
        raise CannotCarry("it is an arena's: make it with the client instead")


def _reduce_array(array: Array, carrier: Carrier) -> Any:
    if (place := locate(array)) is None:
        return NotImplemented
    pin, offset = place
    try:
        check_own_block(pin)
        call = carrier.array(pin, layout_of(array, offset))
    except CannotCarry as why:
        warn_of_copy(why)
        return NotImplemented
    if type(array) is np.ndarray:
        return call
    return *call, attributes_of(array), None, None, set_attributes


def _is_storage(value: Any) -> bool:
    """Of a tensor. torch's own reducer would move the tensor's bytes, in the sender too."""
    kind = type(value)
    return (kind.__name__ == "UntypedStorage" and kind.__module__ == "torch.storage"
            and value.device.type == "cpu" and value.nbytes() != 0)


def _bytes_of(storage: Any) -> Array:
    memory: Any = (ctypes.c_char * storage.nbytes()).from_address(storage.data_ptr())
    memory.storage = storage  # It keeps the bytes.
    return np.frombuffer(memory, "u1")


def _reduce_storage(storage: Any) -> Call:
    return _receive_storage, (type(storage), _bytes_of(storage))


def _receive_storage(kind: type, array: Array) -> Any:
    """Unpickling `kind` has imported torch."""
    if array.strides == (0,):  # The stand-in for an array that could not be received.
        return kind(array.size)
    tensor = sys.modules["torch"].from_numpy(array)
    if hasattr(tensor, "untyped_storage"):
        return tensor.untyped_storage()
    return tensor.storage().untyped()  # Before torch 2.


def _lazy_blocks(frame: Any) -> list[int]:
    """The blocks of a pandas object that are in a region, and that pandas copies before a write."""
    def is_lazy(block: Any) -> bool:
        values = getattr(block.values, "_ndarray", getattr(block.values, "_data", block.values))
        return (isinstance(values, np.ndarray) and locate(values) is not None
                and getattr(block, "refs", None) is not None and block.refs.has_reference())

    blocks = getattr(getattr(frame, "_mgr", None), "blocks", ())
    return [index for index, block in enumerate(blocks) if is_lazy(block)]


def _set_lazy_state(frame: Any, state_and_lazy: tuple[Any, list[int]]) -> None:
    state, lazy = state_and_lazy
    frame.__setstate__(state)
    for index in lazy:  # Anything that never goes can stand for the sender's original.
        frame._mgr.blocks[index].refs.add_index_reference(_set_lazy_state)


def _client(region: Region) -> Client:
    return cast(Client, _regions.client_of(region)._open())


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


def _borrow(region: Region, loan: _LoanNumbers, metadata: bytes = b"") -> Block | None:
    return _receiving("a shared array", lambda: _client(region).borrow(*loan, metadata))


def _receive_member(kind: Any, region: Region, name: str,
                    size: int, *options: Any) -> Any:
    return _receiving(f"the {kind.__name__.lower()} {name!r}",
                      lambda: kind._receive(_regions.client_of(region), name, size, *options))


def _receive_array(region: Region, loan: _LoanNumbers, layout: Layout) -> Array:
    block = _borrow(region, loan)
    return view_of(None if block is None else block._pin(), layout)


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
    for name, value in state.items():
        object.__setattr__(array, name, value._get() if isinstance(value, Ref) else value)
    return array


class Ref:
    """What `ref` returns. It unpickles as the shared array.

    A scheduler that runs a task in this process pickles nothing, so the task gets the Ref itself.
    For that, it can be indexed and assigned to, and ``numpy.asarray`` of it is the shared array.
    Another dtype gives a copy there, or a ValueError with ``copy=False``.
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


def _unpickle_ref(*arguments: Any) -> Array | Block | Ref:
    reference = Ref(*arguments)
    if _dask.is_scheduler():
        return reference
    _dask.note_if_scattered(resolved := reference._get(), reference)
    return resolved


def ref(array: Array | Block) -> Ref:
    """Gives a small object that any pickler can send, and that unpickles as the same shared array.

    It holds nothing, so keep the array. Once the block is gone, unpickling is a KeyError.

    Args:
        array: A shared array or a `Block`. For a tensor, pass ``tensor.numpy()``.

    Raises:
        ValueError: The array is not shared, or is an arena's.

    Example:
        >>> import pickle
        >>> grid = client.zeros(2)
        >>> pickle.loads(pickle.dumps(headfirst.ref(grid)))[0] = 5
        >>> grid.tolist()
        [5.0, 0.0]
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
