"""Turns a rank's state into arrays for a checkpoint, and back.

The entries are pickled, but each ndarray in them is left out and replaced by a number. A table says
how to make that array again: as a view of a `zeros` array, or of a *buffer* that is saved beside
the pickle. Arrays that overlap have one buffer, and so overlap again after a restart.

A buffer that is one of the arrays with which the program began is restored into that array. The
program made its other names for it at the start, so they then mean what they did at the checkpoint.

Checkpoints on disk hold these tables, so each later release must read them.
"""

import collections
import io
import itertools
import pickle
import weakref
from typing import Any, Iterable

import numpy as np

from .._arrays import Array
from .._core import prefault

_PICKLE_NAME = "state.pickle"
_PROTOCOL = 4
# A smaller array inside an entry gets no file of its own.
_SMALLEST_FILE = 1 << 16

# An array's entry, its place among that entry's arrays, and whether its base is meant instead.
Origin = tuple[str, int, bool]


class _Pickler(pickle.Pickler):
    def __init__(self, entries: dict[str, Any]) -> None:
        self.stream = io.BytesIO()
        super().__init__(self.stream, _PROTOCOL)
        self.arrays: list[Array] = []
        self.places: list[tuple[str, int]] = []
        self._numbers: dict[int, int] = {}
        for self._entry, value in entries.items():
            self._counter = itertools.count()
            try:
                self.dump(value)
            except Exception as error:
                raise TypeError(f"state.{self._entry} cannot be pickled ({error}): keep it outside "
                                "the state, and make it anew in each run") from error

    def persistent_id(self, value: Any) -> int | None:
        if type(value) is not np.ndarray or value.dtype.hasobject:
            return None
        number = self._numbers.setdefault(id(value), len(self.arrays))
        if number == len(self.arrays):
            self.arrays.append(value)
            self.places.append((self._entry, next(self._counter)))
        return number


class _Unpickler(pickle.Unpickler):
    def __init__(self, stream: bytes, arrays: list[Array]) -> None:
        super().__init__(io.BytesIO(stream))
        self._arrays = arrays

    def persistent_load(self, number: int) -> Array:
        return self._arrays[number]


def _address(array: Array) -> int:
    return int(array.__array_interface__["data"][0])


def _bounds(array: Array) -> tuple[int, int]:
    reaches = [(length - 1) * stride for length, stride in zip(array.shape, array.strides)]
    start = _address(array)
    return (start + sum(min(reach, 0) for reach in reaches),
            start + sum(max(reach, 0) for reach in reaches) + array.itemsize)


def _kind(array: Array) -> tuple[Any, ...]:
    return array.shape, array.dtype, array.flags.fnc


def _layout(array: Array, buffer: Array) -> tuple[Any, ...]:
    return array.shape, array.dtype, _address(array) - _address(buffer), array.strides


def _place(buffer: Any, shape: Any, dtype: Any, offset: int, strides: Any) -> Array:
    """The array that has this layout in the buffer."""
    return np.ndarray(shape, dtype, buffer, offset, strides)


def _base(array: Array) -> Array:
    """The contiguous array of which this is a view, or else itself."""
    base = array
    while isinstance(base.base, np.ndarray):
        base = base.base
    return base if base.flags.forc and array.size != 0 and not base.dtype.hasobject else array


def _any_overlap(arrays: Iterable[Array]) -> bool:
    return any(end > start for (_, end), (start, _) in
               itertools.pairwise(sorted(map(_bounds, arrays))))


class StateCodec:
    def __init__(self) -> None:
        self.shared: dict[str, Array] = {}
        self._initial: weakref.WeakValueDictionary[Origin, Array] = weakref.WeakValueDictionary()

    def note_initial(self, entries: dict[str, Any]) -> None:
        found = _Pickler(entries)
        for place, array in zip(found.places, found.arrays):
            self._initial[(*place, True)] = _base(array)
            self._initial[(*place, False)] = array

    def pack(self, entries: dict[str, Any]) -> dict[str, Array]:
        """Contiguous arrays, by name."""
        found = _Pickler(entries)
        origins = {id(array): origin for origin, array in self._initial.items()}
        relatives = collections.defaultdict(list)
        for array in found.arrays:
            relatives[id(_base(array))].append(array)
        overlapping = {base for base, arrays in relatives.items()
                       if len(arrays) > 1 and _any_overlap(arrays)}
        entry_of = {id(value): name for name, value in entries.items()}

        files = {_PICKLE_NAME: np.empty(0)}
        buffers: dict[int, tuple[Any, ...]] = {}
        views = []
        for (entry, place), array in zip(found.places, found.arrays):
            source: str | int | None = self._shared_name(array)
            if isinstance(source, str):
                buffer = self.shared[source]
            else:
                base = _base(array)
                is_new_view = id(base) in origins and id(array) not in origins
                buffer = base if id(base) in overlapping or is_new_view else array
                source = id(buffer)
            if isinstance(source, int) and source not in buffers:
                name = entry_of.get(source)
                if name is None and buffer.nbytes >= _SMALLEST_FILE:
                    name = f"{entry}-{place}"
                buffers[source] = (*self._store(buffer, name, files), origins.get(source))
            views.append((source, None if buffer is array else _layout(array, buffer),
                          array.flags.writeable, origins.get(id(array))))
        table = pickle.dumps((list(entries), buffers, views, found.stream.getvalue()), _PROTOCOL)
        return files | {_PICKLE_NAME: np.frombuffer(table, np.uint8)}

    def unpack(self, saved: dict[str, memoryview]) -> dict[str, Any]:
        """The entries. None of them refers to the bytes of `saved`."""
        names, buffers, views, stream = pickle.loads(saved[_PICKLE_NAME])
        sources: dict[str | int, Array] = dict(self.shared.items())
        for source, (stored, shape, dtype, order, origin) in buffers.items():
            data: Any = saved[stored] if isinstance(stored, str) else stored
            sources[source] = self._fill(np.ndarray(shape, dtype, data, order=order), origin)
        arrays = [self._view(sources[source], *how) for source, *how in views]
        unpickler = _Unpickler(stream, arrays)
        return {name: unpickler.load() for name in names}

    def _shared_name(self, array: Array) -> str | None:
        for name, shared in self.shared.items():
            if array.size != 0 and 0 <= _address(array) - _address(shared) < shared.nbytes:
                return name
        return None

    @staticmethod
    def _store(buffer: Array, name: str | None, files: dict[str, Array]) -> tuple[Any, ...]:
        """Adds it to `files` if it has a name. Gives that name or its bytes, and its layout."""
        order: Any = "F" if buffer.flags.fnc else "C"
        if name is None:
            return np.asarray(buffer).tobytes(order), buffer.shape, buffer.dtype, order
        while name in files:
            name += "-"
        files[name] = np.asarray(buffer, order=order)
        return name, buffer.shape, buffer.dtype, order

    def _fill(self, saved: Array, origin: Origin | None) -> Array:
        live = self._initial.get(origin) if origin else None
        if live is None or not live.flags.writeable or _kind(live) != _kind(saved):
            return saved.copy(order="K")
        prefault(live)
        live[...] = saved
        return live

    def _view(self, buffer: Array, layout: Any, writeable: bool, origin: Origin | None) -> Array:
        live = self._initial.get(origin) if origin else None
        if live is not None and _layout(live, buffer) == (layout or _layout(buffer, buffer)):
            return live
        array: Array = buffer if layout is None else _place(buffer, *layout)
        if not writeable:
            array = array.view()
            array.flags.writeable = False
        return array
