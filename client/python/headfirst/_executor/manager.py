"""The thread that gives tasks to workers, and acts on what becomes of them."""

import collections
import contextlib
import dataclasses
import enum
import functools
import math
import pickle
import signal
import threading
import time
from concurrent.futures.process import BrokenProcessPool
from typing import Any, Callable

from .. import _core
from . import callbacks, descendants, offers, reports, results
from .handle import Phase, WorkerHandle
from .launcher import Exited, Interpreter, Launcher, NotStarted, Report, Started
from .messages import Encoder, Message
from .starts import Starts, is_lack_of_room
from .task import State, Task
from .worker import INTERRUPT_SIGNAL, OVERDUE_SIGNAL, TICKET, Setup

# A ring has room for a full set of tasks of the first size, or for one of the second.
_MOST_BYTES_AHEAD, _MOST_BYTES_AT_ONCE = 4 << 10, 48 << 10
# A worker is killed so long after it should have exited, or after its task was interrupted.
_SECONDS_TO_EXIT, _SECONDS_TO_CLEAN_UP = 0.5, 3
_SECONDS_BETWEEN_INTERRUPTS = 0.1


class Stop(enum.IntEnum):
    """Each does what the one before it does, and more."""

    NOT = 0
    FINISH = 1  # Ends the workers when all tasks are done.
    CANCEL = 2  # Cancels the tasks that have not begun.
    INTERRUPT = 3  # Raises KeyboardInterrupt in the others, and kills their workers soon after.
    TERMINATE = 4
    KILL = 5


@dataclasses.dataclass
class Options:
    max_workers: int
    max_tasks_per_child: int | None
    retries: int
    task_timeout: float | None


