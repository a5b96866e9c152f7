"""The thread that owns the workers: it starts them, feeds them, and replaces the dead."""

import collections
import contextlib
import dataclasses
import secrets
import signal
import threading
import types
from concurrent.futures import process
from concurrent.futures.process import BrokenProcessPool
from typing import Any, cast

from .. import _core
from .._client import Client
from .._errors import WorkerDied
from . import messages, offers
from .launcher import Launcher
from .task import Task
from .worker import BROKEN, READY, RESULT, SKIPPED, TASK_HEADER

_RemoteTraceback: Any = process._RemoteTraceback
# A ring has room for a full set of tasks of this size, so sending ahead never waits.
_MOST_BYTES_AHEAD = 4096
# A worker that dies before it has opened its pipe is seen only by asking.
_SECONDS_BETWEEN_LOOKS = 0.02
# So many deaths in a row before the first task break the pool. A SIGKILL is seldom the
# initializer's doing, and counts for a hundredth.
_MOST_FAILED_STARTS = 3


@dataclasses.dataclass
class Options:
    max_workers: int
    max_tasks_per_child: int | None
    retries: int
    task_timeout: float | None


class _Worker:
    def __init__(self, client: Client, launcher: Launcher, quota: float) -> None:
        self.name = f"executor {secrets.token_hex(8)}"
        self.pipe = client.pipe(self.name)
        self.offers = offers.Offers(client.allocate(offers.BYTES))
        self.pid = launcher.start(self.name)
        self.pipe.send_bytes(messages.encode(self.offers.block, client, lambda *_: False, []))
        self.ready = False
        self.quota = quota  # How many more tasks it may be sent.
        self.tickets = 0
        # What it has yet to answer, oldest first. A task may have been withdrawn since.
        self.sent: collections.deque[tuple[int, Task]] = collections.deque()
        self.overdue: Task | None = None


