"""The errors of tasks whose workers have ended, or could not start."""

import contextlib
import re
import reprlib
import signal
from typing import Any

from .._errors import WorkerDied
from .handle import WorkerHandle
from .messages import Call
from .task import Task


class _Short(reprlib.Repr):
    def __init__(self) -> None:
        super().__init__()
        self.maxlevel, self.maxstring, self.maxother = 2, 60, 60

    def repr1(self, value: Any, level: int) -> str:
        try:
            if isinstance(shape := getattr(value, "shape", None), tuple) and shape:
                return f"<{type(value).__name__} of shape {tuple(shape)}>"
            if isinstance(value, (bytes, bytearray)):
                value = value[:self.maxother]
            return super().repr1(value, level)
        except Exception:
            return f"<{type(value).__name__}>"


def _printable(text: str) -> str:
    return "".join(it if it.isprintable() else repr(it)[1:-1] for it in text)


def _call_of(task: Task, index: int) -> Call:
    function, arguments, keywords = task.call if task.nth_call is None else task.nth_call(index)
    while type(function).__name__ in ("partial", "_FuncWrapper"):  # The second is scikit-learn's.
        arguments = (*getattr(function, "args", ()), *arguments)
        keywords = {**getattr(function, "keywords", {}), **keywords}
        function = getattr(function, "func", None) or function.function
    return function, arguments, keywords


def _describe(task: Task, index: int, stack: str) -> tuple[str, str]:
    """The function's name, and the lines that show the call and the worker's stack."""
    function, arguments, keywords = _call_of(task, index)
    name = _printable(str(getattr(function, "__qualname__", type(function).__qualname__)))
    short = _Short().repr
    shown = [*map(short, arguments[:12]), *(f"{key}={short(it)}" for key, it in keywords.items())]
    details = f"\nThe call: {name}({_printable(', '.join(shown)):.500})"
    # Below the user's frames come the worker's own.
    stack = re.sub(r'  File "[^"]*/headfirst/_executor/.*?(?=\n\n|\Z)', "", stack, flags=re.S)
    stack = re.split(r"\n(?:Extension modules:|Current thread's C stack)", stack)[0].strip()
    return name, f"{details}\n{stack}" if "  File " in stack else details


def _how_it_ended(status: int | None) -> str:
    if status is None:
        return "in an unknown way"
    if status >= 0:
        return f"with status {status}"
    names = {int(number): number.name for number in signal.Signals}
    return f"by {names.get(-status, f'signal {-status}')}"


def died(task: Task, worker: WorkerHandle, stack: str, status: int | None) -> WorkerDied:
    name, details = _describe(task, worker.offers.call_index, stack)
    return WorkerDied(f"the worker of {name}, pid {worker.pid}, ended {_how_it_ended(status)}, on "
                      f"attempt {task.deaths + 1}: if the task is safe to repeat, give the "
                      f"executor more retries{details}", worker.owner)


def timed_out(task: Task, worker: WorkerHandle, stack: str, limit: float | None) -> TimeoutError:
    name, details = _describe(task, worker.offers.call_index, stack)
    return TimeoutError(f"{name} ran beyond the task_timeout of {limit} s, and its worker, pid "
                        f"{worker.pid}, was killed{details}")


def not_sent(task: Task, error: BaseException) -> BaseException:
    """The error keeps its type, and gains a note, which Python shows from version 3.11."""
    name, details = _describe(task, 0, "")
    with contextlib.suppress(AttributeError):
        getattr(error, "add_note")(f"A task of {name} could not be pickled for its worker: pass "
                                   f"only what pickles, and make the rest in the task{details}")
    return error


def workers_keep_ending(status: int | None) -> str:
    return (f"workers keep ending as they start, the last {_how_it_ended(status)}: see what they "
            "wrote to stderr, and check that the script is guarded by `if __name__ == '__main__':`")


def no_worker(cause: BaseException) -> BaseException:
    """For the tasks that wait while no worker can be started."""
    if not isinstance(cause, OSError) or isinstance(cause, ConnectionError):
        return cause
    return OSError(cause.errno, f"no worker can be started ({cause.strerror}): raise ulimit -n or "
                                "ulimit -u, or the limit on memory")
