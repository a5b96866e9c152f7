"""An executor that finishes the run, whichever worker dies. A task flows through it like this:

    caller              manager's thread                      worker
    submit() -> backlog -> encode, offer, send -- pipe --> take the offer, decode, call
    result() <- future  <- decode <--------------- pipe --- encode the result or the error
                               ^
                               +-- started, exited -- launcher

The manager never waits for one worker. The launcher starts and reaps them, callbacks have a thread
of their own, and so has whatever else might block. Each tells the manager by an event.

The manager sends a few small tasks ahead to each worker. Each of them is only an *offer*: a number
in shared memory that either the worker swaps to begin the task, or the parent swaps to take it
back. So a task that has not begun can be cancelled or moved to an idle worker, and after a death
the numbers tell which task had begun.
"""

from .executor import Executor

__all__ = ["Executor", "register_joblib"]


def register_joblib() -> None:
    """Makes ``joblib.parallel_backend("headfirst")`` available, which runs tasks on an `Executor`.

    The backend takes ``retries`` and ``task_timeout``, which apply to each call, whatever the batch
    size. It also takes joblib's ``initializer``, ``initargs``, ``idle_worker_timeout`` and
    ``inner_max_num_threads``, and gives results as generators. As with joblib's own backend, the
    script needs no guard, functions get copies of their globals, a ``numpy.memmap`` goes by its
    file, and the workers stay for the next call.

    Shared arrays need no `ref`. An ordinary array is the task's own to write, and no temporary file
    is made. So ``max_nbytes`` and ``temp_folder`` have nothing to do, and an ``mmap_mode`` that
    would let tasks write to one copy is refused.

    Raises:
        ImportError: joblib is not installed.
    """
    from .joblib_backend import register
    register()
