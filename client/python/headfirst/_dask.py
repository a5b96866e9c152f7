"""Keeps Dask from copying the array of a ref on its way to a task.

Nothing plainer than the stack tells who unpickles: all call the same `pickle.loads`, and a local
cluster runs its scheduler in the user's own process.
"""

import functools
import pickle
import sys
import traceback
import weakref
from typing import Any, cast

import numpy as np

from ._arrays import Array

_scattered: dict[int, object] = {}  # The ref of each such array, by the array's id.


def _is_called_by(module: str) -> bool:
    return module in sys.modules and any(frame.f_globals.get("__name__") == module
                                         for frame, _ in traceback.walk_stack(sys._getframe(1)))


def is_scheduler() -> bool:
    """A current one unpickles each task and pickles it again."""
    return _is_called_by("distributed.scheduler")


def note_if_scattered(array: object, ref: object) -> None:
    """A worker passes scattered data on to others, with Dask's own serializer for arrays."""
    if isinstance(array, np.ndarray) and _is_called_by("distributed.protocol.serialize"):
        _wrap_serializer(cast(Any, type(array)))
        _scattered[id(array)] = ref
        weakref.finalize(array, _scattered.pop, id(array))


@functools.cache
def _wrap_serializer(kind: type) -> None:
    serializers = sys.modules["distributed.protocol.serialize"].dask_serialize
    plain = serializers.dispatch(kind)

    def serialize(array: Array, context: Any = None) -> Any:
        if id(array) not in _scattered:
            return plain(array, context=context)
        return {"pickle": True}, [pickle.dumps(_scattered[id(array)])]

    if plain is serializers.dispatch(np.ndarray):  # Only its reader knows that header.
        serializers.register(kind, serialize)
