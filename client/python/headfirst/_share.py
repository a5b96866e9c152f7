"""Moves the arrays of any value into the region."""

import io
import itertools
import pickle
import types
from typing import Any

import numpy as np

from ._arrays import ALIGNMENT, Array, ArrayMaker
from ._core import Block, locate
from ._pickling import attributes_of, set_attributes


class _Splitter(pickle.Pickler):
    """Pickles all but `parts`: the buffers, and what an equal value has as the very same object."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file, 5)
        self.parts: list[Any] = []
        self._places: dict[int, int] = {}

    def persistent_id(self, value: Any) -> int | None:
        kind = type(value)
        if not issubclass(kind, (np.ndarray, pickle.PickleBuffer, Block, types.FunctionType, type)):
            return None
        if issubclass(kind, np.ndarray) and (value.dtype.hasobject or not value.nbytes):
            return None
        if id(value) not in self._places:
            self._places[id(value)] = len(self.parts)
            self.parts.append(value)
        return self._places[id(value)]


class _Joiner(pickle.Unpickler):
    parts: list[Any]

    def persistent_load(self, place: int) -> Any:
        return self.parts[place]


def _plain(part: Any) -> Array:
    if isinstance(part, pickle.PickleBuffer):
        return np.frombuffer(part.raw(), np.uint8)
    return np.ndarray.view(part, np.ndarray)


def _in_one_block(arrays: list[Array], maker: ArrayMaker) -> list[Array]:
    starts = [0, *itertools.accumulate(-(-it.nbytes // ALIGNMENT) * ALIGNMENT for it in arrays)]
    pin: Any = maker._reserve(starts[-1], 0) if arrays else None
    copies: list[Array] = []
    for array, start in zip(arrays, starts):
        order: Any = "F" if array.flags.fnc else "C"
        copies.append(np.ndarray(array.shape, array.dtype, pin, start, order=order))
        copies[-1][...] = array
    return copies


def share(value: Any, maker: ArrayMaker) -> Any:
    splitter = _Splitter(file := io.BytesIO())
    splitter.dump(value)
    parts = splitter.parts
    arrays = {place: _plain(part) for place, part in enumerate(parts)
              if issubclass(type(part), (np.ndarray, pickle.PickleBuffer))}
    to_copy = [place for place, array in arrays.items()
               if (found := locate(array)) is None or found[0].in_arena]
    arrays.update(zip(to_copy, _in_one_block([arrays[place] for place in to_copy], maker)))
    for place, array in arrays.items():
        array.flags.writeable = False
        if type(parts[place]) not in (np.ndarray, np.memmap, pickle.PickleBuffer):
            array = array.view(type(parts[place]))
            set_attributes(array, share(attributes_of(parts[place]), maker))
        parts[place] = array
    joiner = _Joiner(io.BytesIO(file.getbuffer()))
    joiner.parts = parts
    return joiner.load()
