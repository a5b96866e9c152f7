"""Has each of Dask's workers run its tasks on an executor."""

import multiprocessing
import sys
import traceback
import types
from concurrent.futures import Future
from typing import Any, Callable

from distributed import WorkerPlugin

from .executor import Executor
from .launcher import Interpreter
from .messages import Call

_THREADS = "threads"  # The name under which Dask's own executor stays.
_SPAWN = multiprocessing.get_context("spawn")


def _no_reducer(value: Any) -> Any:
    """Unpickling this one imports Dask, once, in the process that forks the workers."""
    return NotImplemented


def _key_of_task() -> object:
    """Dask does not tell an executor, but its caller has it."""
    return next((frame.f_locals.get("key") for frame, _ in traceback.walk_stack(sys._getframe(1))
                 if frame.f_code.co_name == "execute"
                 and frame.f_globals.get("__name__") == "distributed.worker"), None)


def _needs_worker(node: Any) -> bool:
    """Whether a task is one of Dask's own shuffles, which talk to other workers."""
    if callable(node) and str(getattr(node, "__module__", "")).startswith("distributed.shuffle"):
        return True
    if type(node) is dict:
        return any(map(_needs_worker, node.values()))
    if type(node) in (list, tuple):
        return any(map(_needs_worker, node))
    return type(node).__module__ == "dask._task_spec" and any(
        _needs_worker(getattr(node, part, None)) for part in ("func", "args", "kwargs"))


class _DaskExecutor(Executor):
    _reducer = staticmethod(_no_reducer)

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> "Future[Any]":
        named: Any = types.SimpleNamespace(__qualname__=f"Dask's task {_key_of_task()!r}")
        inputs = args[1] if len(args) > 1 else ()
        shown: Call = named, tuple(inputs.values() if isinstance(inputs, dict) else inputs), {}
        return self._submit((fn, args, kwargs), lambda _: shown)


class DaskPlugin(WorkerPlugin):
    """With it, a task's crash or timeout costs that task, and not the worker with its data.

        client.register_plugin(headfirst.DaskPlugin(retries=1, task_timeout=600))

    `retries` and `task_timeout` are as for Executor. Each of a worker's threads becomes a process.
    """

    name = "headfirst"

    def __init__(self, retries: int = 0, task_timeout: float | None = None) -> None:
        Executor(1, _SPAWN, retries=retries, task_timeout=task_timeout)  # This only checks them.
        self._limits = retries, task_timeout

    def setup(self, worker: Any) -> None:
        # Dask's workers are daemonic, which forbids children. Ours end with their parent anyway.
        getattr(multiprocessing.current_process(), "_config")["daemon"] = False
        context = Interpreter(_SPAWN.Process)
        self._worker = worker
        worker.executors[_THREADS] = worker.executors["default"]
        worker.executors["default"] = _DaskExecutor(worker.state.nthreads, context, None, (), None,
                                                    *self._limits)

    def teardown(self, worker: Any) -> None:
        ours, worker.executors["default"] = worker.executors["default"], worker.executors[_THREADS]
        ours.kill_workers() if worker.status.name == "closing" else ours.shutdown(wait=False)

    def transition(self, key: object, start: str, finish: str, **_: Any) -> None:
        task = self._worker.state.tasks.get(key)
        if finish == "executing" and _needs_worker(task.run_spec):
            task.annotations = {**(task.annotations or {}), "executor": _THREADS}
