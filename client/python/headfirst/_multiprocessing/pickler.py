"""Makes multiprocessing's pickler send what is shared by reference."""

from multiprocessing.reduction import ForkingPickler
from typing import Any, cast

from .._core import Block
from .._pickling import reduce_array, reduce_block


def install() -> None:
    # Unlike an entry in the dispatch table, this sees subclasses, and can decline an array.
    earlier = getattr(ForkingPickler, "reducer_override", None)

    def both(pickler: object, value: object) -> Any:
        reduced = reduce_array(pickler, value)
        return cast(Any, earlier)(pickler, value) if reduced is NotImplemented else reduced

    setattr(ForkingPickler, "reducer_override", reduce_array if earlier is None else both)
    ForkingPickler.register(Block, reduce_block)