class Manager:
    def __init__(self, client: Client, owns_client: bool, launcher: Launcher,
                 in_main: messages.InMain, options: Options) -> None:
        self.thread = threading.Thread(target=self._run, name="headfirst-executor")
        self.lock = threading.RLock()  # Of the tasks' offers.
        self.ended = threading.Event()
        self.broken: BrokenProcessPool | None = None
        self._client, self._owns_client = client, owns_client
        self._launcher, self._in_main, self._options = launcher, in_main, options
        self._backlog: collections.deque[Task] = collections.deque()
        self._workers: list[_Worker] = []
        self._failed_starts = 0.0
        self._last_function: tuple[object, bytes] = None, b""
        self._stopping = self._cancelling = self._killing = self._woken = False
        self._wakeups, self._waker = client.pipe_pair(256)
        # Using them makes them this process's, so that no child of a fork holds them.
        self._wakeups.poll()
        self._waker.poll()

    # These two are for any thread.

    def add(self, task: Task) -> None:
        self._backlog.append(task)
        if self.broken is not None:
            self._fail_backlog()
        elif not self._woken:
            self._woken = True
            self._wake()

    def stop(self, cancel: bool = False, kill: bool = False) -> None:
        """Ends the workers once they are done or, with `kill`, at once."""
        self._cancelling |= cancel or kill
        self._killing |= kill
        self._stopping = True
        self._wake()

    def _wake(self) -> None:
        with contextlib.suppress(OSError):  # It has ended, or has enough to wake it.
            self._waker.send_bytes(b"", timeout=0)

    def _run(self) -> None:
        # A spawned worker inherits this, and so ignores Ctrl-C while it starts.
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
        try:
            while self._step():
                pass
            for worker in self._workers:
                worker.pipe.close()
            while self._workers and not self._killing:
                self._remove(self._workers[0])
            self._break(BrokenProcessPool("the executor was interrupted, and its workers killed"),
                        for_good=False)
        except BaseException as error:
            broken = error if isinstance(error, BrokenProcessPool) else BrokenProcessPool(
                f"the executor cannot go on: {error!r}")
            broken.__cause__ = broken.__cause__ if broken is error else error
            self._break(broken, for_good=True)
        finally:
            self._wakeups.close()
            self._waker.close()
            if self._owns_client:
                self._client.close()
            self.ended.set()

    def _step(self) -> bool:
        """False when there is nothing more to do."""
        self._woken = False
        if self._cancelling:
            self._cancel_waiting()
        stopping = self._stopping  # Read first, since the last task is added before it is set.
        self._dispatch()
        busy = any(worker.sent for worker in self._workers)
        if self._killing or (stopping and not busy and not self._backlog):
            return False
        # With a backlog every worker has work, and its answer is soon enough to look again.
        self._woken = bool(self._backlog)
        ready = _core.wait_for_any([*(worker.pipe for worker in self._workers), self._wakeups],
                                   self._time_to_wait())
        workers = self._workers.copy()
        for index in ready:
            if index < len(workers):
                self._read(workers[index])
            else:
                self._wakeups.recv_bytes()
        self._check_starts_and_timeouts()
        return True

    def _cancel_waiting(self) -> None:
        """As in the standard library, a task that has a worker to itself is as good as begun."""
        spared = 0 if self._killing else 1
        free = self._options.max_workers - sum(bool(worker.sent) for worker in self._workers)
        for task in list(self._backlog)[spared * free:]:
            task.cancel()
        for worker in self._workers:
            for _, task in list(worker.sent)[spared:]:
                task.cancel()

    def _dispatch(self) -> None:
        able = [worker for worker in self._workers if worker.ready and worker.overdue is None]
        for worker in able:
            while not worker.sent and (self._backlog or self._take_back()):
                self._send_next(worker)
        if len(able) < self._options.max_workers:  # None is sent ahead while a worker is to come.
            while self._take_back():
                pass
            return self._start_workers()
        for depth in range(1, offers.DEPTH if self._backlog else 0):
            for worker in able:
                if len(worker.sent) == depth and worker.quota > 0:
                    self._send_next(worker)

    def _start_workers(self) -> None:
        starting = sum(not worker.ready for worker in self._workers)
        while starting < len(self._backlog) and len(self._workers) < self._options.max_workers:
            quota = self._options.max_tasks_per_child or float("inf")
            self._workers.append(_Worker(self._client, self._launcher, quota))
            starting += 1

    def _take_back(self) -> bool:
        """Moves one task that waits behind another to the backlog, if there is such a task."""
        with self.lock:
            for worker in self._workers:
                for place in range(len(worker.sent) - 1, 0, -1):
                    ticket, task = worker.sent[place]
                    if task.offer == (worker.offers, ticket) and task.withdraw():
                        self._backlog.appendleft(task)
                        return True
        return False

    def _send_next(self, worker: _Worker) -> None:
        while self._backlog:
            task = self._backlog[0]
            message = None if task.settled else task.message or self._encode(task)
            if message is not None and worker.sent and (
                    task.large or len(message[0]) + len(message[1]) > _MOST_BYTES_AHEAD):
                return
            self._backlog.popleft()
            ticket = worker.tickets + 1
            with self.lock:
                if message is None or task.settled:
                    task.forget()
                    continue
                worker.offers.offer(ticket)
                task.offer = worker.offers, ticket
            worker.tickets, worker.quota = ticket, worker.quota - 1
            worker.sent.append((ticket, task))
            with contextlib.suppress(BrokenPipeError):  # Reading from it will tell.
                header = TASK_HEADER.pack(ticket, len(message[0]))
                worker.pipe.send_bytes(b"".join((header, *message)))
            return

    def _encode(self, task: Task) -> tuple[bytes, bytes] | None:
        task.kept = []
        try:
            task.message = self._encode_function(task.function, task.kept), (
                messages.encode_arguments(*task.arguments, self._client, self._in_main, task.kept))
            task.large = bool(task.kept)
        except BaseException as error:
            task.finish(error=error)
        return task.message

    def _encode_function(self, function: Any, kept: list[Any]) -> bytes:
        if function is self._last_function[0]:
            return self._last_function[1]
        encoded = messages.encode(function, self._client, self._in_main, kept)
        if messages.goes_by_name(function, self._in_main):
            self._last_function = function, encoded
        return encoded

    def _read(self, worker: _Worker) -> None:
        """Handles all that it has sent, which comes before any news of its death."""
        try:
            self._handle(worker, worker.pipe.recv_bytes(timeout=0))
            while worker.sent and worker.pipe.poll():
                self._handle(worker, worker.pipe.recv_bytes(timeout=0))
        except EOFError as end:
            return self._replace(worker, getattr(end, "owner", None))
        if worker.quota == 0 and not worker.sent:
            self._remove(worker)

    def _handle(self, worker: _Worker, answer: bytes) -> None:
        kind = answer[:1]
        if kind == READY:
            worker.ready, self._failed_starts = True, 0
            return
        if kind == BROKEN:
            self._remove(worker)
            raise BrokenProcessPool("a worker's initializer has failed") from _RemoteTraceback(
                answer[1:].decode())
        _, task = worker.sent.popleft()
        if kind == SKIPPED:
            worker.quota += 1
            if task.dropped:
                task.forget()
            return
        if kind != RESULT:
            return task.finish(error=_decode_error(answer[1:]))
        try:
            result = messages.decode(answer[1:])
        except BaseException as error:
            return task.finish(error=error)
        task.finish(result)

    def _running(self, worker: _Worker) -> Task | None:
        """The task that it began last, if that has not been answered."""
        return next((task for ticket, task in reversed(worker.sent)
                     if worker.offers.has_begun(ticket)), None)

    def _time_to_wait(self) -> float | None:
        times = [_SECONDS_BETWEEN_LOOKS for worker in self._workers if not worker.ready]
        if (limit := self._options.task_timeout) is not None:
            times += [limit - (worker.offers.seconds_since_beginning()
                               if self._running(worker) else 0)
                      for worker in self._workers if worker.sent and worker.overdue is None]
        return min(times, default=None)

    def _check_starts_and_timeouts(self) -> None:
        limit = self._options.task_timeout
        for worker in self._workers.copy():
            if not worker.ready and self._launcher.has_ended(worker.pid) and not worker.pipe.poll():
                self._replace(worker, None)
            elif (limit is not None and worker.overdue is None and (task := self._running(worker))
                  and worker.offers.seconds_since_beginning() >= limit and not worker.pipe.poll()):
                # The others are taken back first, so that the kill cannot hit one of them.
                self._return_unbegun(worker)
                if self._running(worker) is task:
                    worker.overdue = task
                    self._launcher.kill(worker.pid)

    def _return_unbegun(self, worker: _Worker) -> None:
        with self.lock:
            for ticket, task in reversed(worker.sent):
                if task.offer == (worker.offers, ticket) and task.withdraw():
                    self._backlog.appendleft(task)

    def _remove(self, worker: _Worker) -> int | None:
        self._workers.remove(worker)
        worker.pipe.close()
        status = self._launcher.reap(worker.pid)
        if not worker.ready:  # If it never opened its end, the pipe would wait for it.
            with contextlib.suppress(KeyError, RuntimeError):
                self._client.unpublish(worker.name)
        return status

    def _replace(self, worker: _Worker, owner: Any) -> None:
        self._return_unbegun(worker)
        task = self._running(worker)
        status = self._remove(worker)
        how = _describe(status)
        if not worker.ready:
            self._failed_starts += 0.01 if status == -signal.SIGKILL else 1
            if self._failed_starts >= _MOST_FAILED_STARTS:
                raise BrokenProcessPool(
                    f"workers keep ending as they start, the last {how}: see what they wrote to "
                    "stderr, and check that the script is guarded by `if __name__ == '__main__':`")
        if task is None:
            return
        if task is worker.overdue:
            return task.finish(error=TimeoutError(
                f"{task.name} ran beyond the task_timeout of {self._options.task_timeout} s, and "
                f"its worker, pid {worker.pid}, was killed"))
        with self.lock:
            task.deaths, task.offer = task.deaths + 1, None
        if task.deaths <= self._options.retries:
            return self._backlog.appendleft(task)
        owner = owner or types.SimpleNamespace(id=0, pid=worker.pid, label="", attached=True)
        task.finish(error=WorkerDied(
            f"the worker of {task.name}, pid {worker.pid}, ended {how}, on attempt {task.deaths}: "
            "if the task is safe to repeat, give the executor more retries", owner))

    def _break(self, error: BrokenProcessPool, for_good: bool) -> None:
        """Fails every task that is left, and kills the workers."""
        self.broken = error if for_good else None
        self._launcher.close()
        for worker in self._workers:
            worker.pipe.close()
            self._backlog.extend(task for _, task in worker.sent)
        self._workers.clear()
        self._fail_backlog(error)

    def _fail_backlog(self, error: BaseException | None = None) -> None:
        with contextlib.suppress(IndexError):
            while True:
                self._backlog.popleft().finish(error=error or self.broken)


def _decode_error(message: bytes) -> BaseException:
    encoded, text = messages.decode(message)
    try:
        error = messages.decode(encoded)
        if not isinstance(error, BaseException):
            raise TypeError(f"it comes back as a {type(error).__name__}")
    except BaseException as failure:
        error = RuntimeError(f"the task's error, shown above, cannot be unpickled: {failure}")
    # Its class may be frozen.
    BaseException.__setattr__(error, "__cause__", _RemoteTraceback(f'\n"""\n{text}"""'))
    return cast(BaseException, error)


def _describe(status: int | None) -> str:
    if status is None:
        return "in an unknown way"
    if status >= 0:
        return f"with status {status}"
    names = {int(number): number.name for number in signal.Signals}
    return f"by {names.get(-status, f'signal {-status}')}"
