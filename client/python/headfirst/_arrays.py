"""NumPy arrays over pinned bytes, and their descriptions as plain data."""

import abc
import json
import math
import operator
from typing import Any, Iterable, Literal, SupportsIndex, cast

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from ._core import Pin, locate, parse_size
from ._exact import CLASSES, exact_array

Array = NDArray[Any]
Shape = SupportsIndex | Iterable[SupportsIndex]
Size = SupportsIndex | float | str
Order = Literal["C", "F"]
ALIGNMENT = 64
# What reading a description that another program wrote may raise.
MALFORMED = (ValueError, TypeError, LookupError, OverflowError, RuntimeError, SyntaxError)
_NUMBERS: dict[object, np.dtype[Any]] = {
    kind: np.dtype(kind)
    for kind in (bool, int, float, complex, *(np.dtype(code).type for code in "?bhilBHILefdFD"))}


def checked_size(size: SupportsIndex) -> int:
    number = operator.index(size)
    if number < 0:
        raise ValueError(f"a size or dimension cannot be {number}: give 0 or more")
    return min(number, 2**64 - 1)


def byte_count(size: Size) -> int:
    """A size as people type or compute it, rounded up to whole bytes."""
    if type(size) is int:
        return checked_size(size)
    if isinstance(size, str):
        try:
            return byte_count(int(size) if size.isdecimal() else float(size))
        except ValueError:
            return parse_size(size)
    if isinstance(size, SupportsIndex):
        return checked_size(size)
    if not 0 <= size < math.inf:
        raise ValueError(f"a size cannot be {size}: give a number of bytes, 0 or more")
    return checked_size(math.ceil(size))


def seconds(wait: float) -> float:
    if not wait >= 0:
        raise ValueError(f"cannot wait {wait} seconds: give 0 or more")
    return math.inf if wait is True else wait


def plain_dtype(dtype: DTypeLike) -> np.dtype[Any]:
    plain = np.dtype(dtype)
    if plain.hasobject:
        raise TypeError(f"dtype {plain} holds pointers, which mean nothing in another process: "
                        "use numbers, fixed-size strings or structures of them")
    return plain


def shape_and_dtype(shape: Shape, dtype: DTypeLike) -> tuple[tuple[int, ...], np.dtype[Any]]:
    """What an array that is made with these arguments has."""
    plain = plain_dtype(dtype)
    if plain.itemsize == 0:
        plain = np.empty(0, plain).dtype  # "U" alone means "U1".
    try:
        dimensions = [checked_size(cast(SupportsIndex, shape))]
    except TypeError:
        dimensions = [checked_size(n) for n in cast(Iterable[SupportsIndex], shape)]
    return (*dimensions, *plain.shape), plain.base


class ArrayMaker(abc.ABC):
    """NumPy's constructors, for writable arrays in the region at addresses aligned to 64.

    `wait` is how many seconds to wait for room, or True for no limit.
    """

    @abc.abstractmethod
    def _reserve(self, size: int, wait: float) -> Pin:
        ...

    def empty(self, shape: Shape, dtype: DTypeLike = float, order: Order = "C", *,
              wait: float = 0) -> Array:
        """Makes a shared array whose bytes are not cleared.

        It is aligned to 64 bytes, and is freed when it and its views have gone.

        Args:
            shape: A length, or a sequence of lengths.
            dtype: Any of NumPy's that holds no Python objects.
            order: "C" or "F".
            wait: Seconds to wait for room, or True for no limit.

        Raises:
            MemoryError: The region or the quota has no room.
            TimeoutError: No room came within ``wait``.
            TypeError: The dtype holds Python objects.
        """
        # The commonest requests need none of the checks, which take as long as the daemon does.
        if type(shape) is int and 0 <= shape < 1 << 56 and type(dtype) is type:
            if (number := _NUMBERS.get(dtype)) is not None:
                pin: Any = self._reserve(shape * number.itemsize, wait)
                return np.ndarray(shape, number, pin, 0, None, order)
        return self._make(shape, dtype, order, wait)[0]

    def zeros(self, shape: Shape, dtype: DTypeLike = float, order: Order = "C", *,
              wait: float = 0) -> Array:
        """Makes a shared array of zeros.

        ``shape``, ``dtype``, ``order``, ``wait`` and the errors are as for `empty`.
        """
        array, pin = self._make(shape, dtype, order, wait)
        np.ndarray(array.nbytes, np.uint8, cast(Any, pin)).fill(0)
        return array

    def array(self, data: ArrayLike, dtype: DTypeLike = None, order: Order | None = None, *,
              wait: float = 0) -> Array:
        """Copies a value into a new, contiguous shared array.

        A ``matrix`` or a ``recarray`` keeps its class.

        Args:
            data: An array, or whatever ``numpy.array`` takes.
            dtype: The copy's, by default that of ``data``.
            order: "C" or "F". By default it is "F" only if ``data`` is.
            wait: Seconds to wait for room, or True for no limit.

        Raises:
            TypeError, ValueError: The copy would lose something, such as a mask, a table's labels
                or a large integer's digits. Pass ``numpy.asarray(data)`` for the elements alone.
            MemoryError: The region or the quota has no room.
            TimeoutError: No room came within ``wait``.
        """
        source = exact_array(data, dtype)
        order = order or ("F" if source.flags.fnc else "C")
        array = self.empty(source.shape, source.dtype, order, wait=wait)
        array[...] = source
        return array if type(source) is np.ndarray else array.view(type(source))

    def _make(self, shape: Shape, dtype: DTypeLike, order: Order, wait: float) -> tuple[Array, Pin]:
        dimensions, plain = shape_and_dtype(shape, dtype)
        pin = self._reserve(checked_size(math.prod(dimensions) * plain.itemsize), wait)
        return np.ndarray(dimensions, plain, cast(Any, pin), order=order), pin


