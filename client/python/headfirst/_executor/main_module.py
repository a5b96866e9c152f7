"""How the workers come by the functions and globals of the caller's __main__.

A script's workers have most of them, from the fork or from importing it, so those go by name.

A notebook's change from cell to cell. So a task comes with each global that its code uses, and the
worker *installs* those in its own __main__. It keeps one whose version it has already, and any that
its initializer has bound. A forked worker uses the inherited value of one that cannot be pickled.
"""

import ast
import contextlib
import functools
import os
import pickle
import sys
import types
from pathlib import Path
from typing import Any, Callable, Iterable, Iterator, NamedTuple

import numpy as np

from .._core import locate

_NAMES_OF_MAIN = "__main__", "__mp_main__"


class Global(NamedTuple):
    name: str
    version: int
    encoded: bytes | str  # Or why it cannot be.
    inherited: bool  # Whether the name is bound as it was at the fork.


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


def _is_function(value: object) -> bool:
    """Unlike isinstance, it runs no code of a proxy's."""
    return issubclass(type(value), types.FunctionType)


@functools.lru_cache(1024)
def _names_in(code: types.CodeType) -> frozenset[str]:
    inner = (_names_in(it) for it in code.co_consts if isinstance(it, types.CodeType))
    return frozenset(code.co_names).union(*inner)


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

    def bindings_of(self, values: Iterable[Any]) -> dict[str, Any]:
        """The globals that the functions among them name, and that those name in turn."""
        bindings, pending = {}, list(values)
        while pending:
            value = pending.pop()
            if type(value) is functools.partial:
                pending.append(value.func)
            elif _is_function(value) and value.__globals__ is self.namespace:
                for name in _names_in(value.__code__):
                    if name not in bindings and name in self.namespace:
                        bindings[name] = self.namespace[name]
                        pending.append(bindings[name])
        return bindings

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


class Installer:
    """A worker's side."""

    def __init__(self, versions: dict[str, int]) -> None:
        self._main = vars(sys.modules["__main__"])
        # Of an imported script, that is only a copy of the dict that its functions use.
        self.namespace = next((it.__globals__ for it in self._main.values()
                               if _is_function(it)
                               and it.__globals__.get("__name__") == "__mp_main__"), self._main)
        self._inherited = self.namespace.copy()
        self._versions = versions
        self._initializers: set[str] | None = None  # Until that has run.

    def initialize(self, initializer: Callable[..., object] | None, arguments: Any) -> None:
        before = self.namespace.copy()
        if initializer is not None:
            initializer(*arguments)
        self._initializers = {name for name, value in self.namespace.copy().items()
                              if name not in before or before[name] is not value}

    def install(self, globals_: list[Global], decode: Callable[[bytes], Any]) -> None:
        for name, version, encoded, inherited in globals_:
            if self._versions.get(name) == version or name in (self._initializers or ()):
                continue
            self._versions.pop(name, None)
            for namespace in self._main, self.namespace:  # A pickle by name must not find the old.
                namespace.pop(name, None)
            try:
                if isinstance(encoded, str):
                    raise pickle.PicklingError(
                        f"the task uses the global {name!r}, which cannot be pickled ({encoded}): "
                        "set it in the executor's initializer")
                value = decode(encoded)
            except Exception:
                if not inherited and self._initializers is None:
                    continue  # The initializer may be about to assign it.
                if not inherited:
                    raise
                value = self._inherited[name]
            self._main[name] = self.namespace[name] = value
            self._versions[name] = version


installer: Any = None  # This process's Installer, if it is a worker.


def namespace() -> Any:
    return installer.namespace


def installed(name: str, version: int) -> Any:
    """The version is there so that what refers to a global changes when that does."""
    return installer.namespace[name]
