"""Tells a child that a global, which fork would have shared, is not its parent's.

Under spawn or a fork server, a child gets its globals by importing the program again. A daemon
that is started there, or an array that is allocated there, is then a second one.
"""

import multiprocessing
import os
import warnings

from . import _core

# The regions that such an import has connected to: whether it started the daemon, and `inherit`.
_regions: dict[tuple[bytes, int, int], tuple[bool, bool]] = {}


def note(region: tuple[bytes, int, int], *, serves: bool, inherit: bool) -> None:
    """For each client that the program makes."""
    if getattr(multiprocessing.current_process(), "_inheriting", False):
        served, inherited = _regions.get(region, (False, False))
        _regions[region] = serves or served, inherit or inherited


def check() -> None:
    """For a child's start. A program that asked for `inherit` counts on its globals, and fails."""
    regions = _regions.copy()
    _regions.clear()
    allocated = {pin.region for pin in _core.all_pins() if pin.owned} if regions else set()
    for region, (serves, inherit) in regions.items():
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
