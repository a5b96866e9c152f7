"""Sends shared arrays through multiprocessing's queues, pipes and pools by reference.

Pickling lends the block: the daemon holds it for the receiver, whatever the sender does next.
Plain `pickle` is left alone and copies, since its output may be read twice, late or elsewhere.
"""

import os
import sys
import threading
from multiprocessing.reduction import ForkingPickler
from typing import Any, Iterator

import numpy as np

from ._arrays import Array, describe, pin_of, view
from ._client import Client, clients, connect, region_of
from ._core import Block, Pin

Loan = tuple[int, int, int, int]

# Made for receiving, in a process that had no client of that daemon.
_receivers: dict[bytes, Client] = {}
_forking = threading.local()
_arguments: list[Block] = []


def _receiver(directory: bytes) -> Client:
    region = region_of(directory)
    for reference in clients.keyrefs():
        client = reference()
        if client and client._region == region and os.fsencode(client.dir) == directory:
            return client
    _receivers[directory] = connect(os.fsdecode(directory), wait=0 if region is None else 30)
    return _receivers[directory]


def _receive_block(directory: bytes, loan: Loan) -> Block:
    try:
        return _receiver(directory)._open().borrow(*loan)
    except OSError as error:  # A pool would take that for the end of its input, and say nothing.
        raise RuntimeError(f"a shared array could not be received: {error}") from error


def _receive_array(directory: bytes, loan: Loan, description: bytes) -> Array:
    return view(_receive_block(directory, loan)._pin(), description)


def _can_lend(pin: Pin) -> bool:
    return pin.dir is not None and region_of(pin.dir) is not None


def _send_array(array: Array) -> Any:
    pin = pin_of(array)
    if pin is None or not _can_lend(pin):
        return array.__reduce__()
    description = describe(array, pin)
    return _receive_array, (pin.dir, pin.lend(), description)


def _send_block(block: Block) -> Any:
    pin = block._pin()
    if not _can_lend(pin):
        raise ValueError("the block came through fork, or its daemon has ended: send its bytes")
    return _receive_block, (pin.dir, pin.lend())


def _pins_in(value: object, depth: int = 4) -> Iterator[Pin | None]:
    if isinstance(value, np.ndarray):
        yield pin_of(value)
    elif isinstance(value, Block):
        yield value._pin()
    elif isinstance(value, (tuple, list, dict)) and depth > 0:
        for item in value.values() if isinstance(value, dict) else value:
            yield from _pins_in(item, depth - 1)


# Under fork, a Process's arguments are not pickled, and start() drops the parent's references to
# them. multiprocessing has no hook there, but the frame that forks has the Process.
def _lend_arguments() -> None:
    _forking.loans = []
    process = sys._getframe(1).f_locals.get("process_obj") if sys._getframe().f_back else None
    for pin in set(_pins_in([getattr(process, name, ()) for name in ("_args", "_kwargs")])):
        if pin is not None and _can_lend(pin):
            _forking.loans.append((pin.dir, pin.lend()))


def _borrow_arguments() -> None:
    _arguments.extend(_receive_block(*loan) for loan in _forking.loans)


def register() -> None:
    ForkingPickler.register(np.ndarray, _send_array)
    ForkingPickler.register(Block, _send_block)
    ForkingPickler.register(Client, lambda client: (_receiver, (os.fsencode(client.dir),)))
    os.register_at_fork(before=_lend_arguments, after_in_child=_borrow_arguments)
