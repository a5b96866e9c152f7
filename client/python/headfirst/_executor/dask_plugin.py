"""Has each of Dask's workers run its tasks on an executor.

A task that turns out to need the worker's own process, because it asks for the worker or cannot be
pickled, is run again in one of Dask's threads. So whatever works without the plugin works with it.
"""

import concurrent.futures
import copy
import functools
import multiprocessing
import os
import sys
import traceback
import types
from concurrent.futures import Future
from concurrent.futures.process import BrokenProcessPool
from typing import Any, Callable, NoReturn

import dask
from dask.utils import SerializableLock
from distributed import WorkerPlugin
from distributed.utils import thread_state

from .executor import Executor
from .launcher import Interpreter
from .messages import Call

_SPAWN = multiprocessing.get_context("spawn")


class _NeedsWorker(Exception):
    pass


class _Exited(RuntimeError):
    pass


class _Trap:
    """Stands where get_worker() looks, through which Dask's locks, queues and clients go too."""

    is_sprung = False

    def get(self, *_: object) -> NoReturn:
        _Trap.is_sprung = True  # The task may catch the error.
        raise _NeedsWorker

    __getitem__ = get


def _initialize(configuration: dict[str, Any]) -> None:
    dask.config.config.update(configuration)
    thread_state.execution_state = _Trap()  # An older Dask looks here, and a newer one below.
    setattr(sys.modules["distributed.worker"], "_worker_cvar", _Trap())


def _run(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function` is Dask's, and gives a task's own errors as its result."""
    _Trap.is_sprung = False
    try:
        outcome = function(*arguments)
    except (SystemExit, KeyboardInterrupt) as end:  # Dask would end its worker.
        raise _Exited(f"the task has raised {end!r}") from None
    if _Trap.is_sprung:
        raise _NeedsWorker
    return outcome


def _refuse_locks(value: Any) -> Any:
    if type(value) is SerializableLock:  # Its copy would keep out no other process.
        raise _NeedsWorker
    return NotImplemented


class _Processes(Executor):
    # Unpickling it also imports Dask, once, in the process that forks the workers.
    _reducer = staticmethod(_refuse_locks)


def _key_of_task() -> object:
    """Dask does not tell an executor, but its caller has it."""
    return next((frame.f_locals.get("key") for frame, _ in traceback.walk_stack(sys._getframe(1))
                 if frame.f_code.co_name == "execute"
                 and frame.f_globals.get("__name__") == "distributed.worker"), None)


def _copy_outcome(to: "Future[Any]", done: "Future[Any]") -> None:
    error = concurrent.futures.CancelledError() if done.cancelled() else done.exception()
    to.set_result(done.result()) if error is None else to.set_exception(error)


class _WorkersExecutor(concurrent.futures.Executor):
    def __init__(self, worker: Any, retries: int, task_timeout: float | None) -> None:
        self._worker, self._limits = worker, (retries, task_timeout)
        self.threads = worker.executors["default"]
        self._processes: _Processes | None = None
        self._surroundings: object = None

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> "Future[Any]":
        key, inputs = _key_of_task(), args[1] if len(args) > 1 else ()
        if key is None:
            return self.threads.submit(fn, *args, **kwargs)  # type: ignore[no-any-return]
        named: Any = types.SimpleNamespace(__qualname__=f"Dask's task {key!r}")
        shown: Call = named, tuple(inputs.values() if isinstance(inputs, dict) else inputs), {}
        future: Future[Any] = Future()
        future.set_running_or_notify_cancel()
        self._current()._submit((_run, (fn, *args), {}), lambda _: shown).add_done_callback(
            functools.partial(self._end, future, key, fn, args))
        return future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        if self._processes is not None:
            self._processes.kill_workers() if cancel_futures else self._processes.shutdown(wait)

    def _current(self) -> _Processes:
        """New processes follow what `client.run` or `upload_file` has changed in the worker."""
        with os.scandir(self._worker.local_directory) as entries:
            uploads = {entry.name: entry.stat().st_mtime_ns for entry in entries if entry.is_file()}
        now = sys.path.copy(), os.environ.copy(), uploads, repr(dask.config.config)
        if self._processes is None or self._processes._broken or now != self._surroundings:
            self.shutdown(wait=False)
            self._surroundings = now
            self._processes = _Processes(self._worker.state.nthreads, Interpreter(_SPAWN.Process),
                                         _initialize, (copy.deepcopy(dask.config.config),), None,
                                         *self._limits)
        return self._processes

    def _end(self, future: "Future[Any]", key: object, function: Any, arguments: tuple[Any, ...],
             done: "Future[Any]") -> None:
        if done.cancelled() or isinstance(done.exception(),
                                          (type(None), BrokenProcessPool, TimeoutError, _Exited)):
            return _copy_outcome(future, done)
        worker = self._worker
        try:
            # Dask's function for threads has the name of that for processes, less its suffix.
            in_thread = function.__globals__[function.__name__.removesuffix("_simple")]
            self.threads.submit(in_thread, *arguments[:-1], worker.execution_state, key,
                                worker.active_threads, worker.active_threads_lock, arguments[-1]
                                ).add_done_callback(functools.partial(_copy_outcome, future))
        except Exception:
            _copy_outcome(future, done)


class DaskPlugin(WorkerPlugin):  # type: ignore[misc]
    """Has each of Dask's workers run its tasks on an `Executor`, with a process for each thread.

    Pass it to ``register_plugin`` of Dask's client. A task's crash or timeout then costs that task,
    and not the worker with its data. The errors name Dask's task.

    A task sees the worker's files, variables, ``sys.path`` and Dask settings, but no object that
    ``client.run`` or a preload has made there. ``client.call_stack`` does not show it.

    A task that calls ``get_worker()``, uses one of Dask's clients, locks or queues, or has an input
    or a result that cannot be pickled, is run again from its start in one of the worker's threads.
    So is part of each of Dask's own shuffles. Such a task has no timeout, and its crash costs the
    worker. If its first part must not be repeated, submit it under
    ``dask.annotate(executor="threads")``.

    Args:
        retries: As for `Executor`.
        task_timeout: As for `Executor`.
    """

    name = "headfirst"

    def __init__(self, retries: int = 0, task_timeout: float | None = None) -> None:
        Executor(1, _SPAWN, retries=retries, task_timeout=task_timeout)  # This only checks them.
        self._limits = retries, task_timeout

    def setup(self, worker: Any) -> None:
        # Dask's workers are daemonic, which forbids children. Ours end with their parent anyway.
        getattr(multiprocessing.current_process(), "_config")["daemon"] = False
        worker.executors["threads"] = worker.executors["default"]
        worker.executors["default"] = _WorkersExecutor(worker, *self._limits)

    def teardown(self, worker: Any) -> None:
        ours = worker.executors["default"]
        worker.executors["default"] = worker.executors.pop("threads")
        ours.shutdown(wait=False, cancel_futures=worker.status.name == "closing")