def is_shared(array: Array) -> bool:
    """Tells whether the bytes of ``array`` are in a region, whatever made this view of them.

    Example:
        >>> grid = client.zeros((4, 4))
        >>> headfirst.is_shared(grid[1:]), headfirst.is_shared(grid + 1)
        (True, False)
    """
    if not isinstance(array, np.ndarray):
        array = np.asarray(array)
    return locate(array) is not None


def _encode(dtype: np.dtype[Any]) -> object:
    if dtype.metadata:
        raise TypeError(f"the metadata of dtype {dtype} would be lost: view the array as a dtype "
                        "that has none")
    if dtype.subdtype:
        return [_encode(dtype.subdtype[0]), dtype.subdtype[1]]
    if dtype.names is None or dtype.fields is None:
        return dtype.str
    fields = [dtype.fields[name] for name in dtype.names]
    return {"names": dtype.names, "formats": [_encode(field[0]) for field in fields],
            "offsets": [field[1] for field in fields], "itemsize": dtype.itemsize,
            **({"aligned": True} if dtype.isalignedstruct else {})}


def dtype_of(code: Any) -> np.dtype[Any]:
    if isinstance(code, list):
        return plain_dtype((dtype_of(code[0]), tuple(code[1])))
    if isinstance(code, dict):
        formats = [dtype_of(field) for field in code["formats"]]
        return plain_dtype(cast(Any, {**code, "formats": formats}))
    return plain_dtype(str(code))


def dtype_code(dtype: np.dtype[Any]) -> object:
    if dtype.isbuiltin == 1 and not dtype.hasobject:
        return dtype.str
    code = json.loads(json.dumps(_encode(plain_dtype(dtype))))
    if dtype_of(code) != dtype:
        raise TypeError(f"dtype {dtype} cannot be described exactly: leave out its titles")
    return code


def description_of(array: Array, offset: int) -> dict[str, Any]:
    description = {"dtype": dtype_code(array.dtype), "shape": array.shape}
    if array.size != 0:
        description.update(strides=array.strides, offset=offset)
    if not array.flags.writeable:
        description["readonly"] = True
    if type(array) in CLASSES.values():
        description["class"] = type(array).__name__
    return description


def describe(array: Array, offset: int) -> bytes:
    """JSON from which `view` makes the same array of the same bytes."""
    return json.dumps(description_of(array, offset), separators=(",", ":")).encode()


def describe_new(shape: tuple[int, ...], dtype: np.dtype[Any], order: Order) -> bytes:
    """The same for a contiguous array that has no bytes yet."""
    if order not in ("C", "F"):
        raise ValueError(f"order cannot be {order!r}: give 'C' or 'F'")
    strides = [dtype.itemsize * math.prod(shape[axis + 1:] if order == "C" else shape[:axis])
               for axis in range(len(shape))]
    return json.dumps({"dtype": dtype_code(dtype), "shape": shape, "strides": strides},
                      separators=(",", ":")).encode()


def described_array(buffer: Any, description: dict[str, Any]) -> Array:
    """Raises one of MALFORMED unless the description is of an array inside the buffer."""
    size = len(memoryview(buffer))
    dtype = dtype_of(description["dtype"])
    shape = [checked_size(n) for n in description["shape"]]
    offset = checked_size(description.get("offset", 0))
    strides = description.get("strides")
    # NumPy checks this too, but in arithmetic that can overflow.
    reaches = ([(math.prod(shape) - 1) * dtype.itemsize] if strides is None else
               [(n - 1) * operator.index(step) for n, step in zip(shape, strides, strict=True)])
    start = offset + sum(min(reach, 0) for reach in reaches)
    end = offset + sum(max(reach, 0) for reach in reaches) + dtype.itemsize
    if 0 not in shape and (start < 0 or end > size):
        raise ValueError(f"shape {tuple(shape)} of {dtype} is larger than its {size} bytes")
    array: Array = np.ndarray(shape, dtype, buffer, offset, strides)
    if "class" in description:
        array = array.view(CLASSES.get(description["class"], np.ndarray))
    if description.get("readonly"):
        array.flags.writeable = False
    return array


def view(pin: Pin, metadata: bytes) -> Array:
    """The array that `metadata` describes or, if it describes none, the bytes."""
    try:
        description = json.loads(metadata) if metadata else None
    except (ValueError, RecursionError):
        description = None
    if not isinstance(description, dict) or not {"dtype", "shape"} <= description.keys():
        return np.ndarray(len(memoryview(cast(Any, pin))), np.uint8, cast(Any, pin))
    try:
        return described_array(pin, description)
    except MALFORMED as error:
        raise ValueError(f"the block's metadata describes no array in it: {error}; "
                         "open_block() gives its bytes") from None