class Manager:
    def __init__(self, context: Any, setup: Setup, encoder: Encoder, options: Options) -> None:
        self.thread = threading.Thread(target=self._run, name="headfirst-executor")
        self.lock = threading.RLock()  # Of the tasks' states.
        self.callbacks = callbacks.Callbacks()
        self.ended = threading.Event()
        self.broken: BrokenProcessPool | None = None
        self.at_end: list[Callable[[], None]] = [encoder.main.forget]
        self._client, self._encoder, self._options = setup.client, encoder, options
        self._backlog: collections.deque[Task] = collections.deque()
        self._events: collections.deque[Callable[[], object]] = collections.deque()
        self._workers: dict[str, WorkerHandle] = {}  # By their pipes' names, until they exit.
        self._jobs = 0  # That run in the background.
        self.asked = self._done = Stop.NOT
        self._after_ctrl_c = self._woken = False
        self._starts = Starts()
        self._spent: list[Message | None] = []  # The next tasks may need the same copies.
        self._wakeups, self._waker = self._client.pipe_pair(256)
        # Using them makes them this process's, so that no child of a fork holds them.
        self._wakeups.poll()
        self._waker.poll()
        self._can_relaunch = isinstance(context, Interpreter)
        self._launch = functools.partial(Launcher, context, setup, encoder)
        self._launcher: Launcher | None = self._launch(self._report)
        try:
            self.thread.start()
        except BaseException:
            self._launcher.close()
            raise

    # These are for any thread.

    def add(self, task: Task) -> None:
        self._backlog.append(task)
        if self.broken is not None:
            self._fail_backlog(self.broken)
        elif not self._woken:
            self._woken = True
            self._wake()

    def stop(self, how: Stop) -> None:
        with self.lock:
            self.asked = max(self.asked, how)
        self._wake()

    def break_for_good(self, reason: str, cause: BaseException | None = None) -> None:
        if self.broken is None:
            error = BrokenProcessPool(reason)
            error.__cause__ = cause
            self.broken = error
        self.stop(Stop.KILL)

    def _post(self, function: Callable[..., object], *arguments: Any) -> None:
        self._events.append(functools.partial(function, *arguments))
        self._wake()

    def _report(self, report: Report) -> None:
        self._post(self._handle_report, report)

    def _wake(self) -> None:
        with contextlib.suppress(OSError):  # It has ended, or has enough to wake it.
            self._waker.send_bytes(b"", timeout=0)

    # The rest is for the manager's thread.

    def _run(self) -> None:
        callbacks.this_thread.must_not_block = True
        try:
            while self._step():
                pass
        except BaseException as error:
            self.break_for_good(f"the executor cannot go on: {error!r}", error)
            for worker in self._workers.values():
                worker.signal(signal.SIGKILL)
                worker.close()
                self._backlog.extend(task for _, task in worker.sent)
            if self._launcher is not None:
                self._launcher.close()
        finally:
            self._fail_backlog(self._stopped_error())
            self._wakeups.close()
            self._waker.close()
            del self._encoder, self._launch, self._launcher, self._workers, self._spent
            try:
                self.callbacks.finish()
                for function in self.at_end:
                    function()
            finally:
                self.ended.set()

    def _step(self) -> bool:
        """False when there is nothing more to do."""
        self._woken = False
        stop = self.asked  # Read first, since the last task is added before it is set.
        while self._events:
            self._events.popleft()()
        if stop > self._done:
            self._done = stop
            self._begin_stop(stop)
        if self._done < Stop.INTERRUPT:
            self._dispatch()
        else:
            for worker in self._workers.values():
                if not worker.sent:
                    worker.dismiss()
        self._spent.clear()
        if not self._backlog and not any(worker.sent for worker in self._workers.values()):
            self._encoder.forget_sources()
            if stop and not self._jobs and not self._dismiss_all():
                return False
        # With a backlog every worker has work, and its answer is soon enough to look again.
        self._woken = bool(self._backlog)
        workers = [worker for worker in self._workers.values() if not worker.pipe.closed]
        pipes = [*(worker.pipe for worker in workers), self._wakeups]
        for index in _core.wait_for_any(pipes, self._enforce_deadlines()):
            self._read(workers[index]) if index < len(workers) else self._wakeups.recv_bytes()
        return True

    def _in_background(self, worker: WorkerHandle, job: Callable[[], object],
                       then: Callable[[Any], object] = id) -> None:
        """`job` may block, and must not raise. This thread gives its result to `then`."""
        def end(result: object) -> None:
            self._jobs, worker.jobs = self._jobs - 1, worker.jobs - 1
            then(result)

        def run() -> None:
            callbacks.this_thread.must_not_block = True
            self._post(end, job())

        self._jobs, worker.jobs = self._jobs + 1, worker.jobs + 1
        try:
            threading.Thread(target=run, name="headfirst-job").start()
        except RuntimeError:  # The process may have no more threads.
            run()

    # Stopping.

    def _begin_stop(self, stop: Stop) -> None:
        if stop >= Stop.CANCEL and self.broken is None:
            self._cancel_waiting(spare=stop == Stop.CANCEL and not self._after_ctrl_c)
        if stop < Stop.INTERRUPT:
            return
        for worker in self._workers.values():
            self._backlog.extend(worker.withdraw())
            worker.leave({Stop.INTERRUPT: _SECONDS_TO_CLEAN_UP, Stop.KILL: 0}.get(stop, math.inf))
            if stop == Stop.TERMINATE:
                worker.signal(signal.SIGTERM)
        self._fail_backlog(self._stopped_error())

    def _cancel_waiting(self, spare: bool) -> None:
        """The standard library spares a task that has a worker to itself, as good as begun."""
        free = self._options.max_workers - sum(bool(it.sent) for it in self._workers.values())
        for task in list(self._backlog)[max(free, 0) if spare else 0:]:
            task.cancel()
        for worker in self._workers.values():
            for _, task in list(worker.sent)[spare:]:
                task.cancel()

    def _dismiss_all(self) -> bool:
        """Whether any process is still to exit."""
        for worker in self._workers.values():
            worker.dismiss()
        if self._launcher is not None:
            self._launcher.close()
        return self._launcher is not None

    def _stopped_error(self) -> BrokenProcessPool:
        return self.broken or BrokenProcessPool("the executor was interrupted during this task")

    def _fail_backlog(self, error: BaseException) -> None:
        with contextlib.suppress(IndexError):
            while True:
                self._backlog.popleft().finish(error=error)

    # Sending.

    def _dispatch(self) -> None:
        ready = [worker for worker in self._workers.values() if worker.phase is Phase.READY]
        for worker in ready:
            if worker.quota == 0 and not worker.sent and not worker.jobs:
                worker.dismiss()
                return self._dispatch()
            while not worker.sent and worker.quota and (self._backlog or self._take_back(1)):
                self._send_next(worker)
        if len(ready) < self._options.max_workers:  # None is sent ahead while a worker is to come.
            self._take_back(offers.DEPTH * len(ready))
            return self._start_workers(len(ready))
        for depth in range(1, offers.DEPTH if self._backlog else 0):
            for worker in ready:
                if len(worker.sent) == depth and worker.quota and worker.takes_more:
                    self._send_next(worker)

    def _take_back(self, most: int) -> bool:
        """Moves tasks that wait behind others to the backlog. False if there is none."""
        taken: list[Task] = []
        for worker in self._workers.values():
            if len(worker.sent) > 1:
                taken += worker.withdraw(spared=1, most=most - len(taken))
        self._backlog.extendleft(taken)
        return bool(taken)

    def _send_next(self, worker: WorkerHandle) -> None:
        while self._backlog:
            task = self._backlog[0]
            message = (task.message or self._encode(task)) if task.state is State.WAITING else None
            if message is not None and worker.sent and (
                    message.has_copies or len(message.data) > _MOST_BYTES_AHEAD):
                return
            self._backlog.popleft()
            if message is None or not task.offer(worker.offers, worker.tickets + 1):
                task.forget()
                continue
            worker.tickets, worker.quota = worker.tickets + 1, worker.quota - 1
            worker.sent.append((worker.tickets, task))
            worker.takes_more = len(message.data) <= _MOST_BYTES_AHEAD
            if len(message.data) <= _MOST_BYTES_AT_ONCE:
                return worker.send(TICKET.pack(worker.tickets) + message.data)
            worker.send(TICKET.pack(worker.tickets))
            return self._in_background(worker, functools.partial(worker.send, message.data))

    def _encode(self, task: Task) -> Message | None:
        try:
            task.message = self._encoder.encode_call(task.call, task.bindings, task.submitted_at)
        except (pickle.PicklingError, TypeError, AttributeError) as error:
            task.finish(error=reports.not_sent(task, error))
        except BaseException as error:
            task.finish(error=error)
        return task.message

    # Starting.

    def _start_workers(self, ready: int) -> None:
        starting = sum(worker.phase is Phase.STARTING for worker in self._workers.values())
        for _ in range(min(len(self._backlog), self._options.max_workers - ready) - starting):
            if time.monotonic() < self._starts.next_at:
                return
            try:
                self._launcher = self._launcher or self._launch(self._report)
                worker = WorkerHandle(self._client, self._options.max_tasks_per_child or math.inf)
            except (MemoryError, OSError) as error:
                return self._put_off_starts(error)
            self._workers[worker.identity.pipe_name] = worker
            self._launcher.start(worker.identity)

    def _put_off_starts(self, error: BaseException) -> None:
        if self._starts.put_off(any(worker.pid for worker in self._workers.values())):
            self._fail_backlog(reports.no_worker(error))

    def _count_failed_start(self, status: int | None) -> None:
        if self._starts.count_failure(status):
            self.break_for_good(reports.workers_keep_ending(status))

    def _handle_report(self, report: Report) -> None:
        match report:
            case Started(name, pid):
                self._workers[name].note_start(pid)
                self._starts.note_start()
            case NotStarted(name, error):
                self._workers.pop(name).close()
                if is_lack_of_room(error):
                    self._put_off_starts(error)
                elif isinstance(error, (EOFError, ConnectionError)):  # The fork server has ended.
                    self._count_failed_start(None)
                else:
                    self.break_for_good(f"a worker cannot be started: {error!r}", error)
            case Exited(name, status):
                self._handle_exit(self._workers.pop(name), status)
            case None:
                self._launcher = None
                if not self._can_relaunch and (self._workers or self._backlog or not self._done):
                    self.break_for_good("the process that forks the workers has been killed")
                while self._workers:
                    self._handle_exit(self._workers.popitem()[1], -signal.SIGKILL)

    # Answers, timeouts and deaths.

    def _read(self, worker: WorkerHandle) -> None:
        """Handles all that it has sent, which comes before any news of its death."""
        try:
            self._handle_answer(worker, worker.pipe.recv_bytes(timeout=0))
            while worker.sent and worker.pipe.poll():
                self._handle_answer(worker, worker.pipe.recv_bytes(timeout=0))
        except EOFError:
            self._backlog.extendleft(worker.withdraw())
            worker.leave(_SECONDS_TO_EXIT)
            worker.pipe.close()

    def _handle_answer(self, worker: WorkerHandle, answer: bytes) -> None:
        kind = answer[:1]
        if kind == results.READY:
            worker.owner = pickle.loads(answer[1:])
            worker.phase = Phase.READY if worker.phase is Phase.STARTING else worker.phase
            return
        if kind == results.BROKEN:
            return self.break_for_good("a worker's initializer has failed",
                                       results.RemoteTraceback(answer[1:].decode()))
        _, task = worker.sent.popleft()
        worker.has_answered = True
        self._starts.note_answer()
        if kind == results.SKIPPED:
            worker.quota += 1
            if task.state is State.CANCELLED:
                task.forget()
        elif kind == results.RESULT_WITH_HANDLES:
            self._in_background(worker, lambda: task.finish(*results.outcome_of(answer)))
        else:
            result, error = results.outcome_of(answer)
            self._after_ctrl_c = isinstance(error, KeyboardInterrupt)
            if self._after_ctrl_c and self._done >= Stop.INTERRUPT:
                error = self._stopped_error()
            self._spent.append(task.message)
            task.finish(result, error)

    def _enforce_deadlines(self) -> float | None:
        """Gives the time until the next."""
        now, limit = time.monotonic(), self._options.task_timeout
        soonest = self._starts.next_at if self._backlog and self._starts.next_at else math.inf
        if soonest <= now:
            self._starts.next_at = 0
        for worker in self._workers.values():
            if limit is not None and worker.sent and worker.overdue is None:
                soonest = min(soonest, now + self._check_timeout(worker, limit))
            # Again and again, since Python misses a signal that comes just before a system call.
            if self._done == Stop.INTERRUPT and worker.running():
                worker.signal(INTERRUPT_SIGNAL)
                soonest = min(soonest, now + _SECONDS_BETWEEN_INTERRUPTS)
            if worker.kill_at <= now and worker.pid is not None:
                worker.signal(signal.SIGKILL)
                worker.kill_at = math.inf
            elif worker.pid is not None:
                soonest = min(soonest, worker.kill_at)
        return None if soonest == math.inf else max(soonest - now, 0)

    def _check_timeout(self, worker: WorkerHandle, limit: float) -> float:
        """Gives the time after which to look again."""
        task = worker.running()
        if (left := limit - worker.offers.seconds_in_call()) > 0:
            return left
        # The others are taken back first, so that the kill cannot hit one of them.
        self._backlog.extendleft(worker.withdraw())
        if task is not None and worker.running() is task and worker.offers.seconds_in_call():
            worker.overdue = task
            worker.signal(OVERDUE_SIGNAL)
            worker.leave(_SECONDS_TO_EXIT)
        return 0

    def _handle_exit(self, worker: WorkerHandle, status: int | None) -> None:
        while not worker.pipe.closed and worker.pipe.poll():
            self._read(worker)
        self._backlog.extendleft(worker.withdraw())
        if self._done >= Stop.INTERRUPT:
            self._fail_backlog(self._stopped_error())
        task, stack = worker.running(), worker.close()
        if task is None and not worker.has_answered and (self._backlog or not self._done):
            self._count_failed_start(status)
        if task is not None or status != 0:
            self._in_background(worker, lambda: self._end_task(worker, task, status, stack),
                                self._retry)

    def _end_task(self, worker: WorkerHandle, task: Task | None, status: int | None,
                  stack: str) -> Task | None:
        """In the background. Gives the task if it is to run again."""
        descendants.end(worker.identity.mark)
        if task is None or self.asked >= Stop.INTERRUPT:
            return task
        if task is worker.overdue:
            task.finish(error=reports.timed_out(task, worker, stack, self._options.task_timeout))
        elif task.deaths >= self._options.retries:
            task.finish(error=reports.died(task, worker, stack, status))
        else:
            return task
        return None

    def _retry(self, task: Task | None) -> None:
        if task is not None and self.asked >= Stop.INTERRUPT:
            task.finish(error=self._stopped_error())
        elif task is not None:
            task.retry()
            self._backlog.appendleft(task)
