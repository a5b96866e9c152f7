"""What an executor says when the process may have too few descriptors or threads."""

import contextlib
import errno
import resource
import warnings
from typing import Iterator

# The private daemon's descriptors with this process attached, and those for each worker.
_DAEMON_DESCRIPTORS, _WORKER_DESCRIPTORS = 28, 2
_MORE_THREADS = "raise ulimit -u, or the job's limit on processes (in Docker, --pids-limit)"


def workers_that_fit(wanted: int) -> int:
    """The private daemon has this process's hard limit on descriptors."""
    limit = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    needed = _DAEMON_DESCRIPTORS + wanted * _WORKER_DESCRIPTORS
    if limit == resource.RLIM_INFINITY or limit >= needed:
        return wanted
    fit = (limit - _DAEMON_DESCRIPTORS) // _WORKER_DESCRIPTORS
    remedy = f"raise ulimit -n, which is {limit}, to at least {needed}"
    if fit < 1:
        raise OSError(errno.EMFILE, f"the executor has too few file descriptors: {remedy}")
    warnings.warn(f"the executor has file descriptors for {fit} of its {wanted} workers: {remedy}",
                  RuntimeWarning)
    return fit


@contextlib.contextmanager
def adding_remedies() -> Iterator[None]:
    """For the bare errors of opening a file, forking and starting a thread."""
    try:
        yield
    except OSError as error:
        remedy = {errno.EMFILE: "raise ulimit -n, or close some files",
                  errno.EAGAIN: _MORE_THREADS}.get(error.errno or 0)
        if remedy is None or "ulimit" in str(error):
            raise
        raise OSError(error.errno,
                      f"the executor cannot start ({error.strerror}): {remedy}") from error
    except RuntimeError as error:
        if str(error) != "can't start new thread":
            raise
        raise RuntimeError(f"the executor cannot start a thread: {_MORE_THREADS}") from error
