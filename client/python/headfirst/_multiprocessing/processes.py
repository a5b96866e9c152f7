"""Makes a multiprocessing.Process hold the shared arrays that can be reached from it.

Under fork nothing is pickled, and start() drops the parent's references to the target and its
arguments. So the arrays are looked for, and the child is given a hold on their blocks, or on
every block if the search may have missed one. Under the other start methods pickling lends them,
and the loans must end if the child dies before reading.

A forked child also opens the barriers and pipes that can be reached from it, as unpickling would.
Any child that ends normally closes those and its locks, since multiprocessing may skip destructors.
One that fails leaves them open, even if it runs destructors, so the others are told of a death.
"""

import atexit
import contextlib
import functools
import sys
import threading
import traceback
import types
from multiprocessing import pool, popen_fork, process, util
from typing import Any, Callable

from .. import _core, _pipe, _reimport, _sync, _threads
from .._regions import has_ended
from . import loans
from .search import Found, search


class _Thread(threading.local):
    # What the child that this thread is forking opens at its start.
    members: list[_core.Barrier | _core.Pipe] = []


_this_thread = _Thread()


def _fork(popen: Any, child: object, start: Callable[[Any, Any], None]) -> None:
    found = search(child) if _core.any_pins() or _sync.parties else Found()
    pins, barriers = found.pins if found.complete else _core.all_pins(), found.barriers
    for barrier in barriers:
        with contextlib.suppress(ValueError):  # It is closed.
            barrier._expect_replacement()
    _this_thread.members = [*barriers, *found.pipes]
    try:
        _pass_to_next_child(found.pipes, True)
        with _threads.paused():
            _fork_holding(pins, popen, lambda: start(popen, child))
    finally:
        _this_thread.members = []
        _pass_to_next_child(found.pipes, False)


def _pass_to_next_child(pipes: list[_core.Pipe], passing: bool) -> None:
    for pipe in pipes:
        with contextlib.suppress(OSError, KeyError):  # It is closed, or has gone.
            pipe._pass_to_next_child(passing)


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
        _threads.when_ended(popen.sentinel, in_arenas.clear)


def _spawn(popen: Any, child: object, start: Callable[[Any, Any], None]) -> None:
    _, carrier = loans.lending(start, popen, child)
    ends = _pipe.passed.pop(popen, ())

    def finish() -> None:
        carrier.cancel()
        for end in ends:  # The child may have failed before it had them, or dropped them unused.
            end._recipient_has_ended()

    if carrier.loans:
        _threads.when_ended(popen.sentinel, finish)


def _join_members() -> None:
    members, _this_thread.members = _this_thread.members, []
    for member in members:
        with contextlib.suppress(Exception):  # If the child uses it, that raises the same error.
            member._join()


class _LeavesWhenDropped:
    def __del__(self) -> None:
        _sync.leave()


def _leave_last(bootstrap: types.FrameType) -> None:
    """Leaves after the child's finalizers and atexit's functions, which may still use a pipe."""
    callers = {frame.f_globals.get("__name__") for frame, _ in traceback.walk_stack(bootstrap)}
    forked = callers & {"multiprocessing.popen_fork", "multiprocessing.forkserver"}
    if forked and util.is_exiting():
        _sync.leave()  # A Python that has run the finalizers by now gives a forked child no atexit.
    else:
        # atexit would call a new function first, but drops its arguments only after the last one.
        atexit.register(id, _LeavesWhenDropped())


def install() -> None:
    util.register_after_fork(_sync, lambda _: _join_members())
    plain_flush = getattr(util, "_flush_std_streams")

    # This comes after a child's threads have ended. Unlike a finalizer it can tell a normal end
    # from a failure, and unlike a wrapper of _bootstrap it serves a child that imports us late.
    def flush() -> None:
        plain_flush()
        caller = sys._getframe(1)
        if caller.f_code.co_name != "_bootstrap":
            return
        if caller.f_locals.get("exitcode") == 0:
            _reimport.check()
            _leave_last(caller)
        else:
            _sync.stay_until_death()

    setattr(util, "_flush_std_streams", flush)
    plain_bootstrap = getattr(process.BaseProcess, "_bootstrap")

    @functools.wraps(plain_bootstrap)
    def bootstrap(child: Any, *arguments: Any, **keywords: Any) -> Any:
        # A pool would replace a worker that fails here for ever, so its tasks fail instead.
        if getattr(child, "_target", None) is not getattr(pool, "worker"):
            _reimport.check()
        return plain_bootstrap(child, *arguments, **keywords)

    setattr(process.BaseProcess, "_bootstrap", bootstrap)

    # The Popen of every start method derives from this one, and starts its child in __init__.
    plain_start = popen_fork.Popen.__init__

    def start(popen: Any, process_obj: object) -> None:
        (_fork if popen.method == "fork" else _spawn)(popen, process_obj, plain_start)

    setattr(popen_fork.Popen, "__init__", start)
