"""Tasks as bytes. A task's message names its blocks and keeps them, so each attempt can read it."""

import dataclasses
import functools
import itertools
import pickle
import threading
import time
import types
from typing import Any

import numpy as np

from .._arrays import Array
from .._client import Client
from .._core import encode_plain
from .._pickling import Naming
from . import main_module
from .copies import LARGE_BYTES, Copies, Copy, copy_on_write, mapping_of
from .main_module import Global, MainModule, goes_by_name
from .pickler import Later, Reducer, Sender, decode, is_code

Call = tuple[Any, tuple[Any, ...], dict[str, Any]]


@dataclasses.dataclass(slots=True)
class Message:
    data: bytes
    kept: object = None
    has_copies: bool = False
    has_handles: bool = False  # Then only one attempt can read it.


@dataclasses.dataclass
class _EncodedGlobal:
    sent: Global
    message: Message
    uses: dict[str, int | None]  # Other globals, with their versions.
    value_id: int
    fingerprint: object  # The same for the same value.
    encoded_at: int


class Encoder:
    """Of one executor's tasks. Thread-safe."""

    def __init__(self, client: Client, main: MainModule, reducer: Reducer) -> None:
        self.main, self.reducer, self.copies = main, reducer, Copies(client)
        self.globals: dict[str, _EncodedGlobal] = {}  # The last version of each.
        self.versions = itertools.count()
        self._last_function: tuple[object, bytes] = None, b""
        self._lock = threading.RLock()

    def encode_call(self, call: Call, bindings: dict[str, Any] | None, not_before: int) -> Message:
        function, arguments, keywords = call
        if function is not self._last_function[0]:
            kinds = types.FunctionType, types.BuiltinFunctionType, type
            if not isinstance(function, kinds) or not goes_by_name(function, self.main.has):
                return self.encode(call, bindings, not_before)
            self._last_function = function, pickle.dumps(function)
        call = self._last_function[1], arguments, keywords
        if (plain := encode_plain(call, LARGE_BYTES)) is not None:
            return Message(plain)
        return self.encode(call, bindings, not_before)

    def encode(self, value: object, bindings: dict[str, Any] | None, not_before: int) -> Message:
        """Its arrays and globals are as they were at some time after `not_before`."""
        sender = _TaskSender(needs := _Needs(self, bindings or {}, not_before))
        with self._lock:
            message = sender.finish(*sender.dumps(value))
        if needs.globals:
            sent = [it.sent for it in needs.globals.values()]
            message.data = pickle.dumps(Later(_install_and_decode, sent, message.data))
            message.kept = message.kept, needs.globals
            message.has_handles |= any(it.message.has_handles for it in needs.globals.values())
        return message


def decode_call(message: bytes) -> Call:
    function, arguments, keywords = decode(message)
    return pickle.loads(function) if type(function) is bytes else function, arguments, keywords


def _install_and_decode(globals_: list[Global], message: bytes) -> Any:
    main_module.installer.install(globals_, decode)
    return decode(message)


class _Needs:
    """The globals that one message needs, each after those that it uses."""

    def __init__(self, encoder: Encoder, bindings: dict[str, Any], not_before: int) -> None:
        self.encoder, self._bindings, self.not_before = encoder, bindings, not_before
        self.globals: dict[str, _EncodedGlobal] = {}
        self._begun: set[str] = set()

    @functools.cached_property
    def _namespace(self) -> dict[str, Any]:
        return self.encoder.main.namespace | self._bindings

    @functools.cached_property
    def names_by_id(self) -> dict[int, str]:
        """A value that has several names gets its first."""
        return {id(value): name for name, value in reversed(self._namespace.items())}

    def add(self, name: str) -> int | None:
        """Gives its version. There is none if the worker has it, or while it is being encoded."""
        if name not in self._begun and name in self._namespace:
            self._begun.add(name)
            if not self.encoder.main.has(name, value := self._namespace[name]):
                self.globals[name] = self.encoder.globals[name] = self._encode(name, value)
        return self.globals[name].sent.version if name in self.globals else None

    def _encode(self, name: str, value: object) -> _EncodedGlobal:
        last = self.encoder.globals.get(name)
        if last is not None and (last.value_id != id(value) or last.message.has_handles):
            last = None
        if last is not None and last.encoded_at > self.not_before and all(
                self.add(other) == version for other, version in last.uses.items()):
            return last
        now, inherited = time.monotonic_ns(), self.encoder.main.is_inherited(name, value)
        sender = _TaskSender(self, is_global=True, inherited=inherited)
        failure, fingerprint = None, None
        try:
            pickled, buffers = sender.dumps(value)
            if inherited and sender.carrier.has_handles:
                raise pickle.PicklingError("the worker has the handle already")
            fingerprint = hash(pickled), list(map(id, sender.copies))
        except Exception as error:
            failure = f"{type(error).__name__}: {error}"
        if last is not None and last.fingerprint == fingerprint:
            last.encoded_at, last.uses = now, sender.uses
            return last
        message = Message(b"") if failure else sender.finish(pickled, buffers)
        sent = Global(name, next(self.encoder.versions), failure or message.data, inherited)
        return _EncodedGlobal(sent, message, sender.uses, id(value), fingerprint, now)


class _TaskSender(Sender):
    make_own = staticmethod(copy_on_write)
    carrier: Naming

    def __init__(self, needs: _Needs, is_global: bool = False, inherited: bool = False) -> None:
        self.carrier = Naming()
        self.copies: list[Copy] = []
        self.uses: dict[str, int | None] = {}
        self._needs, self._is_global, self._inherited = needs, is_global, inherited
        self._main = needs.encoder.main

    def finish(self, pickled: bytes, buffers: list[Later]) -> Message:
        return Message(self.message_of(pickled, buffers), (self.carrier.pins, self.copies),
                       bool(self.copies), self.carrier.has_handles)

    def copy(self, array: Array) -> Array | None:
        if (copy := self._needs.encoder.copies.of(array, self._needs.not_before)) is None:
            return None
        self.copies.append(copy)
        return copy.shared

    def main_has(self, name: str, value: object) -> bool:
        return self._main.has(name, value)

    def reduce_first(self, value: Any) -> Any:
        if self._inherited and issubclass(type(value), np.ndarray) and (
                mapping_of(value) is not None):
            raise pickle.PicklingError("a copy would not share its memory")
        # An argument is the task's own copy, even if it is a global too.
        if self._main.installs and (self._is_global or is_code(value)):
            name = self._needs.names_by_id.get(id(value))
            if name is not None and (version := self._use(name)) is not None:
                return main_module.installed, (name, version)
        return self._needs.encoder.reducer(value)

    def adjust_function(self, function: types.FunctionType, reduced: Any) -> Any:
        if not self._main.lends_namespace_to(function):
            return reduced
        make, (code, _, *arguments), (attributes, slots), *rest = reduced
        for name in slots["__globals__"]:
            self._use(name)
        return (make, (code, Later(main_module.namespace), *arguments),
                (attributes, slots | {"__globals__": {}}), *rest)

    def _use(self, name: str) -> int | None:
        self.uses[name] = self._needs.add(name)
        return self.uses[name]
