"""What the user holds."""

import concurrent.futures
import contextlib
import functools
import itertools
import multiprocessing
import operator
import os
import sys
import threading
import weakref
from concurrent.futures.process import BrokenProcessPool
from typing import Any, Callable, Iterable, Iterator, Literal

from .._client import Client
from .._serve import serve_unseen
from . import launcher
from .cores import usable_cores
from .manager import Manager, Options
from .task import Task
from .worker import Setup

_managers: "weakref.WeakSet[Manager]" = weakref.WeakSet()
_exiting = threading.Event()


class Executor(concurrent.futures.Executor):
    """In the place of ProcessPoolExecutor. A dead worker is replaced, and no other task suffers.

    Its task runs again up to `retries` times, and then fails with WorkerDied. One that runs for
    over `task_timeout` seconds fails with TimeoutError. Shared arrays go by reference. Without a
    `client`, the executor has a private daemon.
    """

    def __init__(self, max_workers: int | None = None, mp_context: Any = None,
                 initializer: Callable[..., object] | None = None, initargs: Iterable[Any] = (),
                 max_tasks_per_child: int | None = None, retries: int = 0,
                 task_timeout: float | None = None, client: Client | None = None) -> None:
        if max_workers is not None and operator.index(max_workers) <= 0:
            raise ValueError("max_workers must be greater than 0")
        if initializer is not None and not callable(initializer):
            raise TypeError("initializer must be a callable")
        if operator.index(retries) < 0:
            raise ValueError(f"retries cannot be {retries}: give 0 or more")
        if task_timeout is not None and not task_timeout > 0:
            raise ValueError(f"task_timeout cannot be {task_timeout}: give some seconds, or None")
        if client is not None and not isinstance(client, Client):
            raise TypeError("client must be what headfirst.connect() or serve() gives")
        self._mp_context = mp_context or (launcher.default_context() if max_tasks_per_child is None
                                          else multiprocessing.get_context("spawn"))
        if max_tasks_per_child is not None:
            if operator.index(max_tasks_per_child) <= 0:
                raise ValueError("max_tasks_per_child must be greater than 0")
            if self._mp_context.get_start_method() == "fork":
                raise ValueError("max_tasks_per_child does not go with fork: give another context")
        self._max_workers = max_workers or usable_cores()
        self._options = Options(self._max_workers, max_tasks_per_child, retries, task_timeout)
        self._initializer, self._initargs = initializer, tuple(initargs)
        self._client, self._owns_client = client, client is None
        self._manager: Manager | None = None
        self._lock = threading.RLock()
        self._shut_down = False
        self._pid = os.getpid()

    @property
    def client(self) -> Client:
        """For making shared arrays. They stay valid after the shutdown."""
        with self._lock:
            if self._client is None:
                if self._shut_down:
                    raise RuntimeError("the executor has been shut down: make another")
                self._client = serve_unseen()
            return self._client

    def submit(self, fn: Callable[..., Any], /,
               *args: Any, **kwargs: Any) -> "concurrent.futures.Future[Any]":
        if self._pid != os.getpid():
            raise RuntimeError("the executor belongs to the process that forked this one")
        with self._lock:
            if self._manager is not None and (broken := self._manager.broken) is not None:
                raise BrokenProcessPool(*broken.args) from broken.__cause__
            if self._shut_down or _exiting.is_set():
                raise RuntimeError("cannot schedule new futures after shutdown")
            manager = self._manager or self._start()
            task = Task(manager.lock, fn, (args, kwargs))
            manager.add(task)
        return task

    def map(self, fn: Callable[..., Any], *iterables: Iterable[Any], timeout: float | None = None,
            chunksize: int = 1) -> Iterator[Any]:
        """A chunk is one task, so its calls share their retries and their task_timeout."""
        if chunksize < 1:
            raise ValueError("chunksize must be >= 1.")
        if chunksize == 1:
            return super().map(fn, *iterables, timeout=timeout)
        calls = zip(*iterables)
        chunks = iter(lambda: list(itertools.islice(calls, chunksize)), [])
        results = super().map(functools.partial(_call_each, fn), chunks, timeout=timeout)
        return itertools.chain.from_iterable(results)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._stop(wait, cancel_futures, kill=False)

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> Literal[False]:
        # Under asyncio, Ctrl-C comes as a cancellation.
        cancelled = getattr(sys.modules.get("asyncio"), "CancelledError", KeyboardInterrupt)
        self._stop(wait=True, cancel=False, kill=kind in (KeyboardInterrupt, cancelled))
        return False

    @property
    def _broken(self) -> bool:
        return self._manager is not None and self._manager.broken is not None

    def _start(self) -> Manager:
        setup = Setup(self.client, self._initializer, self._initargs)
        starter, in_main = launcher.choose(self._mp_context, setup)
        try:
            manager = Manager(self.client, self._owns_client, starter, in_main, self._options)
            manager.thread.start()
        except BaseException:
            starter.close()
            raise
        self._manager = manager
        _managers.add(manager)
        weakref.finalize(self, _stop_if_ours, manager).atexit = False
        return manager

    def _stop(self, wait: bool, cancel: bool, kill: bool) -> None:
        if self._pid != os.getpid():
            return
        with self._lock:
            self._shut_down = True
        if self._manager is not None:
            self._manager.stop(cancel, kill)
            if wait and threading.current_thread() is not self._manager.thread:
                _join(self._manager)
        elif self._owns_client and self._client is not None:
            self._client.close()


def _call_each(function: Callable[..., Any], calls: list[tuple[Any, ...]]) -> list[Any]:
    return [function(*arguments) for arguments in calls]


def _stop_if_ours(manager: Manager) -> None:
    if manager.thread.is_alive():  # In a forked child it is not.
        manager.stop()


def _join(manager: Manager) -> None:
    try:
        manager.ended.wait()  # A join that is interrupted would take the thread for finished.
    except KeyboardInterrupt:
        manager.stop(kill=True)
        manager.thread.join()
        raise
    manager.thread.join()


def _at_exit() -> None:
    _exiting.set()
    interrupted = getattr(sys, "last_type", None) is KeyboardInterrupt
    running = [manager for manager in _managers if manager.thread.is_alive()]
    for manager in running:
        manager.stop(kill=interrupted)
    for manager in running:
        _join(manager)


# Unlike atexit, this comes before the interpreter waits for threads. It is refused after that.
with contextlib.suppress(RuntimeError):
    getattr(threading, "_register_atexit")(_at_exit)
