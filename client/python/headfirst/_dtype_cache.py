"""Dtypes as JSON and back, cached: for a small array that would cost more than sending it."""

import functools
import json
import pickle
from typing import Any

import numpy as np

from ._arrays import dtype_code, dtype_of

_MOST_CACHED = 256
_texts: dict[object, bytes] = {}


def dtype_to_json(dtype: np.dtype[Any]) -> bytes:
    if dtype.metadata:
        dtype_code(dtype)  # It raises, and the metadata may not be picklable.
    # Dtypes can be equal though their codes differ. Their pickles, which nobody loads, cannot.
    key = dtype.char if dtype.isbuiltin == 1 else pickle.dumps(dtype)
    if (text := _texts.get(key)) is None:
        if len(_texts) >= _MOST_CACHED:
            _texts.clear()
        text = _texts[key] = json.dumps(dtype_code(dtype), separators=(",", ":")).encode()
    return text


@functools.lru_cache(_MOST_CACHED)
def _parse(text: bytes) -> np.dtype[Any] | None:
    try:
        code = json.loads(text)
    except ValueError:
        return None
    return dtype_of(code)


def dtype_from_json(text: bytes) -> np.dtype[Any] | None:
    """None unless the text is one JSON value."""
    dtype = _parse(text)
    # Fields can be renamed in place, so each array gets its own copy of a structured dtype.
    return dtype if dtype is None or dtype.names is None else dtype.newbyteorder("|")
