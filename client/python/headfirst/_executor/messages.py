"""Tasks as bytes. A task's message names its blocks and keeps them, so each attempt can read it."""

import dataclasses
import pickle
import threading
import time
import types
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array
from .._client import Client
from .._core import decode_plain, encode_plain, locate
from .._pickling import Naming, layout_of, view_of
from . import installer
from .copies import LARGE_BYTES, Copies, Copy, copy_on_write, mapping_of
from .main_module import MainModule, goes_by_name, names_in
from .pickler import Later, Reducer, Sender

Call = tuple[Any, tuple[Any, ...], dict[str, Any]]
# A global with so long a pickle, arrays apart, is not unpickled for each task.
_LARGE_GLOBAL_BYTES = 1 << 20


@dataclasses.dataclass(slots=True)
class Message:
    data: bytes
    kept: object = None
    has_copies: bool = False
    has_handles: bool = False  # Then only one attempt can read it.


class _Probed(NamedTuple):
    value_id: int
    failure: str | None
    is_large: bool


class Encoder:
    """Of one executor's tasks. Thread-safe."""

    def __init__(self, client: Client, main: MainModule, reducer: Reducer) -> None:
        self.main, self.reducer, self.copies = main, reducer, Copies(client)
        self._region = client._region
        self.probed: dict[str, _Probed] = {}  # By the global's name, as is the next.
        self.large: dict[str, tuple[int, int, Message]] = {}  # Its id, and when it was encoded.
        self._last_function: tuple[object, bytes] = None, b""
        self._lock = threading.RLock()

    def encode_call(self, call: Call, bindings: dict[str, Any] | None, not_before: int) -> Message:
        function, arguments, keywords = call
        if function is not self._last_function[0]:
            kinds = types.FunctionType, types.BuiltinFunctionType, type
            if not isinstance(function, kinds) or not goes_by_name(function, self.main.has):
                return self.encode(call, bindings, not_before)
            self._last_function = function, pickle.dumps(function)
        if (plain := self._encode_plain(arguments, keywords)) is not None:
            return Message(plain)
        return self.encode(call, bindings, not_before)

    def _encode_plain(self, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> bytes | None:
        """The commonest call has plain data and shared arrays, and takes half the time thus."""
        rest, shared = list(arguments), []
        for index, value in enumerate(arguments):
            if type(value) is np.ndarray and (place := locate(value)):
                pin, offset = place
                if not pin.in_arena and pin.region == self._region:
                    rest[index] = None
                    shared.append((index, (*pin.ref(), b""), layout_of(value, offset)))
        return encode_plain((self._last_function[1], rest, keywords, shared), LARGE_BYTES)

    def encode(self, value: object, bindings: dict[str, Any] | None, not_before: int) -> Message:
        """Its arrays and globals are as they were at some time after `not_before`."""
        with self._lock:
            try:
                return _TaskSender(self, bindings or {}, not_before).encode(value)
            except Exception:
                if not self.probed:
                    raise
            self.probed.clear()  # A global may have been changed so that it no longer pickles.
            return _TaskSender(self, bindings or {}, not_before).encode(value)

    def forget_sources(self) -> None:
        """When no task waits."""
        self.copies.forget_sources()
        self.large.clear()


def decode_call(message: bytes, client: Client) -> Any:
    if message[0]:
        return pickle.loads(message)
    function, arguments, keywords, shared = decode_plain(message)
    for index, numbers, layout in shared:
        arguments[index] = view_of(client._open().resolve(*numbers)._pin(), layout)
    return pickle.loads(function), arguments, keywords


class _Probe(Sender):
    """Pickles a global only to see whether that works, without its arrays and other globals."""

    make_own = staticmethod(copy_on_write)

    def __init__(self, main: MainModule, inherited: bool) -> None:
        self.carrier, self._main, self._inherited = Naming(), main, inherited

    def copy(self, array: Array) -> Array:
        return np.empty(0)

    def main_has(self, name: str, value: object) -> bool:
        return self._main.has(name, value)

    def reduce_first(self, value: Any) -> Any:
        if issubclass(type(value), np.ndarray):
            if self._inherited and mapping_of(value) is not None:
                raise pickle.PicklingError("a copy would not share its memory")
            return NotImplemented if value.dtype.hasobject else (int, ())
        # Pickling one of these would keep a descriptor for a receiver.
        is_handle = type(value).__module__ in ("multiprocessing.connection", "socket",
                                               "torch.storage")
        return (int, ()) if is_handle else NotImplemented

    def adjust_function(self, function: types.FunctionType, reduced: Any) -> Any:
        if self._main.lends_namespace_to(function):
            reduced[2][1]["__globals__"] = {}
        return reduced


class _TaskSender(Sender):
    make_own = staticmethod(copy_on_write)
    carrier: Naming

    def __init__(self, encoder: Encoder, bindings: dict[str, Any], not_before: int,
                 within: tuple[str, ...] = ()) -> None:
        self.carrier = Naming()
        self._encoder, self._bindings, self._not_before = encoder, bindings, not_before
        self._main = encoder.main
        self._within = within  # The large globals that it is encoding.
        self._copies: list[Copy | Message] = []
        self._classes: dict[str, type] = {}

    def encode(self, value: object) -> Message:
        if self._main.installs:  # The classes are known by the time that pickle comes to them.
            value = Later(installer.with_classes, value, self._classes)
        data = self.message_of(*self.dumps(value))
        return Message(data, (self.carrier.pins, self._copies), bool(self._copies),
                       self.carrier.has_handles)

    def copy(self, array: Array) -> Array | None:
        if (copy := self._encoder.copies.of(array, self._not_before)) is None:
            return None
        self._copies.append(copy)
        return copy.shared

    def main_has(self, name: str, value: object) -> bool:
        return self._main.has(name, value)

    def reduce_first(self, value: Any) -> Any:
        if issubclass(type(value), type) and self._main.namespace.get(value.__name__) is value:
            self._classes[value.__name__] = value
        return self._encoder.reducer(value)

    def adjust_function(self, function: types.FunctionType, reduced: Any) -> Any:
        if not self._main.lends_namespace_to(function):
            return reduced
        make, (code, _, *arguments), (attributes, slots), _, _, set_state = reduced
        # Of the names that cloudpickle passes over, only those in strings are not attributes.
        others = names_in(code) - slots["__globals__"].keys()
        namespace = self._main.namespace
        used = slots["__globals__"] | {name: namespace[name] for name in others
                                       if name in namespace and name not in code.co_names}
        values = {name: self._bindings.get(name, value) for name, value in used.items()}
        globals_ = {name: self._to_send(name, value) for name, value in values.items()
                    if not self._main.has(name, value)}
        self._main.names_seen.update(globals_)
        deleted = [name for name in others & self._main.names_seen if name not in namespace]
        state = set_state, (attributes, slots | {"__globals__": {}}), globals_, deleted
        return (make, (code, Later(installer.namespace), *arguments), state, None, None,
                installer.set_function_state)

    def _to_send(self, name: str, value: Any) -> object:
        if value is None or (type(value) in (dict, list, set) and not value):
            return installer.Empty(value, id(value))
        inherited = self._main.is_inherited(name, value)
        probed = self._encoder.probed.get(name)
        if probed is None or probed.value_id != id(value):
            try:
                size = len(_Probe(self._main, inherited).dumps(value)[0])
                probed = _Probed(id(value), None, size >= _LARGE_GLOBAL_BYTES)
            except Exception as error:
                probed = _Probed(id(value), f"{type(error).__name__}: {error}", False)
            self._encoder.probed[name] = probed
        if probed.failure is not None:
            if not inherited:
                del self._encoder.probed[name]  # It may be mended in place.
            return installer.Unsendable(probed.failure, inherited)
        return self._large(name, value) if probed.is_large and name not in self._within else value

    def _large(self, name: str, value: object) -> installer.Large:
        its_id, encoded_at, message = self._encoder.large.get(name, (0, 0, Message(b"")))
        if its_id != id(value) or encoded_at <= self._not_before or message.has_handles:
            encoded_at = time.monotonic_ns()
            message = _TaskSender(self._encoder, self._bindings, self._not_before,
                                  (*self._within, name)).encode(value)
            self._encoder.large[name] = id(value), encoded_at, message
        self._copies.append(message)
        self.carrier.has_handles |= message.has_handles
        return installer.Large(encoded_at, message.data)
