"""A worker: it answers each task on its pipe with exactly one message of its own."""

import contextlib
import ctypes
import dataclasses
import faulthandler
import fcntl
import logging
import multiprocessing
import os
import pickle
import signal
import struct
import sys
import time
import traceback
from typing import Any, Callable, Iterable, Iterator, NamedTuple, TypeVar

from .. import _reimport
from .._client import Client
from .._pipe import Pipe
from . import descendants, installer, results
from .messages import decode_call
from .offers import Offers
from .pickler import Reducer, decode

# A task is its ticket and then its call. A long call comes in the next message instead, so that a
# worker which dies of receiving it has begun the task.
TICKET = struct.Struct("q")
# The first makes a worker write its stack and die. The second stands in for a Ctrl-C that the
# running task has not had.
OVERDUE_SIGNAL, INTERRUPT_SIGNAL = signal.SIGRTMAX - 2, signal.SIGRTMAX - 3

_PR_SET_PDEATHSIG = 1
_SECONDS_BETWEEN_LOOKS = 0.1
# After Ctrl-C, the program gets so long to cancel the next task before that begins.
_SECONDS_TO_CANCEL = 0.25
_T = TypeVar("_T")


@dataclasses.dataclass
class Setup:
    """What every worker of an executor starts with."""

    client: Client
    # The initializer and its arguments. They are encoded, unless the worker inherits them.
    initialization: tuple[Callable[..., object] | None, tuple[Any, ...]] | bytes
    reducer: Reducer
    takes_globals: bool  # Whether tasks bring globals of __main__ with them.


class Identity(NamedTuple):
    pipe_name: str
    mark: int


_offers: Any = None  # This process's Offers, if it is a worker.


def counted(calls: Iterable[_T]) -> Iterator[_T]:
    """For a task that makes several calls, so that a death names the right one."""
    for _offers.call_index, call in enumerate(calls):
        yield call


def _end_with_parent(parent_pid: int) -> None:
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))
    if os.getppid() != parent_pid:
        os._exit(1)


def _end_with_sentinel(pipe: Pipe) -> None:
    """The same under a fork server, which is the kernel's parent and outlives its children.

    The kernel kills this process at the next event on the parent's sentinel. A write is an event
    too, so this waits for the parent's first message, which comes after its last write there.
    """
    parent: Any = multiprocessing.parent_process()
    while parent.is_alive() and not pipe.poll(_SECONDS_BETWEEN_LOOKS):
        pass
    sentinel = parent.sentinel
    fcntl.fcntl(sentinel, fcntl.F_SETOWN, os.getpid())
    fcntl.fcntl(sentinel, fcntl.F_SETSIG, signal.SIGKILL)
    fcntl.fcntl(sentinel, fcntl.F_SETFL, fcntl.fcntl(sentinel, fcntl.F_GETFL) | os.O_ASYNC)
    if not parent.is_alive():
        os._exit(1)


def _renew_random_seed() -> None:
    """A fork copies NumPy's global generator, so every worker would draw the same numbers.

    One that the program has seeded or used is left as it is.
    """
    if (random := sys.modules.get("numpy.random")) is None:
        return
    generator = random.mtrand._rand._bit_generator  # NumPy 1.22 has no public way to either.
    if (seed := getattr(generator, "_seed_seq", None)) is None:
        return
    if pickle.dumps(generator.state) == pickle.dumps(type(generator)(seed).state):
        generator.state = type(generator)().state


def _write_last_stack_to(path: str) -> None:
    with contextlib.suppress(OSError):
        descriptor = os.open(path, os.O_WRONLY)
        faulthandler.enable(descriptor)
        faulthandler.register(OVERDUE_SIGNAL, descriptor, chain=True)


class _Worker:
    def __init__(self, setup: Setup) -> None:
        self._setup, self._pid = setup, os.getpid()
        self._in_call = self._interrupted = False
        # Ctrl-C goes to the handler that the worker would have had, but only during a call.
        self._handler: Any = signal.getsignal(signal.SIGINT)
        if callable(self._handler):
            signal.signal(signal.SIGINT, self._on_ctrl_c)
        signal.signal(INTERRUPT_SIGNAL, self._on_interrupt)
        signal.set_wakeup_fd(-1)  # That of a forked worker is its parent's event loop's.
        signal.pthread_sigmask(signal.SIG_UNBLOCK,
                               [signal.SIGINT, INTERRUPT_SIGNAL, OVERDUE_SIGNAL])

    def serve(self, pipe: Pipe) -> None:
        global _offers
        numbers, stack_path = decode(pipe.recv_bytes())
        _offers = Offers(self._setup.client._open().resolve(*numbers)._pin())
        _write_last_stack_to(stack_path)
        try:
            self._initialize()
        except BaseException:
            logging.getLogger("concurrent.futures").critical("Exception in initializer:",
                                                             exc_info=True)
            return pipe.send_bytes(results.BROKEN + traceback.format_exc().encode(errors="replace"))
        pipe.send_bytes(results.READY + pickle.dumps(self._setup.client.identify()))
        while True:
            pipe.send_bytes(self._answer(pipe))  # No variable keeps a task or its result.
            if self._interrupted:
                time.sleep(_SECONDS_TO_CANCEL)
                self._interrupted = False

    def _initialize(self) -> None:
        installer.own = installer.Installer()
        given = self._setup.initialization
        installer.own.initialize(*(decode(given) if isinstance(given, bytes) else given),
                                 self._setup.takes_globals)

    def _answer(self, pipe: Pipe) -> bytes:
        message = pipe.recv_bytes()
        has_begun = _offers.begin(*TICKET.unpack_from(message))
        message = message[TICKET.size:] or pipe.recv_bytes()
        if not has_begun:
            return results.SKIPPED
        client, reducer = self._setup.client, self._setup.reducer
        try:
            call = decode_call(message, client)
            _reimport.check()
        except Exception as error:  # An exit here is not the task's, and ends the worker.
            return results.encode_error(error, client, reducer)
        try:
            return results.encode_result(self._call(*call), client, reducer)
        except BaseException as error:
            self._in_call = False
            return results.encode_error(error, client, reducer)

    def _call(self, function: Any, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
        _offers.note_call()
        try:
            self._in_call = True
            return function(*arguments, **keywords)
        finally:
            self._in_call = False
            if os.getpid() != self._pid:  # The task has forked, and its child has returned too.
                os._exit(0)
            _offers.note_return()

    def _on_ctrl_c(self, *arguments: Any) -> None:
        if self._in_call:
            try:
                self._handler(*arguments)
            except BaseException:
                self._interrupted = True
                raise

    def _on_interrupt(self, *_: object) -> None:
        if self._in_call and not self._interrupted:
            self._interrupted = True
            raise KeyboardInterrupt


def work(setup: Setup, identity: Identity, parent_pid: int | None) -> None:
    """Under a fork server there is no `parent_pid`."""
    if parent_pid is not None:
        _end_with_parent(parent_pid)
    descendants.take_mark(identity.mark)
    worker = _Worker(setup)
    _renew_random_seed()
    with setup.client.pipe(identity.pipe_name) as pipe:
        setup.client._open().add_to_label(" executor worker")
        if parent_pid is None:
            _end_with_sentinel(pipe)
        with contextlib.suppress(EOFError, ConnectionError):
            worker.serve(pipe)
