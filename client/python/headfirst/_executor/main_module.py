"""How the workers come by the functions and globals of the caller's __main__.

A script's workers have most of them, from the fork or from importing it, so those go by name.

A notebook's change from cell to cell. So its functions go by value, in one pickle with the globals
that they use, and installer.py puts those into the worker's own __main__.
"""

import ast
import contextlib
import functools
import inspect
import itertools
import os
import re
import sys
import types
from pathlib import Path
from typing import Any, Callable, Iterable, Iterator

import numpy as np

from .._core import locate

_NAMES_OF_MAIN = "__main__", "__mp_main__"
_ATOMS = frozenset({bool, bytes, float, int, str, type(None), np.ndarray})
_PARTS_OF_CALLABLES = "__func__", "__self__", "__wrapped__", "fget", "func"
_MOST_SEARCHED = 1000


def _guarded_names(script: str) -> set[str]:
    """What the script binds under `if __name__ == "__main__":`, which an import skips."""
    names, pending = set(), [
        line for node in ast.parse(Path(script).read_bytes()).body
        if isinstance(node, ast.If) and "__name__" in ast.dump(node.test) for line in node.body]
    while pending:
        node = pending.pop()
        if isinstance(node, (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef)):
            names.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            names.add(node.id)
        elif isinstance(node, ast.alias):
            names.add(node.asname or node.name.partition(".")[0])
        else:
            pending.extend(ast.iter_child_nodes(node))  # type: ignore[arg-type]
    return names


def is_function(value: object) -> bool:
    """Unlike isinstance, it runs no code of a proxy's."""
    return issubclass(type(value), types.FunctionType)


@functools.lru_cache(1024)
def names_in(code: types.CodeType) -> frozenset[str]:
    """Those that may be globals. pandas' `query` names one in a string, after an @."""
    inner = (names_in(it) if isinstance(it, types.CodeType) else re.findall(r"@(\w+)", it)
             for it in code.co_consts if isinstance(it, (types.CodeType, str)))
    return frozenset(code.co_names).union(*inner)


def bindings_of(values: Iterable[Any], namespace: dict[str, Any]) -> dict[str, Any]:
    """The globals that the code among the values names, and that those name in turn.

    It looks into methods, classes and small containers, and so finds most of them.
    """
    bindings, pending = {}, list(values)
    seen: set[int] = set()
    while pending and len(seen) < _MOST_SEARCHED:
        if (kind := type(value := pending.pop())) in _ATOMS or id(value) in seen:
            continue
        seen.add(id(value))
        if is_function(value) and value.__globals__ is namespace:
            found = {name: namespace[name] for name in names_in(value.__code__)
                     if name in namespace}
            bindings.update(found)
            pending.extend(found.values())
        elif kind in (list, tuple, dict):
            pending.extend(itertools.islice(value.values() if kind is dict else value, 16))
        elif issubclass(kind, type) and value.__module__ in _NAMES_OF_MAIN:
            pending += *vars(value).values(), *value.__bases__
        elif kind.__module__ in _NAMES_OF_MAIN:
            pending.append(kind)
        elif kind.__module__ in ("builtins", "functools") and not inspect.ismodule(value):
            pending.extend(getattr(value, part, None) for part in _PARTS_OF_CALLABLES)
    return bindings


class MainModule:
    """The caller's, as workers of that start method have it. With None, they have none of it."""

    def __init__(self, method: str | None) -> None:
        self.namespace = vars(sys.modules["__main__"])
        self._script = self.namespace.get("__file__")
        is_file = self._script is not None and os.path.isfile(self._script)
        spec_name = getattr(self.namespace.get("__spec__"), "name", "")
        imports = method in ("spawn", "forkserver")
        self.is_script = not hasattr(sys, "ps1") and (
            is_file and not spec_name.endswith("__main__") if imports else is_file)
        self.installs = imports or (method == "fork" and not self.is_script)
        self.is_interactive = self.installs and not self.is_script
        self.has: Callable[[str, object], bool] = lambda name, value: False
        self._at_fork: dict[str, object] = {}
        self.names_seen = set(self.namespace)  # A worker may have these, though they are deleted.
        if method == "fork":
            self._note_fork()
        elif imports and self.is_script:
            guarded: set[str] = set()
            with contextlib.suppress(OSError, SyntaxError, ValueError):
                guarded = _guarded_names(str(self._script))
            self.has = lambda name, value: name not in guarded

    def _note_fork(self) -> None:
        if self.is_script:
            self.has = self.is_inherited
            self._at_fork = {name: it for name, it in self.namespace.copy().items() if callable(it)}
            return
        from cloudpickle import cloudpickle

        # Shared arrays can be pickled, and this must not keep their blocks.
        self._at_fork = {name: it for name, it in self.namespace.copy().items()
                         if not (issubclass(type(it), np.ndarray) and locate(it))}
        for value in self._at_fork.values():
            if issubclass(type(value), type) and value.__module__ == "__main__":
                # A worker then updates its class, and its instances stay instances.
                cloudpickle._get_or_create_tracker_id(value)

    def forget(self) -> None:
        """Lets go of the globals, once there are no workers."""
        self._at_fork.clear()

    def is_inherited(self, name: str, value: object) -> bool:
        return name in self._at_fork and self._at_fork[name] is value

    def lends_namespace_to(self, function: types.FunctionType) -> bool:
        """Whether a function that goes by value gets the worker's __main__ as its globals."""
        return self.installs and function.__globals__ is self.namespace and not (
            self.is_script and "<" in function.__qualname__)

    @contextlib.contextmanager
    def for_spawning(self) -> Iterator[None]:
        """multiprocessing has a new process run the __file__ of __main__, be it "<stdin>"."""
        self.namespace.setdefault("__spec__", None)  # It reads that, which IPython may remove.
        if self._script is None or os.path.exists(self._script):
            if self._script is not None:  # The interpreter forgets it at the script's last line.
                self.namespace.setdefault("__file__", self._script)
            yield
            return
        self.namespace.pop("__file__", None)
        try:
            yield
        finally:
            self.namespace["__file__"] = self._script


def goes_by_name(value: Any, main_has: Callable[[str, object], bool]) -> bool:
    """Of a function or a class."""
    try:
        module, names = value.__module__, value.__qualname__.split(".")
        outermost = getattr(sys.modules[module], names[0])
        found = functools.reduce(getattr, names[1:], outermost)
    except (KeyError, AttributeError):
        return False
    if module in _NAMES_OF_MAIN:
        return found is value and main_has(names[0], outermost)
    by_value: set[str] = getattr(sys.modules.get("cloudpickle"), "list_registry_pickle_by_value",
                                 set)()
    return found is value and not any(f"{module}.".startswith(f"{it}.") for it in by_value)
