"""NumPy arrays in shared memory that no process can take down.

    with headfirst.connect() as client:
        grid = client.zeros((512, 512), dtype="f8")
        client.publish("grid", grid)  # elsewhere: client.open("grid") is the same array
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
