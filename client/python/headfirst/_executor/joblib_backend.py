"""joblib's backend "headfirst". Its workers start as those of joblib's own backend do."""

import concurrent.futures
import functools
import multiprocessing
import threading
import types
from typing import Any, Callable

import joblib
from joblib._parallel_backends import (AutoBatchingMixin, FallbackToBackend, LokyBackend,
                                       ParallelBackendBase, SequentialBackend)
from joblib.externals.loky.backend.process import LokyProcess

from .executor import Executor

# The executor that was last used, by its settings, since starting workers takes long.
_idle: dict[tuple[Any, ...], Executor] = {}
_lock = threading.Lock()


class HeadfirstBackend(AutoBatchingMixin, ParallelBackendBase):  # type: ignore[misc]
    supports_timeout = supports_inner_max_num_threads = True
    effective_n_jobs = LokyBackend.effective_n_jobs

    def __init__(self, retries: int = 0, task_timeout: float | None = None, **options: Any) -> None:
        super().__init__(**options)
        self._limits = retries, task_timeout
        self._executor: Executor | None = None

    def configure(self, n_jobs: int = 1, parallel: Any = None, **_: Any) -> int:
        count: int = self.effective_n_jobs(n_jobs)
        if count == 1:
            raise FallbackToBackend(SequentialBackend(nesting_level=self.nesting_level))
        self.terminate()
        environment = self._prepare_worker_env(n_jobs=count)
        self._settings = count, self._limits, tuple(environment.items())
        # Such a process does not import the main script again, so that needs no guard.
        context = types.SimpleNamespace(Process=functools.partial(LokyProcess, env=environment),
                                        get_start_method=lambda: "loky")
        with _lock:
            executor = _idle.pop(self._settings, None)
        if executor is None or executor._broken:
            executor = Executor(count, context, register, retries=self._limits[0],
                                task_timeout=self._limits[1])
        self._executor, self.parallel = executor, parallel
        return count

    def submit(self, func: Callable[[], Any], callback: Any = None) -> Any:
        assert self._executor is not None
        future: Any = self._executor.submit(func)
        future.get = functools.partial(_result, future)
        if callback is not None:
            future.add_done_callback(callback)
        return future

    apply_async = submit  # Its name before joblib 1.5.

    def terminate(self) -> None:
        executor, self._executor = self._executor, None
        if executor is not None:
            with _lock:
                _idle.clear()
                _idle[self._settings] = executor
        self.reset_batch_stats()

    def abort_everything(self, ensure_ready: bool = True) -> None:
        executor, self._executor = self._executor, None
        if executor is not None:
            executor._stop(wait=False, cancel=True, kill=True)
        if ensure_ready:
            self.configure(n_jobs=self.parallel.n_jobs, parallel=self.parallel)


def _result(future: "concurrent.futures.Future[Any]", timeout: float | None = None) -> Any:
    if not concurrent.futures.wait([future], timeout).done:
        raise multiprocessing.TimeoutError
    return future.result()


def register() -> None:
    joblib.register_parallel_backend("headfirst", HeadfirstBackend)
