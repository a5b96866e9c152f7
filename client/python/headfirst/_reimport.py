"""Tells a child that a global, which fork would have shared, is not its parent's.

Under spawn or a fork server, a child gets its globals by importing the program again. A daemon
that is started there, or an array that is allocated there, is then a second one.
"""

import os
import sys
import traceback
import warnings

from . import _core
from ._regions import Region

# The regions that such an import has connected to: whether it started the daemon, and `inherit`.
_regions: dict[Region, tuple[bool, bool]] = {}


def _is_import_in_child() -> bool:
    # Without this frame, or the list would be in a cycle that keeps the callers' arrays.
    frames = [frame for frame, _ in traceback.walk_stack(sys._getframe(1))]
    modules = {frame.f_globals.get("__name__") for frame in frames}
    at_top_level = {frame.f_globals.get("__name__") for frame in frames
                    if frame.f_code.co_name == "<module>"}
    return bool(modules & {"multiprocessing.spawn", "multiprocessing.forkserver"} and
                ("importlib._bootstrap" in modules or "__mp_main__" in at_top_level))


def note(region: Region, *, serves: bool, inherit: bool) -> None:
    """For each client that the program makes."""
    if _is_import_in_child():
        served, inherited = _regions.get(region, (False, False))
        _regions[region] = serves or served, inherit or inherited


def check() -> None:
    """Warns once or, since a program that asked for `inherit` counts on its globals, always fails.

    A child calls it when it starts and ends, and when it has read a task, which may import more.
    """
    if not _regions:
        return
    allocated = {pin.region for pin in _core.all_pins() if pin.owned}
    for region, (serves, inherit) in _regions.items():
        if serves and os.path.exists(region[0] + b"/region"):
            made = "started a daemon"
        elif region in allocated:
            made = "allocated shared memory"
        else:
            continue
        text = (f"this child has imported the program again, and so has {made} that is not its "
                "parent's: do that under `if __name__ == '__main__':` and pass the client or array "
                "as an argument, or start children with multiprocessing.get_context('fork')")
        if inherit:
            raise RuntimeError(text)
        warnings.warn(text, RuntimeWarning)
    _regions.clear()
