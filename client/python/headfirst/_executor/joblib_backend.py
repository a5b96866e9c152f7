"""joblib's backend "headfirst". As with joblib's own, its workers do not import the main script."""

import concurrent.futures
import copy
import functools
import multiprocessing
import os
import threading
from concurrent.futures import Future
from typing import Any, Callable

import joblib
import numpy as np
from joblib._parallel_backends import (AutoBatchingMixin, FallbackToBackend, LokyBackend,
                                       ParallelBackendBase, SequentialBackend)
from joblib.externals.loky.backend.process import LokyProcess

from .._arrays import Array
from .copies import mapping_of
from .executor import Executor
from .launcher import Interpreter
from .messages import Call
from .worker import counted

_DEFAULTS: dict[str, Any] = {"retries": 0, "task_timeout": None, "initializer": None,
                             "initargs": (), "idle_worker_timeout": 300}
# joblib always gives these. They are about its own processes and temporary files, and we have none.
_NOT_NEEDED = {"context", "max_nbytes", "mmap_mode", "prefer", "require", "temp_folder", "verbose"}


def _reduce_memmap(value: Any) -> Any:
    """An array in a numpy.memmap goes by its file, so that writes reach that."""
    if type(value) not in (np.ndarray, np.memmap) or not value.size or mapping_of(value) is None:
        return NotImplemented
    whole = value
    while isinstance(whole.base, np.ndarray):
        whole = whole.base
    if not isinstance(whole, np.memmap) or not os.path.exists(whole.filename or ""):
        return NotImplemented
    if whole.mode == "c":  # The file does not have what has been written to it.
        return NotImplemented if type(value) is np.ndarray else (np.asarray, (np.asarray(value),))
    return _open_memmap, (whole.filename, whole.mode, whole.offset, whole.nbytes,
                          value.ctypes.data - whole.ctypes.data, value.shape, value.strides,
                          value.dtype)


def _open_memmap(path: str, mode: Any, start: int, size: int, offset: int, shape: Any,
                 strides: Any, dtype: Any) -> Array:
    whole: Any = np.memmap(path, np.uint8, "r+" if mode == "w+" else mode, start, (size,))
    array: Any = np.ndarray.__new__(np.memmap, shape, dtype, whole, offset, strides)
    vars(array).update(vars(whole), offset=start + offset)
    return array  # type: ignore[no-any-return]


class _Executor(Executor):
    _reducer = staticmethod(_reduce_memmap)


