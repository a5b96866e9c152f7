"""What the user holds."""

import collections
import concurrent.futures
import contextlib
import functools
import itertools
import multiprocessing
import operator
import os
import sys
import threading
import time
import weakref
from concurrent.futures import Future
from concurrent.futures.process import BrokenProcessPool
from multiprocessing import util
from typing import Any, Callable, Iterable, Iterator, Literal

from .._client import Client
from .._serve import LastingClient
from . import daemons, launcher, limits
from .cores import usable_cores
from .main_module import MainModule, bindings_of
from .manager import Manager, Options, Stop
from .messages import Call, Encoder
from .pickler import Reducer, no_reducer
from .task import Task
from .worker import Setup, counted

# At a child's exit, multiprocessing finalizes this priority before it joins the child's children.
_BEFORE_CHILDREN = 20

_managers: "weakref.WeakSet[Manager]" = weakref.WeakSet()
_exiting_pid = 0


class Executor(concurrent.futures.Executor):
    """In the place of ProcessPoolExecutor. A dead worker is replaced, and no other task suffers.

    Its task runs again up to `retries` times, and then fails with WorkerDied. One that runs for
    over `task_timeout` seconds fails with TimeoutError. Shared arrays go by reference. Without a
    `client`, the executor uses the process's private daemon.
    """

    _reducer: Reducer = staticmethod(no_reducer)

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
        self._given = client
        self._claim: Client | None = None
        self._manager: Manager | None = None
        self._lock = threading.RLock()
        self._shut_down = False
        self._pid = 0  # Of the process that has the workers.

    @property
    def client(self) -> Client:
        """For making shared arrays, which stay valid after the shutdown. Its names end then."""
        if self._given is not None:
            return self._given
        with self._lock:
            if self._claim is None:
                if self._shut_down:
                    raise RuntimeError("the executor has been shut down: make another")
                with limits.adding_remedies():
                    self._claim = daemons.claim()
                if self._manager is not None:
                    self._manager.at_end.append(functools.partial(daemons.release, self._claim))
            return self._claim

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> "Future[Any]":
        return self._submit((fn, args, kwargs))

    def map(self, fn: Callable[..., Any], *iterables: Iterable[Any], timeout: float | None = None,
            chunksize: int = 1, buffersize: int | None = None) -> Iterator[Any]:
        """A chunk is one task, so its calls share their retries and their task_timeout.

        With a `buffersize`, only so many tasks are submitted ahead of the results that are taken.
        """
        if chunksize < 1:
            raise ValueError("chunksize must be >= 1.")
        if buffersize is not None and not isinstance(buffersize, int):
            raise TypeError("buffersize must be an integer or None")
        if buffersize is not None and buffersize < 1:
            raise ValueError("buffersize must be None or > 0")
        deadline = None if timeout is None else time.monotonic() + timeout
        calls = zip(*iterables)
        if chunksize == 1:
            futures = (self.submit(fn, *arguments) for arguments in calls)
        else:
            futures = (self._submit((_call_each, (fn, chunk), {}),
                                    functools.partial(_nth_call, fn, chunk))
                       for chunk in iter(lambda: list(itertools.islice(calls, chunksize)), []))
        results = _results(collections.deque(itertools.islice(futures, buffersize)), futures,
                           deadline)
        return results if chunksize == 1 else (result for chunk in results for result in chunk)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._stop(Stop.CANCEL if cancel_futures else Stop.FINISH, wait)

    def terminate_workers(self) -> None:
        """Shuts down without waiting, and sends SIGTERM to the workers. Their tasks fail."""
        self._stop(Stop.TERMINATE, wait=False)

    def kill_workers(self) -> None:
        """The same with SIGKILL."""
        self._stop(Stop.KILL, wait=False)

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> Literal[False]:
        # Under asyncio, Ctrl-C comes as a cancellation.
        cancelled = getattr(sys.modules.get("asyncio"), "CancelledError", KeyboardInterrupt)
        self._stop(Stop.INTERRUPT if kind in (KeyboardInterrupt, cancelled) else Stop.FINISH, True)
        return False

    @property
    def _broken(self) -> bool:
        return self._manager is not None and self._manager.broken is not None

    def _submit(self, call: Call, nth_call: Callable[[int], Call] | None = None) -> Task:
        if self._pid and self._pid != os.getpid():
            raise RuntimeError("the executor's workers belong to the process that forked this one: "
                               "make another executor here")
        with self._lock:
            if self._manager is not None and (broken := self._manager.broken) is not None:
                raise BrokenProcessPool(*broken.args) from broken.__cause__
            if self._shut_down or (_exiting_pid and _exiting_pid == os.getpid()):
                raise RuntimeError("cannot schedule new futures after shutdown")
            manager = self._manager or self._start()
            task = Task(manager.lock, manager.callbacks, call)
            task.nth_call = nth_call
            if self._main.is_interactive:
                task.bindings = bindings_of(call, self._main.namespace)
            manager.add(task)
        return task

    @limits.adding_remedies()
    def _start(self) -> Manager:
        if getattr(multiprocessing.current_process(), "_inheriting", False):
            raise RuntimeError("a worker that imports the script has reached an executor's task: "
                               "guard the script with `if __name__ == '__main__':`")
        if self._given is None:
            self._options.max_workers = limits.workers_that_fit(self._max_workers)
        client = self._given or daemons.for_workers(self._claim)
        method = self._mp_context.get_start_method()
        self._main = MainModule(method)
        encoder = Encoder(client, self._main, self._reducer)
        initialization = self._initializer, self._initargs if self._initializer else ()
        setup = Setup(client, initialization, self._reducer, self._main.installs)
        self._manager = manager = Manager(self._mp_context, setup, encoder, self._options)
        self._pid = os.getpid()
        if self._claim is not None:
            manager.at_end.append(functools.partial(daemons.release, self._claim))
        if isinstance(client, LastingClient):
            client.on_loss[manager] = _break_for_lost_daemon
        _managers.add(manager)
        weakref.finalize(self, _stop_if_ours, manager).atexit = False
        _finish_at_exit_of(self._pid)
        return manager

    def _stop(self, how: Stop, wait: bool) -> None:
        if self._pid and self._pid != os.getpid():
            return
        with self._lock:
            self._shut_down = True
        if (manager := self._manager) is not None:
            manager.stop(how)
            its_threads = manager.thread, manager.callbacks.thread
            if wait and threading.current_thread() not in its_threads:
                _join(manager)
        if self._claim is not None and (manager is None or manager.ended.is_set()):
            daemons.release(self._claim)


