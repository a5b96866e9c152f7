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
    """Runs tasks in worker processes. A dead worker is replaced, and no other task suffers.

    It is a ``concurrent.futures.Executor``, in the place of ``ProcessPoolExecutor``.

    **What a task gets**

    - A shared array, at any depth, arrives as the same bytes, and results go back the same way. So
      does a tensor on a shared array, or after ``share_memory_()``.
    - Anything else is the task's own copy. It is made between `submit` and the task's start, and a
      retry gets the same. A large array enters the region once for all the tasks that wait with it,
      or goes through a pipe if there is no room.
    - In a script, a function goes by its name if the workers have it, and sees their globals. A
      lambda or a nested function goes by value, with copies of the globals that it uses.
    - In a notebook, a task gets copies of the functions and globals that its code names, as they
      are bound at `submit`. A global that cannot be pickled is the one that a forked worker
      inherited, so under other start methods assign it in the initializer. After you reload a
      module, make a new executor.
    - Three things stay in a notebook's worker: what its initializer has assigned or changed; what
      tasks have put into a global that is None or empty in the notebook; and a global with over
      1 MiB of Python objects, among the tasks that were submitted together.

    **Workers**

    - No task waits behind another while a worker is idle, and one that has not begun can be
      cancelled. Callbacks run one at a time, in a thread of their own.
    - Under fork, the first `submit` makes one copy of the parent, from which all workers are
      forked. So a replacement inherits no lock that a thread has taken since. The threads of GCC's
      OpenMP are ended before that fork, or else the workers use one thread.
    - Each worker gets its own seed for ``numpy.random``'s functions, unless the parent has seeded
      or used them.

    **Failures**

    - A task that raises, or that cannot be pickled or unpickled, fails alone. The worker's
      traceback is its error's cause.
    - When a worker dies, the processes that it started are ended. A result that it had sent counts.
    - If there is no room or no descriptor for a new worker, the others go on. After 5 seconds with
      no worker at all, the waiting tasks fail, but later ones can still succeed.
    - Every task fails with ``BrokenProcessPool`` if the initializer raises, workers keep ending
      before their first task, or the copy that forks them is killed.
    - Ctrl-C raises KeyboardInterrupt in running tasks. If it also ends the ``with`` block or the
      program, the other tasks are cancelled, and the workers are killed after 3 seconds or at a
      second Ctrl-C. asyncio's cancellation of the block does the same.
    - When the parent dies, the workers and the private daemon end. So do the processes that they
      started, except under spawn and the fork server.
    - A private daemon that is killed is started again, and the run goes on. So it does when a given
      one is restarted.

    Args:
        max_workers: By default, the cores that this process may use, counting its affinity and its
            cgroup's quota.
        mp_context: A context of multiprocessing, which chooses the start method.
        initializer: A function that each worker calls first.
        initargs: Its arguments.
        max_tasks_per_child: How many tasks a worker runs before it is replaced. With it, the
            default start method is spawn.
        retries: How often a task runs again after its worker has died, before it fails with
            `WorkerDied`. Give more than 0 only for tasks that are safe to repeat.
        task_timeout: Seconds after which a task fails with TimeoutError and its worker is killed.
            It is not retried. Waiting, importing and pickling do not count.
        client: The `Client` of a daemon to use. By default it is a private daemon of automatic
            size, which the process's executors share until it ends.

    Raises:
        ValueError: A number is out of range, or ``max_tasks_per_child`` is given with fork.

    Example:
        >>> with headfirst.Executor(2, retries=1) as pool:
        ...     list(pool.map(abs, [-1, -2]))
        [1, 2]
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
        """A `Client` for making shared arrays, which stay valid after the shutdown.

        They work in other executors too. The names that it makes end with the executor. To keep
        them apart, one whose client is used while another's is in use gets a second daemon.
        """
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
        """Has a worker call ``fn(*args, **kwargs)``, and gives a future of the result.

        Raises:
            RuntimeError: The executor has been shut down, or belongs to the process that forked
                this one.
            BrokenProcessPool: It cannot start workers any more.
            OSError: The process may have too few descriptors or threads.
        """
        return self._submit((fn, args, kwargs))

    def map(self, fn: Callable[..., Any], *iterables: Iterable[Any], timeout: float | None = None,
            chunksize: int = 1, buffersize: int | None = None) -> Iterator[Any]:
        """Calls ``fn`` with an element of each of ``iterables``, and gives the results in order.

        The iterator raises a task's error when it comes to that task.

        Args:
            timeout: Seconds from this call, after which the iterator raises TimeoutError.
            chunksize: So many calls make one task, and share its retries and its ``task_timeout``.
            buffersize: Only so many tasks are submitted ahead of the results that are taken.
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
        """Takes no more tasks, and ends the workers when the tasks are done.

        Args:
            wait: Whether to return only then.
            cancel_futures: Whether to cancel the tasks that have not begun.
        """
        self._stop(Stop.CANCEL if cancel_futures else Stop.FINISH, wait)

    def terminate_workers(self) -> None:
        """Shuts down without waiting, and sends SIGTERM to the workers. Their tasks fail."""
        self._stop(Stop.TERMINATE, wait=False)

    def kill_workers(self) -> None:
        """Shuts down without waiting, and sends SIGKILL to the workers. Their tasks fail."""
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
