"""Decides whether to go on starting workers, after some could not start or have not lasted."""

import errno
import math
import signal
import time

# So many deaths in a row before a first answer break the pool. A SIGKILL is seldom the
# initializer's doing, and counts for a hundredth.
_MOST_FAILURES = 3
# Without room for a worker it tries again so often. With no worker for so long, the tasks fail.
_SECONDS_BETWEEN_STARTS, _SECONDS_WITHOUT_WORKERS = 0.1, 5


def is_lack_of_room(error: BaseException) -> bool:
    return isinstance(error, MemoryError) or getattr(error, "errno", 0) in (
        errno.EAGAIN, errno.ENOMEM, errno.EMFILE, errno.ENFILE)


class Starts:
    def __init__(self) -> None:
        self.next_at = 0.0  # No worker is started before this, by time.monotonic().
        self._failures = 0.0
        self._without_workers_since = math.inf

    def note_start(self) -> None:
        self._without_workers_since = math.inf

    def note_answer(self) -> None:
        self._failures = 0

    def put_off(self, has_workers: bool) -> bool:
        """After a lack of room. True if the tasks that wait have done so for long enough."""
        now = time.monotonic()
        self.next_at = now + _SECONDS_BETWEEN_STARTS
        since = math.inf if has_workers else min(self._without_workers_since, now)
        gives_up = now - since > _SECONDS_WITHOUT_WORKERS
        self._without_workers_since = math.inf if gives_up else since
        return gives_up

    def count_failure(self, status: int | None) -> bool:
        """For a worker that has ended before its first answer. True if that is one too many."""
        self._failures += 0.01 if status == -signal.SIGKILL else 1
        return self._failures >= _MOST_FAILURES
