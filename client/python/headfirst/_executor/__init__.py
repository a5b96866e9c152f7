"""An executor that finishes the run, whichever worker dies. A task flows through it like this:

    caller              manager's thread                      worker
    submit() -> backlog -> encode, offer, send -- pipe --> take the offer, decode, call
    result() <- future  <- decode <--------------- pipe --- encode the result or the error

One thread, in manager.py, owns the workers' whole life. It sends a few small tasks ahead to each.
Each of them is only an *offer*: a number in shared memory (offers.py) that either the worker swaps
to begin the task, or the parent swaps to take it back. So a task that has not begun can be
cancelled or moved to an idle worker, and after a death the numbers tell which task had begun.

executor.py is what the user holds, worker.py the other end of the pipe, launcher.py starts the
workers, and messages.py turns values into bytes.
"""

from .executor import Executor

__all__ = ["Executor", "register_joblib"]


def register_joblib() -> None:
    """Makes `joblib.parallel_backend("headfirst", retries=0, task_timeout=None)` available."""
    from .joblib_backend import register
    register()
