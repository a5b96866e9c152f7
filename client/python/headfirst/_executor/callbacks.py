"""Runs the futures' callbacks in order, in a thread that no task waits for."""

import logging
import queue
import threading
from typing import Any, Callable


class _Thread(threading.local):
    must_not_block = False  # Whether it is one of a manager's.


this_thread = _Thread()


class Callbacks:
    def __init__(self) -> None:
        self.thread = threading.Thread(target=self._run, name="headfirst-callbacks")
        self._due: queue.SimpleQueue[tuple[Callable[[Any], object], Any] | None] = (
            queue.SimpleQueue())
        self._starting = threading.Lock()

    def call(self, callback: Callable[[Any], object], future: object) -> None:
        """The program's own threads call it themselves, as with any future."""
        if this_thread.must_not_block and self._has_thread():
            self._due.put((callback, future))
        else:
            callback(future)

    def finish(self) -> None:
        if self.thread.is_alive():
            self._due.put(None)
            self.thread.join()

    def _has_thread(self) -> bool:
        with self._starting:
            try:
                if self.thread.ident is None:
                    self.thread.start()
            except RuntimeError:  # The process may have no more.
                pass
            return self.thread.is_alive()

    def _run(self) -> None:
        while due := self._due.get():
            try:
                due[0](due[1])
            except BaseException:
                logging.getLogger("concurrent.futures").exception(
                    "exception calling callback for %r", due[1])
            del due
