"""Finds the shared arrays, barriers and pipes that can be reached from an object."""

import builtins
import collections
import dataclasses
import gc
import sys
import types
from multiprocessing import queues
from typing import Any

import numpy as np

from .. import _core
from .._client import Client

# How many references one search follows, which bounds its time.
_MOST_REFERENCES = 20_000

# A module or a class leads to globals, and so to everything. A client has what it has published,
# which is not the child's to use. NumPy's ufuncs and generators hold capsules, but no arrays.
_NOT_ENTERED = (types.ModuleType, type, types.CodeType, Client, np.ufunc)
_GENERATORS = ("Generator", "BitGenerator", "RandomState")
_ATOMS = frozenset({bool, bytes, complex, float, int, str, type(None)})
_CONTAINERS: tuple[Any, ...] = (list, tuple, dict, set, frozenset, collections.deque)
_UNDERSTOOD = (np.ndarray, np.generic, np.dtype, np.flatiter, type(iter(range(0))),
               types.EllipsisType, types.NotImplementedType)
_IMMUTABLE_TYPE, _COLLECTED_TYPE = 1 << 8, 1 << 14  # Of a type's __flags__.


@dataclasses.dataclass
class Found:
    pins: list[_core.Pin] = dataclasses.field(default_factory=list)
    barriers: list[_core.Barrier] = dataclasses.field(default_factory=list)
    pipes: list[_core.Pipe] = dataclasses.field(default_factory=list)
    # False if something was too large to search, or does not show what it refers to.
    complete: bool = True


def _may_hide(kind: type) -> bool:
    """Whether it is a compiled class that is not known to show what its instances refer to."""
    compiled = (kind.__flags__ & _IMMUTABLE_TYPE
                or isinstance(vars(kind).get("__new__"), types.BuiltinFunctionType))
    if not compiled or issubclass(kind, _UNDERSTOOD):
        return False
    module = str(getattr(kind, "__module__", ""))
    if kind.__name__ == "PyCapsule":  # From Python 3.13 it is collected, but still shows nothing.
        return True
    if module == "builtins":  # So says any class that names no module.
        return not (kind.__flags__ & _COLLECTED_TYPE or vars(builtins).get(kind.__name__) is kind)
    return module.partition(".")[0] not in sys.stdlib_module_names


def _is_opaque(kind: type) -> bool:
    if issubclass(kind, types.FrameType):  # Its locals cannot be had without its globals.
        return True
    return (any(map(_may_hide, kind.__mro__))
            and not any(vars(base).get("__module__") == _core.__name__ for base in kind.__mro__))


def _inside(value: Any, most: int) -> list[Any] | None:
    """What an object refers to, or None if that is more than `most`. None of its code is run."""
    kind = type(value)
    if issubclass(kind, types.FunctionType):
        return [value.__closure__, value.__defaults__, value.__kwdefaults__, value.__dict__]
    if any(issubclass(kind, base) and base.__len__(value) > most for base in _CONTAINERS):
        return None
    inside = gc.get_referents(value)
    # The garbage collector is not told what NumPy's objects hold.
    if issubclass(kind, np.ndarray):
        plain = np.ndarray.view(value, np.ndarray)
        if plain.dtype.hasobject and plain.dtype.names:
            inside.extend(plain[name] for name in plain.dtype.names)
        elif plain.dtype.hasobject:
            inside.extend(plain.flat[:most + 1])
    elif issubclass(kind, (np.void, np.flatiter)):
        inside.append(value.base)
    return inside if len(inside) <= most else None


def _generators() -> tuple[type, ...]:
    """Importing numpy.random would seed it, and every forked child would draw the same numbers."""
    module = sys.modules.get("numpy.random")
    return tuple(getattr(module, name) for name in _GENERATORS if hasattr(module, name))


def search(root: object) -> Found:
    """Goes breadth first, so that a large argument does not hide the barrier beside it."""
    found, budget = Found(), _MOST_REFERENCES
    not_entered = _NOT_ENTERED + _generators()
    seen: dict[int, object] = {}  # It keeps the objects, so that no id is used again.
    kinds: set[int] = set()
    pending: collections.deque[Any] = collections.deque([root])
    while pending:
        value = pending.popleft()
        kind = type(value)
        if id(value) in seen or issubclass(kind, not_entered):
            continue
        seen[id(value)] = value
        if id(kind) not in kinds:
            kinds.add(id(kind))
            found.complete &= not _is_opaque(kind)
        if kind is _core.Pin:
            found.pins.append(value)
        elif issubclass(kind, _core.Barrier):
            found.barriers.append(value)
        elif issubclass(kind, _core.Pipe):
            found.pipes.append(value)
        elif issubclass(kind, _core.Block):
            try:
                found.pins.append(value._pin())
            except ValueError:  # It has been freed.
                pass
        elif issubclass(kind, np.ndarray) and (place := _core.locate(value)):
            found.pins.append(place[0])
        elif issubclass(kind, queues.Queue):  # What waits to be sent is the parent's to send.
            for name in ("_buffer", "pending_work_items"):
                unsent = vars(value).get(name)
                seen[id(unsent)] = unsent
        # No one object may use up the budget, which the small ones beside it need too.
        if (inside := _inside(value, budget // 2)) is None:
            found.complete = False
        else:
            budget -= len(inside)
            pending.extend(item for item in inside if type(item) not in _ATOMS)
    found.pins = list({id(pin): pin for pin in found.pins}.values())
    return found
