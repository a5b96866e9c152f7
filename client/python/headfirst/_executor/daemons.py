"""The private daemon, which a process's executors share and which lasts as long as the process.

Names are the daemon's, and so only one executor at a time may have a client of it to hand out.
Another that is asked for its `client` meanwhile gets a second daemon.
"""

import contextlib
import os
import threading
import weakref
from typing import Any

from .._client import Client
from .._serve import LastingClient

_lock = threading.RLock()
_daemons: list[LastingClient] = []
_claims: "weakref.WeakKeyDictionary[Client, LastingClient]" = weakref.WeakKeyDictionary()
WORKERS_PREFIX = "executor "  # Of the names of their pipes.


def _forget() -> None:
    global _lock
    _lock = threading.RLock()
    _daemons.clear()
    _claims.clear()


os.register_at_fork(after_in_child=_forget)


def _first_that(suits: Any) -> LastingClient:
    _daemons[:] = [daemon for daemon in _daemons if not daemon.is_lost()]
    if (found := next(filter(suits, _daemons), None)) is None:
        _daemons.append(found := LastingClient())
    return found


def for_workers(claim: Client | None) -> Client:
    """For an executor's own use."""
    with _lock:
        return (claim is not None and _claims.get(claim)) or _first_that(bool)


def claim() -> Client:
    """A client of a daemon that has no names. It is the same owner as that for workers."""
    with _lock:
        daemon = _first_that(lambda it: it not in _claims.values() and _remove_names(it))
        _claims[client := Client(daemon._open().another())] = daemon
        return client


def release(claim: Client) -> None:
    claim.close()
    with _lock:
        if (daemon := _claims.pop(claim, None)) is not None and not daemon.is_lost():
            _remove_names(daemon)


def _remove_names(daemon: LastingClient) -> bool:
    """False if one is still in use."""
    def names() -> list[str]:
        return [row.name for row in daemon.layout()
                if row.name and not row.name.startswith(WORKERS_PREFIX)]

    for name in names():
        with contextlib.suppress(KeyError, OSError, RuntimeError, ValueError):
            daemon.unpublish(name)
    return not names()
