"""Makes a multiprocessing.Process hold the shared arrays that can be reached from it.

Under fork nothing is pickled, and start() drops the parent's references to the target and its
arguments. So the arrays are looked for, and the child is given a hold on their blocks. Under the
other start methods pickling lends them, and the loans must end if the child dies before reading.
"""

import gc
import os
import threading
import types
from multiprocessing import connection, popen_fork, queues
from typing import Any, Callable, Iterable

import numpy as np

from . import _core, _loans
from ._client import Client, has_ended

# A module, a class or a frame leads to globals, and so to everything. A client has what it has
# published, which is not the child's to use.
_NOT_ENTERED = (types.ModuleType, type, types.FrameType, types.CodeType, Client)
_ATOMS = frozenset({bool, bytes, complex, float, int, str, type(None)})


def _inside(value: Any) -> Iterable[Any]:
    """What an object refers to. None of its own code is run."""
    kind = type(value)
    if issubclass(kind, types.FunctionType):
        return value.__closure__, value.__defaults__, value.__kwdefaults__, value.__dict__
    inside = gc.get_referents(value)
    # The garbage collector is not told what NumPy's objects hold.
    if issubclass(kind, np.ndarray):
        plain = np.ndarray.view(value, np.ndarray)
        if plain.dtype.hasobject and plain.dtype.names:
            inside.extend(plain[name] for name in plain.dtype.names)
        elif plain.dtype.hasobject:
            inside.extend(plain.flat)
    elif issubclass(kind, (np.void, np.flatiter)):
        inside.append(value.base)
    return inside


def reachable_pins(root: object) -> list[_core.Pin]:
    pins: list[_core.Pin] = []
    seen: dict[int, object] = {}  # It keeps the objects, so that no id is used again.
    pending: list[Any] = [root]
    while pending:
        value = pending.pop()
        kind = type(value)
        if id(value) in seen or issubclass(kind, _NOT_ENTERED):
            continue
        seen[id(value)] = value
        if kind is _core.Pin:
            pins.append(value)
        elif issubclass(kind, _core.Block):
            try:
                pins.append(value._pin())
            except ValueError:  # It has been freed.
                pass
        elif issubclass(kind, np.ndarray) and (place := _core.locate(value)):
            pins.append(place[0])
        elif issubclass(kind, queues.Queue):  # What waits to be sent is the parent's to send.
            for name in ("_buffer", "pending_work_items"):
                unsent = vars(value).get(name)
                seen[id(unsent)] = unsent
        pending.extend(item for item in _inside(value) if type(item) not in _ATOMS)
    return list({id(pin): pin for pin in pins}.values())


def _when_ended(popen: Any, finish: Callable[[], None]) -> None:
    sentinel = os.dup(popen.sentinel)

    def watch() -> None:
        connection.wait([sentinel])
        os.close(sentinel)
        finish()

    threading.Thread(target=watch, name="headfirst-child-watcher", daemon=True).start()


def _fork(popen: Any, process: object, start: Callable[[Any, Any], None]) -> None:
    pins = reachable_pins(process) if _core.any_pins() else []
    if not pins:
        return start(popen, process)
    # Nothing is handed out again in a region whose daemon has ended.
    ended = set(filter(has_ended, {pin.region for pin in pins}))
    _core.hold_for_next_fork([pin for pin in pins if pin.region not in ended])
    try:
        start(popen, process)
    finally:
        _core.cancel_hold_for_next_fork()
    # A hold keeps an arena's block, but only the arena can keep an object in it from being reused.
    if in_arenas := [pin for pin in pins if pin.in_arena]:
        _when_ended(popen, in_arenas.clear)


def _spawn(popen: Any, process: object, start: Callable[[Any, Any], None]) -> None:
    loans: list[_core.Loan] = []
    outer, _loans.this_thread.loans = _loans.this_thread.loans, loans
    try:
        start(popen, process)
    except BaseException:
        _loans.cancel(loans)
        raise
    finally:
        _loans.this_thread.loans = outer
    if loans:
        _when_ended(popen, lambda: _loans.cancel(loans))


def install() -> None:
    # The Popen of every start method derives from this one, and starts its child in __init__.
    plain_start = popen_fork.Popen.__init__

    def start(popen: Any, process_obj: object) -> None:
        (_fork if popen.method == "fork" else _spawn)(popen, process_obj, plain_start)

    setattr(popen_fork.Popen, "__init__", start)