def _call_each(function: Callable[..., Any], chunk: list[tuple[Any, ...]]) -> list[Any]:
    return [function(*arguments) for arguments in counted(chunk)]


def _nth_call(function: Callable[..., Any], chunk: list[tuple[Any, ...]], index: int) -> Call:
    return function, chunk[index % len(chunk)], {}


def _results(submitted: "collections.deque[Future[Any]]", later: "Iterator[Future[Any]]",
             deadline: float | None) -> Iterator[Any]:
    try:
        while submitted:
            submitted.extend(itertools.islice(later, 1))
            submitted[0].exception(None if deadline is None else deadline - time.monotonic())
            yield submitted.popleft().result()  # No variable keeps a result.
    finally:
        for future in submitted:
            future.cancel()


def _break_for_lost_daemon(manager: Manager) -> None:
    manager.break_for_good("the private daemon has been removed: make another executor")


def _stop_if_ours(manager: Manager) -> None:
    if manager.thread.is_alive():  # In a forked child it is not.
        manager.stop(Stop.FINISH)


def _join(manager: Manager) -> None:
    """A first Ctrl-C interrupts the tasks, and a second kills them."""
    try:
        manager.ended.wait()  # A join that is interrupted would take the thread for finished.
    except KeyboardInterrupt:
        if manager.asked == Stop.KILL:  # Only a callback can be holding it up.
            raise
        manager.stop(Stop.INTERRUPT if manager.asked < Stop.INTERRUPT else Stop.KILL)
        _join(manager)
        raise
    manager.thread.join()


def _at_exit() -> None:
    global _exiting_pid
    _exiting_pid = os.getpid()
    interrupted = getattr(sys, "last_type", None) is KeyboardInterrupt
    running = [manager for manager in _managers if manager.thread.is_alive()]
    for manager in running:
        manager.stop(Stop.INTERRUPT if interrupted else Stop.FINISH)
    for manager in running:
        _join(manager)


@functools.cache
def _finish_at_exit_of(pid: int) -> None:
    util.Finalize(None, _at_exit, exitpriority=_BEFORE_CHILDREN)


# Unlike atexit, this comes before the interpreter waits for threads. It is refused after that.
with contextlib.suppress(RuntimeError):
    getattr(threading, "_register_atexit")(_at_exit)
