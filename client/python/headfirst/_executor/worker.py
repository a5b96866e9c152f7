"""A worker: it answers each message on its pipe with exactly one of its own."""

import ctypes
import dataclasses
import fcntl
import logging
import multiprocessing
import os
import pickle
import signal
import struct
import sys
import traceback
from typing import Any, Callable

from .. import _reimport
from .._client import Client
from .._pipe import Pipe
from . import messages
from .offers import Offers

# A task's message is this, its function and then its arguments. The second number is the length of
# the function. An answer is one of the letters, and then a value.
TASK_HEADER = struct.Struct("qq")
READY, BROKEN, RESULT, ERROR, SKIPPED = (bytes([letter]) for letter in b"+!RES")
_PR_SET_PDEATHSIG = 1
_SECONDS_BETWEEN_LOOKS = 0.1


@dataclasses.dataclass
class Setup:
    """What every worker of an executor starts with."""

    client: Client
    initializer: Callable[..., object] | None
    initargs: tuple[Any, ...]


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


def ignore_interrupts() -> None:
    """Ctrl-C is the parent's to act on. Unlike SIG_IGN, a handler is not passed on by exec."""
    signal.signal(signal.SIGINT, lambda *_: None)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGINT])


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


def _in_main(name: str, value: object) -> bool:
    return True  # The worker's __main__ is the parent's, or is empty.


def _encode_error(error: BaseException, client: Client) -> bytes:
    """The traceback goes beside the error, so that it arrives even if the error cannot."""
    text = "".join(traceback.format_exception(error))
    try:
        encoded = messages.encode(error, client, _in_main, None)
    except BaseException as failure:
        stand_in = RuntimeError(f"the task's {type(error).__name__} cannot be pickled: {failure}")
        encoded = messages.encode(stand_in, client, _in_main, None)
    return messages.encode((encoded, text), client, _in_main, None)


def _answer(message: bytes, length: int, client: Client) -> bytes:
    middle = TASK_HEADER.size + length
    try:
        function = messages.decode(message[TASK_HEADER.size:middle])
        arguments, keywords = messages.decode_arguments(message[middle:], client)
        _reimport.check()
    except Exception as error:  # An exit here is not the task's, and ends the worker.
        return ERROR + _encode_error(error, client)
    try:
        return RESULT + messages.encode(function(*arguments, **keywords), client, _in_main, None)
    except BaseException as error:
        return ERROR + _encode_error(error, client)


def work(setup: Setup, method: str, parent_pid: int, pipe_name: str) -> None:
    if method != "forkserver":
        _end_with_parent(parent_pid)
    ignore_interrupts()
    _renew_random_seed()
    client, pid = setup.client, os.getpid()
    with client.pipe(pipe_name) as pipe:
        client._open().add_to_label(" executor worker")
        if method == "forkserver":
            _end_with_sentinel(pipe)
        try:
            offers = Offers(messages.decode(pipe.recv_bytes()))
            try:
                if setup.initializer is not None:
                    setup.initializer(*setup.initargs)
            except BaseException:
                logging.getLogger("concurrent.futures").critical("Exception in initializer:",
                                                                 exc_info=True)
                return pipe.send_bytes(BROKEN + traceback.format_exc().encode(errors="replace"))
            pipe.send_bytes(READY)
            for message in iter(pipe.recv_bytes, None):
                ticket, length = TASK_HEADER.unpack_from(message)
                answer = _answer(message, length, client) if offers.begin(ticket) else SKIPPED
                if os.getpid() != pid:  # The task has forked, and its child has returned too.
                    os._exit(0)
                pipe.send_bytes(answer)
        except (EOFError, ConnectionError):
            pass
