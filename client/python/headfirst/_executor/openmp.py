"""GCC's OpenMP keeps its threads between parallel regions, and a forked child waits for them."""

import contextlib
import ctypes
import os
from typing import Any

_PAUSE_SOFT = 1


def _loaded_runtimes() -> list[Any]:
    """Wheels such as torch and scikit-learn each bring their own."""
    runtimes = []
    with open("/proc/self/maps", "rb") as maps:
        text = maps.read()
    for path in {line.split(None, 5)[5] for line in text.splitlines() if b"/libgomp" in line}:
        with contextlib.suppress(OSError):
            runtimes.append(ctypes.CDLL(os.fsdecode(path), os.RTLD_NOLOAD))
    return runtimes


def end_threads() -> list[Any]:
    """Before a fork. They start again when needed. Gives the runtimes that are too old for this."""
    return [runtime for runtime in _loaded_runtimes()
            if not hasattr(runtime, "omp_pause_resource_all")
            or runtime.omp_pause_resource_all(_PAUSE_SOFT) != 0]


def use_one_thread(runtimes: list[Any]) -> None:
    """In the child, which then needs none of its parent's."""
    for runtime in runtimes:
        runtime.omp_set_num_threads(1)
