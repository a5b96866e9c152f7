"""Pickles an item that is not plain data. Its shared blocks are the out-of-band buffers."""

import io
import pickle
from typing import Any, cast

from ._arrays import Array
from ._core import Block, Pin
from ._pickling import Call, CannotCarry, Carrier, Layout, Pickler, view_of
from ._regions import Region


def _block(block: Block) -> Block:
    return block


def _array(block: Block, layout: Layout) -> Array:
    return view_of(block._pin(), layout)


def check_region(pin: Pin, region: Region) -> None:
    if pin.region != region:
        raise CannotCarry("the block is another daemon's: use a queue of that daemon")


class Attaching(Carrier):
    def __init__(self, region: Region) -> None:
        self._region = region
        self.pins: list[Pin] = []

    def array(self, pin: Pin, layout: Layout) -> Call:
        return _array, (self._buffer(pin), layout)

    def block(self, block: Block) -> Call:
        return _block, (self._buffer(block._pin()),)

    def in_band(self, buffer: pickle.PickleBuffer) -> bool:
        if isinstance(owner := cast(Any, memoryview(buffer).obj), Pin):
            self.pins.append(owner)
        return not isinstance(owner, Pin)

    def _buffer(self, pin: Pin) -> pickle.PickleBuffer:
        check_region(pin, self._region)
        return pickle.PickleBuffer(cast(Any, pin))


def dumps(item: Any, region: Region) -> list[bytes | Pin]:
    """The pickle, and then a pin for each of its buffers."""
    carrier, file = Attaching(region), io.BytesIO()
    pickler = Pickler(file, 5, buffer_callback=carrier.in_band)
    pickler.carrier = carrier
    pickler.dump(item)
    return [file.getvalue(), *carrier.pins]


def loads(parts: list[Any]) -> Any:
    return pickle.loads(parts[0], buffers=parts[1:])
