"""Sends shared arrays through multiprocessing's queues, pipes and pools by reference.

Pickling lends the block: the daemon holds it for the receiver, whatever the sender does next.
Plain `pickle` is left alone and copies, since its output may be read twice, late or elsewhere.
"""

import os
from multiprocessing.reduction import ForkingPickler
from typing import Any

import numpy as np

from ._arrays import Array, describe, pin_of, view
from ._client import Client, connect
from ._core import Block

Loan = tuple[int, int, int, int]

# What this process receives belongs to one client for each daemon.
_receivers: dict[bytes, tuple[int, Client]] = {}


def _receiver(directory: bytes) -> Client:
    region = os.stat(directory + b"/region").st_ino  # A new daemon there has a new one.
    known = _receivers.get(directory)
    if known is None or known[0] != region or known[1]._client is None:
        known = _receivers[directory] = region, connect(os.fsdecode(directory), wait=30)
    return known[1]


def forget(directory: bytes) -> None:
    _receivers.pop(directory, None)


def _receive_block(directory: bytes, loan: Loan) -> Block:
    return _receiver(directory)._open().borrow(*loan)


def _receive_array(directory: bytes, loan: Loan, description: bytes) -> Array:
    return view(_receive_block(directory, loan)._pin(), description)


def _send_array(array: Array) -> Any:
    pin = pin_of(array)
    if pin is None or pin.dir is None:
        return array.__reduce__()
    description = describe(array, pin)
    return _receive_array, (pin.dir, pin.lend(), description)


def _send_block(block: Block) -> Any:
    pin = block._pin()
    if pin.dir is None:
        raise ValueError("the block was inherited through fork: send it from the parent")
    return _receive_block, (pin.dir, pin.lend())


def register() -> None:
    ForkingPickler.register(np.ndarray, _send_array)
    ForkingPickler.register(Block, _send_block)
    ForkingPickler.register(Client, lambda client: (_receiver, (os.fsencode(client.dir),)))
