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
    """Makes `joblib.parallel_backend("headfirst", retries=0, task_timeout=None)` available."""
    from .joblib_backend import register
    register()