class _Idle:
    """The executor that was last used, since starting workers takes long."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._kept: tuple[object, _Executor, threading.Timer] | None = None

    def keep(self, settings: object, executor: _Executor, seconds: float) -> None:
        timer = threading.Timer(seconds, self.take, [None, executor])
        timer.daemon = True
        with self._lock:
            self.take(None)
            self._kept = settings, executor, timer
        timer.start()

    def take(self, settings: object, only: _Executor | None = None) -> _Executor | None:
        """One with other settings is shut down."""
        with self._lock:
            if self._kept is None or only not in (None, self._kept[1]):
                return None
            (its_settings, executor, timer), self._kept = self._kept, None
        timer.cancel()
        if settings == its_settings and not executor._broken and executor._pid in (0, os.getpid()):
            return executor
        executor.shutdown(wait=False)
        return None


_idle = _Idle()


def _checked(options: dict[str, Any]) -> dict[str, Any]:
    if unknown := options.keys() - _DEFAULTS.keys() - _NOT_NEEDED:
        raise TypeError(f"the backend 'headfirst' has no option {', '.join(sorted(unknown))}: it "
                        f"takes {', '.join(_DEFAULTS)} and inner_max_num_threads")
    if options.get("mmap_mode") in ("r+", "w+"):
        raise ValueError("with the backend 'headfirst', an ordinary array is each task's own: "
                         "leave out mmap_mode, and write to a shared array or a numpy.memmap")
    return {name: it for name, it in options.items() if name in _DEFAULTS and it is not None}


class HeadfirstBackend(AutoBatchingMixin, ParallelBackendBase):  # type: ignore[misc]
    supports_timeout = supports_inner_max_num_threads = supports_retrieve_callback = True
    effective_n_jobs = LokyBackend.effective_n_jobs

    def __init__(self, retries: int = 0, task_timeout: float | None = None, *,
                 nesting_level: int | None = None, inner_max_num_threads: int | None = None,
                 **options: Any) -> None:
        super().__init__(nesting_level=nesting_level, inner_max_num_threads=inner_max_num_threads)
        self._given = _checked({"retries": retries, "task_timeout": task_timeout, **options})
        self._executor: _Executor | None = None

    def configure(self, n_jobs: int = 1, parallel: Any = None, **options: Any) -> int:
        chosen = _DEFAULTS | self._given | _checked(options)
        count: int = self.effective_n_jobs(n_jobs)
        if count == 1:
            raise FallbackToBackend(SequentialBackend(nesting_level=self.nesting_level))
        self.terminate()
        self._chosen, self.parallel = chosen, parallel
        environment = self._prepare_worker_env(n_jobs=count)
        # Arguments may have been changed in place, so workers that were given some are not reused.
        self._settings = count, environment, chosen | {"initargs": bool(chosen["initargs"])
                                                       and object()}
        self._executor = _idle.take(self._settings) or _Executor(
            count, Interpreter(functools.partial(LokyProcess, env=environment)), _initialize,
            (chosen["initializer"], chosen["initargs"]), None, chosen["retries"],
            chosen["task_timeout"])
        return count

    def submit(self, func: Any, callback: Any = None) -> Any:
        """`func` is a batch of calls. Each is a task of its own if it has retries or a timeout."""
        if self._chosen["retries"] or self._chosen["task_timeout"]:
            future: Any = _joined([self._submit(func, [call]) for call in func.items])
        else:
            future = self._submit(func, func.items)
        future.get = functools.partial(_result, future)
        if callback is not None:
            future.add_done_callback(callback)
        return future

    apply_async = submit  # Its name before joblib 1.5.

    def retrieve_result_callback(self, future: "Future[Any]") -> Any:
        return future.result()

    def terminate(self) -> None:
        executor, self._executor = self._executor, None
        if executor is not None:
            _idle.keep(self._settings, executor, self._chosen["idle_worker_timeout"])
        self.reset_batch_stats()

    def abort_everything(self, ensure_ready: bool = True) -> None:
        executor, self._executor = self._executor, None
        if executor is not None:
            executor.kill_workers()
        if ensure_ready:
            self.configure(self.parallel.n_jobs, self.parallel, **self._chosen)

    def _submit(self, batch: Any, calls: list[Call]) -> "Future[Any]":
        try:
            if (executor := self._executor) is None:
                raise RuntimeError("the call of Parallel has been aborted")
            empty = copy.copy(batch)
            empty.items = []
            return executor._submit((_run, (empty, calls), {}), lambda at: calls[at % len(calls)])
        except Exception as error:  # joblib submits from callbacks, where it would be lost.
            failed: Future[Any] = Future()
            failed.set_exception(error)
            return failed


def _initialize(initializer: Callable[..., object] | None, arguments: tuple[Any, ...]) -> None:
    register()
    if initializer is not None:
        initializer(*arguments)


def _run(batch: Any, calls: list[Any]) -> Any:
    batch.items = counted(calls)
    return batch()


def _joined(parts: "list[Future[Any]]") -> "Future[Any]":
    """It has the lists of all the parts as one, or the first error."""
    whole: Future[Any] = Future()
    left, lock = set(parts), threading.Lock()

    def note(part: "Future[Any]") -> None:
        failed = part.cancelled() or part.exception() is not None
        with lock:
            ends = part in left and (failed or len(left) == 1)
            left.clear() if ends else left.discard(part)
        if ends:
            try:
                part.result()
                whole.set_result([result for it in parts for result in it.result()])
            except BaseException as error:
                whole.set_exception(error)

    for part in parts:
        part.add_done_callback(note)
    return whole


def _result(future: "Future[Any]", timeout: float | None = None) -> Any:
    if not concurrent.futures.wait([future], timeout).done:
        raise multiprocessing.TimeoutError
    return future.result()


def register() -> None:
    joblib.register_parallel_backend("headfirst", HeadfirstBackend)
