"""Large ordinary arrays on their way through the region.

An argument is copied into a block that nobody writes again, and that tasks share. Each task maps it
copy-on-write, so it is the task's own, and costs the worker only the pages that it writes.
"""

import ctypes
import dataclasses
import mmap
import os
import time
import weakref
from typing import Any, cast

import numpy as np

from .._arrays import ALIGNMENT, Array
from .._client import Client
from .._core import Pin, locate

LARGE_BYTES = 32 << 10
_SMALLEST_MAPPING = 1 << 20

_libc = ctypes.CDLL(None)
_libc.mmap.restype = ctypes.c_ssize_t
_libc.mmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t, *[ctypes.c_int] * 3, ctypes.c_int64]
_libc.munmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t]
_libc.memcmp.argtypes = [ctypes.c_void_p, ctypes.c_void_p, ctypes.c_size_t]


def _order_of(array: Array) -> Any:
    return "F" if array.flags.fnc else "C"


def mapping_of(array: Array) -> object:
    """The mapped file or multiprocessing's shared memory that an array lies in, or None."""
    base: Any = array
    while isinstance(base, (np.ndarray, memoryview)):
        base = base.obj if isinstance(base, memoryview) else base.base
    is_multiprocessings = isinstance(base, ctypes.Array) and hasattr(base, "_wrapper")
    return base if is_multiprocessings or isinstance(base, mmap.mmap) else None


def copy_into_region(array: Array, client: Client) -> Array | None:
    """None if there is no room."""
    if (pin := client._open().try_allocate_pin(array.nbytes, ALIGNMENT)) is None:
        return None
    shared: Array = np.ndarray(array.shape, array.dtype, cast(Any, pin), order=_order_of(array))
    shared[...] = array
    return shared


@dataclasses.dataclass
class Copy:
    shared: Array
    # When it was last known to be equal to `source`, which keeps other arrays from that address.
    equal_at: int
    source: Array | None


class Copies:
    """The copies that some message still keeps."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._by_place: weakref.WeakValueDictionary[object, Copy] = weakref.WeakValueDictionary()

    def of(self, array: Array, not_before: int) -> Copy | None:
        """A copy of the array as it was at some time after `not_before`, if there is room."""
        place = array.ctypes.data, array.shape, array.strides, array.dtype
        copy, now = self._by_place.get(place), time.monotonic_ns()
        if copy is not None and copy.equal_at > not_before:
            return copy
        if copy is not None and _has_bytes_of(copy.shared, array):
            copy.equal_at, copy.source = now, array
            return copy
        if (shared := copy_into_region(array, self._client)) is None:
            return None
        copy = self._by_place[place] = Copy(shared, now, array)
        return copy

    def forget_sources(self) -> None:
        for copy in list(self._by_place.values()) if self._by_place else ():
            copy.equal_at, copy.source = 0, None


def _has_bytes_of(shared: Array, array: Array) -> bool:
    array = np.asarray(array, order=_order_of(array))
    return bool(_libc.memcmp(shared.ctypes.data, array.ctypes.data, array.nbytes) == 0)


def copy_out(shared: Array) -> Array:
    return shared.copy(order="K")


def copy_on_write(shared: Array) -> Array:
    """The same, by mapping the bytes of a Copy where that pays and can be done."""
    if shared.nbytes < _SMALLEST_MAPPING:
        return copy_out(shared)
    pin = cast(tuple[Pin, int], locate(shared))[0]
    page, skipped = divmod(pin.ref()[0], mmap.PAGESIZE)
    size = skipped + shared.nbytes
    try:
        with open(pin.region[0] + b"/region", "rb", buffering=0) as file:
            address = -1 if os.fstat(file.fileno()).st_ino != pin.region[1] else _libc.mmap(
                None, size, mmap.PROT_READ | mmap.PROT_WRITE, mmap.MAP_PRIVATE, file.fileno(),
                page * mmap.PAGESIZE)
    except OSError:
        address = -1
    if address == -1:
        return copy_out(shared)
    memory: Any = (ctypes.c_char * size).from_address(address)
    memory.pin = pin  # The pages that have not been written are still the block's.
    weakref.finalize(memory, _libc.munmap, address, size).atexit = False
    return np.ndarray(shared.shape, shared.dtype, memory, skipped, shared.strides)
