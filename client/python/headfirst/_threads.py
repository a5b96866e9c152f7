"""The threads that work behind a program's back, none of which is there when it forks.

From 3.12 Python warns of a fork beside any other thread, and a program cannot end one that it did
not start. Ours are the library's flushers, which send deferred frees, and the watcher of children.
"""

import contextlib
import os
import threading
import time
from multiprocessing import connection
from typing import Callable, Iterator

from . import _core

_WATCHERS_NAME = "headfirst-child-watcher"


class _Watcher:
    """Has one thread, while there is something to watch and nobody has paused it."""

    def __init__(self) -> None:
        self.finishes: dict[int, Callable[[], None]] = {}  # By sentinel. Add to it in a pause.
        self._lock = threading.RLock()
        self._pauses = 0
        self._thread: threading.Thread | None = None
        self._stop: connection.Connection | None = None

    def pause(self) -> None:
        with self._lock:
            self._pauses += 1
            thread, self._thread = self._thread, None
            if thread is None or self._stop is None:
                return
            with self._stop as stop:
                stop.send_bytes(b"")  # A close would not do: a child may have that descriptor too.
                thread.join()
                self._stopped.close()
            _wait_until_uncounted(thread)

    def resume(self) -> None:
        with self._lock:
            self._pauses = max(self._pauses - 1, 0)
            if self._pauses or self._thread is not None or not self.finishes:
                return
            self._stopped, self._stop = connection.Pipe(duplex=False)
            thread = threading.Thread(target=self._watch, args=(self._stopped,),
                                      name=_WATCHERS_NAME, daemon=True)
            with contextlib.suppress(RuntimeError):  # The interpreter is exiting.
                thread.start()
                self._thread = thread

    def _watch(self, stopped: connection.Connection) -> None:
        ready: list[object] = []
        while self.finishes and stopped not in ready:
            ready = [*connection.wait([stopped, *self.finishes])]
            for sentinel in [sentinel for sentinel in self.finishes if sentinel in ready]:
                finish = self.finishes.pop(sentinel)
                os.close(sentinel)
                finish()


def _wait_until_uncounted(thread: threading.Thread) -> None:
    """The kernel counts a thread for a moment after its join. Under gevent it was a greenlet."""
    deadline = time.monotonic() + 1
    while (thread.native_id != threading.get_native_id() and time.monotonic() < deadline
           and os.path.exists(f"/proc/self/task/{thread.native_id}")):
        time.sleep(20e-6)


_watcher = _Watcher()


def _pause() -> None:
    try:
        _watcher.pause()  # It comes first, since it may leave the flushers work.
    finally:
        _core.pause_flushers()


def _resume() -> None:
    _core.resume_flushers()
    _watcher.resume()


def _forget() -> None:
    global _watcher
    inherited, _watcher = _watcher, _Watcher()
    for sentinel in inherited.finishes:
        with contextlib.suppress(OSError):
            os.close(sentinel)


@contextlib.contextmanager
def paused() -> Iterator[None]:
    """For a fork. Some Pythons count threads only after the hooks of `install` have all run."""
    try:
        _pause()
        yield
    finally:
        _resume()


def when_ended(sentinel: int, finish: Callable[[], None]) -> None:
    """Calls `finish` in the watcher's thread once the process with that sentinel has ended."""
    if threading.current_thread().name == _WATCHERS_NAME:
        _watcher.finishes[os.dup(sentinel)] = finish
        return
    try:
        _watcher.pause()
        _watcher.finishes[os.dup(sentinel)] = finish
    finally:
        _watcher.resume()


def install() -> None:
    os.register_at_fork(before=_pause, after_in_parent=_resume, after_in_child=_forget)
