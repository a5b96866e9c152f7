"""Pickles an item that is not plain data. Its shared blocks are the out-of-band buffers."""

import io
import pickle
from multiprocessing.reduction import ForkingPickler
from typing import Any, cast

import numpy as np

from ._arrays import Array
from ._client import Region
from ._core import Block, Pin, locate
from ._items import warn_of_copy
from ._pickling import Layout, attributes_of, layout_of, set_attributes, view_of


def _block(block: Block) -> Block:
    return block


def _array(block: Block, layout: Layout) -> Array:
    return view_of(block._pin(), layout)


class _Pickler(pickle.Pickler):
    region: Region

    def reducer_override(self, value: Any) -> Any:
        if type(value) is Block:
            return _block, (pickle.PickleBuffer(cast(Any, value._pin())),)
        if not issubclass(type(value), np.ndarray) or (place := locate(value)) is None:
            return NotImplemented
        pin, offset = place
        if pin.in_arena or pin.region != self.region:
            warn_of_copy(pin)
            return NotImplemented
        arguments = pickle.PickleBuffer(cast(Any, pin)), layout_of(value, offset)
        return _array, arguments, attributes_of(value) or None, None, None, set_attributes


def dumps(item: Any, region: Region) -> list[bytes | Pin]:
    """The pickle, and then a pin for each of its buffers."""
    pins: list[Pin] = []

    def in_band(buffer: pickle.PickleBuffer) -> bool:
        if not isinstance(owner := cast(Any, buffer.raw().obj), Pin):
            return True
        pins.append(owner)
        return False

    file = io.BytesIO()
    pickler = _Pickler(file, 5, buffer_callback=in_band)
    pickler.region = region
    # Plain pickle would send a Connection as the number of its descriptor.
    pickler.dispatch_table = ForkingPickler(file).dispatch_table
    pickler.dump(item)
    return [file.getvalue(), *pins]


def loads(parts: list[Any]) -> Any:
    return pickle.loads(parts[0], buffers=parts[1:])
