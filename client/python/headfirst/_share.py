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


def _plain(part: Any) -> Array | None:
    if isinstance(part, pickle.PickleBuffer):
        return np.frombuffer(part.raw(), np.uint8)
    return np.ndarray.view(part, np.ndarray) if isinstance(part, np.ndarray) else None


def share(value: Any, maker: ArrayMaker) -> Any:
    splitter = _Splitter(file := io.BytesIO())
    splitter.dump(value)
    arrays = {place: array for place, part in enumerate(splitter.parts)
              if (array := _plain(part)) is not None}
    private = {place: array for place, array in arrays.items() if locate(array) is None}
    starts = [0, *itertools.accumulate(-(-array.nbytes // ALIGNMENT) * ALIGNMENT
                                       for array in private.values())]
    pin: Any = maker._reserve(starts[-1], 0) if private else None
    for (place, array), start in zip(private.items(), starts):
        order: Any = "F" if array.flags.fnc else "C"
        arrays[place] = np.ndarray(array.shape, array.dtype, pin, start, order=order)
        arrays[place][...] = array
    joiner = _Joiner(io.BytesIO(file.getbuffer()))
    joiner.parts = splitter.parts.copy()
    for place, array in arrays.items():
        array.flags.writeable = False
        original = splitter.parts[place]
        if type(original) not in (np.ndarray, np.memmap, pickle.PickleBuffer):
            array = array.view(type(original))
            set_attributes(array, share(attributes_of(original), maker))
        joiner.parts[place] = array
    return joiner.load()
