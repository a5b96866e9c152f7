"""A worker's answers as bytes. A result lends its blocks, so it outlives its worker."""

import traceback
from concurrent.futures import process
from typing import Any, cast

from .._arrays import Array
from .._client import Client
from .._core import encode_plain
from .._pickling import Lending
from .copies import LARGE_BYTES, copy_into_region, copy_out
from .pickler import Reducer, Sender, decode

# An answer is one of these letters, and then a value. Reading a result with handles calls on its
# worker, and so may have to wait.
READY, BROKEN, RESULT, RESULT_WITH_HANDLES, ERROR, SKIPPED = (bytes([it]) for it in b"+!RHES")

RemoteTraceback: Any = process._RemoteTraceback


class _ResultSender(Sender):
    make_own = staticmethod(copy_out)

    def __init__(self, carrier: Lending, client: Client, reducer: Reducer) -> None:
        self.carrier, self._client, self._reducer = carrier, client, reducer

    def copy(self, array: Array) -> Array | None:
        return copy_into_region(array, self._client)

    def main_has(self, name: str, value: object) -> bool:
        return True  # What a worker's __main__ has is from the caller's.

    def reduce_first(self, value: Any) -> Any:
        return self._reducer(value)


def encode_result(value: object, client: Client, reducer: Reducer) -> bytes:
    if (plain := encode_plain(value, LARGE_BYTES)) is not None:
        return RESULT + plain
    with Lending() as carrier:
        sender = _ResultSender(carrier, client, reducer)
        message = sender.message_of(*sender.dumps(value))
    return (RESULT_WITH_HANDLES if carrier.has_handles else RESULT) + message


def encode_error(error: BaseException, client: Client, reducer: Reducer) -> bytes:
    """The traceback goes beside the error, so that it arrives even if the error cannot."""
    text = "".join(traceback.format_exception(error))
    try:
        encoded = encode_result(error, client, reducer)
    except BaseException as failure:
        stand_in = RuntimeError(f"the task's {type(error).__name__} cannot be pickled: {failure}")
        encoded = encode_result(stand_in, client, reducer)
    return ERROR + encode_result((encoded[1:], text), client, reducer)[1:]


def outcome_of(answer: bytes) -> tuple[object, BaseException | None]:
    """A task's result or its error."""
    try:
        value = decode(answer[1:])
    except BaseException as error:
        return None, error
    return (None, _decode_error(*value)) if answer[:1] == ERROR else (value, None)


def _decode_error(encoded: bytes, text: str) -> BaseException:
    try:
        error = decode(encoded)
        if not isinstance(error, BaseException):
            raise TypeError(f"it comes back as a {type(error).__name__}")
    except BaseException as failure:
        error = RuntimeError(f"the task's error, shown above, cannot be unpickled: {failure}")
    # Its class may be frozen.
    BaseException.__setattr__(error, "__cause__", RemoteTraceback(f'\n"""\n{text}"""'))
    return cast(BaseException, error)
