"""The calls of mpi4py that the engine needs."""

import functools
import sys
from typing import Any


class Communicator:
    def __init__(self, comm: Any) -> None:
        self._mpi: Any = sys.modules.get("mpi4py.MPI")
        if not isinstance(comm, getattr(self._mpi, "Intracomm", ())):
            raise TypeError(f"comm cannot be {comm!r:.40}: give a communicator of mpi4py, such as "
                            "MPI.COMM_WORLD")
        self._comm, self.rank, self.ranks = comm, comm.rank, comm.size
        self._operations = self._mpi.SUM, self._mpi.MIN, self._mpi.MAX
        _abort_at_uncaught_error()

    def reduce(self, values: memoryview, kind: str, size: int, reduction: int) -> None:
        # mpi4py would choose UNSIGNED_LONG, which Open MPI 4 compares as if it were signed.
        name = {"f4": "FLOAT", "f8": "DOUBLE"}.get(f"{kind}{size}",
                                                   f"{'U' * (kind == 'u')}INT{8 * size}_T")
        self._comm.Allreduce(self._mpi.IN_PLACE, [values, getattr(self._mpi, name)],
                             self._operations[reduction])

    def broadcast(self, values: memoryview, root: int) -> None:
        self._comm.Bcast(values, root)

    def finalize(self) -> None:
        self._mpi.Finalize()


@functools.cache
def _abort_at_uncaught_error() -> None:
    """Otherwise that rank would wait in MPI_Finalize, for ranks that wait for it."""
    from mpi4py.run import set_abort_status

    def hook(*error: Any) -> None:
        set_abort_status(1)
        earlier(*error)

    earlier, sys.excepthook = sys.excepthook, hook
