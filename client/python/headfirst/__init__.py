"""Shared memory for many processes, of which none can take the others down.

Pick by the shape of your work:

- `Simulation` is for a program in steps. Under ``headfirst run``, it goes on from its last
  checkpoint after a crash or a time limit.
- `Executor` is for independent tasks. It takes the place of ``ProcessPoolExecutor``, and replaces a
  worker that dies. `register_joblib` and `DaskPlugin` put it under joblib and Dask.
- `serve` and `connect` give a `Client`, for building something else from shared arrays, names,
  barriers, locks, queues and pipes.

Every call that reaches the daemon raises ConnectionError or TimeoutError once that has been gone or
silent for the client's ``timeout``, and ValueError if its client or handle is closed. A wait
releases the GIL and answers Ctrl-C. Under gevent it blocks every greenlet, and a lock takes them
all for one thread, so wait in a real thread.

Example:
    >>> with headfirst.Executor(2) as pool:
    ...     grid = pool.client.zeros((2, 3))
    ...     _ = list(pool.map(np.ndarray.fill, grid, [1, 2]))  # Workers write into `grid` itself.
    >>> grid.tolist()
    [[1.0, 1.0, 1.0], [2.0, 2.0, 2.0]]
"""

from typing import Any

from . import _core, _threads
from ._arena import Arena
from ._arrays import is_shared
from ._client import Client, Receipt, connect
from ._core import Block, Damage, Job, LayoutRow, Owner, OwnerUsage, Stats, Verdict
from ._errors import CopyWarning, PeerDied, WorkerDied
from ._executor import Executor, register_joblib
from ._items import Message
from ._multiprocessing import loans as _loans, pickler as _pickler, pools as _pools
from ._multiprocessing import processes as _processes
from ._pickling import Ref, ref
from ._pipe import Pipe, wait
from ._queue import Queue
from ._serve import serve
from ._simulation import Simulation
from ._sync import Barrier, Lock

__all__ = ["Arena", "Barrier", "Block", "Client", "CopyWarning", "Damage", "Executor", "Job",
           "LayoutRow", "Lock", "Message", "Owner", "OwnerUsage", "PeerDied", "Pipe", "Queue",
           "Receipt", "Ref", "Simulation", "Stats", "Verdict", "WorkerDied", "connect",
           "is_shared", "ref", "register_joblib", "serve", "wait"]
__version__ = _core.VERSION


def __getattr__(name: str) -> Any:
    """DaskPlugin needs Dask, and so is imported only when it is asked for."""
    if name != "DaskPlugin":
        raise AttributeError(f"module 'headfirst' has no attribute {name!r}")
    from ._executor.dask_plugin import DaskPlugin
    return DaskPlugin


_threads.install()
_pickler.install()
_loans.install()
_pools.install()
_processes.install()


def _record_repr(record: object) -> str:
    fields = (name for name, value in vars(type(record)).items() if isinstance(value, property))
    return f"{type(record).__name__}({', '.join(f'{n}={getattr(record, n)!r}' for n in fields)})"


for _record in (Damage, LayoutRow, Owner, OwnerUsage, Stats, Verdict):
    setattr(_record, "__repr__", _record_repr)
