"""Tells whether two processes have equal values, which their pickles do not.

A pickle also depends on the order of a set, and on which equal strings are one object.
"""

import copyreg
import hashlib
import pickle
import types
from typing import Any, Iterable

import numpy as np

_ATOMS = (type(None), bool, int, float, complex, str, bytes, bytearray)
_NAMED = (type, types.FunctionType, types.BuiltinFunctionType, np.ufunc)


def digest(value: Any, parents: tuple[int, ...] = ()) -> bytes:
    """`parents` are the ids of the objects that contain the value."""
    def of_each(values: Iterable[Any]) -> list[bytes]:
        return [digest(item, (*parents, id(value))) for item in values]

    if type(value) in _ATOMS or isinstance(value, _NAMED):
        parts = [pickle.dumps(value)]
    elif id(value) in parents:
        parts = [b"cycle %d" % parents.index(id(value))]
    elif type(value) is np.ndarray and not value.dtype.hasobject:
        fields = value.dtype.names  # What lies between the fields may be anything.
        parts = [f"{value.dtype} {value.shape}".encode(),
                 *(of_each(value[name] for name in fields) if fields else [value.tobytes()])]
    elif type(value) in (list, tuple):
        parts = of_each(value)
    elif isinstance(value, (set, frozenset)):
        parts = sorted(of_each(value))
    elif type(value) is dict:
        parts = sorted(of_each(value.items()))
    else:
        reducer = copyreg.dispatch_table.get(type(value))
        reduced = reducer(value) if reducer else value.__reduce_ex__(4)
        parts = of_each([reduced] if isinstance(reduced, str) else
                        [*reduced[:3], *(list(items or ()) for items in reduced[3:5])])
    return hashlib.sha256(b"".join([type(value).__name__.encode(), *parts])).digest()
