"""Makes a multiprocessing.Process hold the shared arrays that can be reached from it.

Under fork nothing is pickled, and start() drops the parent's references to the target and its
arguments. So the arrays are looked for, and the child is given a hold on their blocks. Under the
other start methods pickling lends them, and the loans must end if the child dies before reading.

A forked child also opens the barriers that can be reached from it, as unpickling them would. Any
child that ends normally closes its barriers and locks, since multiprocessing may skip destructors.
"""

import contextlib
import gc
import multiprocessing
import os
import threading
import types
from multiprocessing import connection, popen_fork, process, queues, util
from typing import Any, Callable, Iterable

import numpy as np

from .. import _core, _sync
from .._client import Client, has_ended
from . import loans

# A module, a class or a frame leads to globals, and so to everything. A client has what it has
# published, which is not the child's to use.
_NOT_ENTERED = (types.ModuleType, type, types.FrameType, types.CodeType, Client)
_ATOMS = frozenset({bool, bytes, complex, float, int, str, type(None)})


class _Thread(threading.local):
    # What the child that this thread is forking opens at its start.
    barriers: list[_core.Barrier] = []


_this_thread = _Thread()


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


def _reachable(root: object) -> tuple[list[_core.Pin], list[_core.Barrier]]:
    pins: list[_core.Pin] = []
    barriers: list[_core.Barrier] = []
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
        elif issubclass(kind, _core.Barrier):
            barriers.append(value)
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
    return list({id(pin): pin for pin in pins}.values()), barriers


def _when_ended(popen: Any, finish: Callable[[], None]) -> None:
    sentinel = os.dup(popen.sentinel)

    def watch() -> None:
        connection.wait([sentinel])
        os.close(sentinel)
        finish()

    threading.Thread(target=watch, name="headfirst-child-watcher", daemon=True).start()


def _fork(popen: Any, child: object, start: Callable[[Any, Any], None]) -> None:
    pins, barriers = _reachable(child) if _core.any_pins() or _sync.parties else ([], [])
    for barrier in barriers:
        with contextlib.suppress(ValueError):  # It is closed.
            barrier._expect_replacement()
    _this_thread.barriers = barriers
    try:
        _fork_holding(pins, popen, lambda: start(popen, child))
    finally:
        _this_thread.barriers = []


def _fork_holding(pins: list[_core.Pin], popen: Any, start: Callable[[], None]) -> None:
    if not pins:
        return start()
    # Nothing is handed out again in a region whose daemon has ended.
    ended = set(filter(has_ended, {pin.region for pin in pins}))
    _core.hold_for_next_fork([pin for pin in pins if pin.region not in ended])
    try:
        start()
    finally:
        _core.cancel_hold_for_next_fork()
    # A hold keeps an arena's block, but only the arena can keep an object in it from being reused.
    if in_arenas := [pin for pin in pins if pin.in_arena]:
        _when_ended(popen, in_arenas.clear)


def _spawn(popen: Any, child: object, start: Callable[[Any, Any], None]) -> None:
    lent: list[_core.Loan] = []
    outer, loans.this_thread.loans = loans.this_thread.loans, lent
    try:
        start(popen, child)
    except BaseException:
        loans.cancel(lent)
        raise
    finally:
        loans.this_thread.loans = outer
    if lent:
        _when_ended(popen, lambda: loans.cancel(lent))


def _join_barriers() -> None:
    barriers, _this_thread.barriers = _this_thread.barriers, []
    for barrier in barriers:
        with contextlib.suppress(Exception):  # If the child uses it, that raises the same error.
            barrier._join()


def _leave_unless_threads_remain() -> None:
    if all(thread.daemon or thread is threading.current_thread()
           for thread in threading.enumerate()):
        _sync.leave()


def install() -> None:
    plain_bootstrap = getattr(process.BaseProcess, "_bootstrap")

    def bootstrap(child: object, *arguments: Any, **keywords: Any) -> Any:
        _join_barriers()
        status = plain_bootstrap(child, *arguments, **keywords)
        if status == 0:
            _sync.leave()
        return status

    setattr(process.BaseProcess, "_bootstrap", bootstrap)
    if multiprocessing.parent_process() is not None:  # This child's own has begun already.
        util.Finalize(None, _leave_unless_threads_remain, exitpriority=-1)

    # The Popen of every start method derives from this one, and starts its child in __init__.
    plain_start = popen_fork.Popen.__init__

    def start(popen: Any, process_obj: object) -> None:
        (_fork if popen.method == "fork" else _spawn)(popen, process_obj, plain_start)

    setattr(popen_fork.Popen, "__init__", start)
