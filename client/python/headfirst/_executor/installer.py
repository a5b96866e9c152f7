"""A worker's side of main_module.py: it puts a task's globals into its own __main__.

Each task gets them afresh. But what the initializer has set stays, and so does a cache.
"""

import pickle
import sys
import types
from typing import Any, Callable, NamedTuple

from .main_module import bindings_of, is_function
from .pickler import decode


# In the place of a global's value, a task may bring one of these three.

class Unsendable(NamedTuple):
    why: str
    inherited: bool  # Whether the name is bound as it was at the fork.


class Empty(NamedTuple):
    """None or an empty container, which tasks may fill, until the caller binds another."""

    value: object
    its_id: int


class Large(NamedTuple):
    """One that is too slow to unpickle for each of the tasks that were submitted together."""

    version: int
    message: bytes


def _content_of(value: object) -> object:
    """Equal for an object that has not been changed."""
    if isinstance(value, type):
        return {name: id(it) for name, it in vars(value).items()}
    if is_function(value) or isinstance(value, types.ModuleType):
        return None
    try:
        return hash(pickle.dumps(value))
    except Exception:
        return None


class Installer:
    def __init__(self) -> None:
        self._main = vars(sys.modules["__main__"])
        # Of an imported script, that is only a copy of the dict that its functions use.
        self.namespace = next((it.__globals__ for it in self._main.values() if is_function(it)
                               and it.__globals__.get("__name__") == "__mp_main__"), self._main)
        self._inherited = self.namespace.copy()
        self._versions: dict[str, object] = {}  # Of what is Empty or Large.
        self._is_initialized = False
        self._initializers: set[str] = set()
        self._initializers_attributes: list[tuple[type, str, object]] = []

    def initialize(self, initializer: Callable[..., object] | None, arguments: Any,
                   takes_globals: bool) -> None:
        before = self.namespace.copy()
        used = bindings_of([initializer], self.namespace) if takes_globals else {}
        contents = {name: _content_of(value) for name, value in used.items()}
        if initializer is not None:
            initializer(*arguments)
        self._is_initialized = True
        self._initializers = {name for name, value in self.namespace.copy().items()
                              if name not in before or before[name] is not value}
        for name, value in used.items():
            if isinstance(value, type) and isinstance(ids := contents[name], dict):
                self._initializers_attributes += [
                    (value, key, it) for key, it in vars(value).items() if ids.get(key) != id(it)]
            elif _content_of(value) != contents[name]:
                self._initializers.add(name)

    def install(self, globals_: dict[str, Any], deleted: list[str]) -> None:
        for name in set(deleted) - self._initializers:
            self._main.pop(name, None), self.namespace.pop(name, None)
        for name, value in globals_.items():
            if name in self._initializers:
                continue
            kind = type(value)
            version = (kind, value.its_id if kind is Empty else value.version) if kind in (
                Empty, Large) else None
            if version is not None and self._versions.get(name) == version:
                continue
            if kind is Unsendable and not value.inherited:
                if not self._is_initialized:
                    continue  # The initializer may be about to assign it.
                raise pickle.PicklingError(
                    f"the task uses the global {name!r}, which cannot be pickled ({value.why}): "
                    "move it to a module, or assign it in the executor's initializer")
            self._main[name] = self.namespace[name] = (
                self._inherited[name] if kind is Unsendable else
                decode(value.message) if kind is Large else value.value if kind is Empty else value)
            self._versions[name] = version

    def restore_classes(self) -> None:
        """Unpickling a class has set all its attributes."""
        for kind, name, value in self._initializers_attributes:
            setattr(kind, name, value)


own: Any = None  # This process's Installer, if it is a worker.


def namespace() -> Any:
    return own.namespace


def set_function_state(function: object, state: tuple[Any, ...]) -> None:
    set_state, cloudpickles_state, globals_, deleted = state
    set_state(function, cloudpickles_state)
    own.install(globals_, deleted)


def with_classes(value: object, classes: dict[str, type]) -> object:
    """A result's class then goes back by name, which leaves the caller's class as it is."""
    own.install(classes, [])
    own.restore_classes()
    return value
