"""Turns a value into an array that means the same, or says what would be lost."""

import sys
from typing import Any, Iterable, Iterator

import numpy as np
from numpy.typing import DTypeLike, NDArray

# The subclasses that have no state, and so can be named in an array's description.
CLASSES: dict[str, Any] = {"matrix": np.matrix, "recarray": np.recarray}
_LABELS = ("columns", "index", "coords", "units", "mask")
_NUMBERS = {bool, int, float, complex}


def check_class(value: object) -> None:
    """Raises TypeError if the value has more to it than its elements and one of CLASSES."""
    kind = type(value)
    # NumPy imports that module only when it is used.
    if isinstance(value, getattr(sys.modules.get("numpy.ma"), "MaskedArray", ())):
        raise TypeError("the mask would be lost: share the data and the mask as two arrays")
    if kind is np.ndarray or kind is np.memmap or isinstance(value, np.generic):
        return
    if kind in CLASSES.values():
        lost = ", ".join(name for name in vars(value) if name != "_getitem")
        lost = lost and f"attributes ({lost})"
    elif isinstance(value, np.ndarray):
        lost = "class and attributes"
    else:
        lost = ", ".join(name for name in _LABELS
                         if (label := getattr(value, name, None)) is not None
                         and not callable(label))
    if lost:
        raise TypeError(f"the {lost} of this {kind.__name__} would be lost: "
                        "pass numpy.asarray() of it to share its elements alone")


def _leaves(value: object, numbers: bool) -> Iterator[object]:
    """What nested lists hold. Without `numbers`, lists of nothing else are passed over."""
    if not isinstance(value, (list, tuple)):
        yield value
    elif numbers or not set(map(type, value)) <= _NUMBERS:
        for item in value:
            yield from _leaves(item, numbers)


def _survives(value: Any, dtype: np.dtype[Any]) -> bool:
    if isinstance(value, (str, bytes)):
        return bool(np.array(value, dtype).item() == value)
    if isinstance(value, int) and dtype.kind in "fc":
        return int(dtype.type(value).real) == value
    original = np.asarray(value)
    if dtype.kind in "SU":
        return original.dtype.kind == dtype.kind
    if original.dtype.kind in "iu" and dtype.kind in "fc":
        return bool(np.all(original.astype(dtype).real.astype(object) == original.astype(object)))
    if original.dtype.kind in "mM" and dtype.kind in "mM" and original.dtype != dtype:
        back = original.astype(dtype).astype(original.dtype)  # A finer unit has a shorter range.
        return bool(np.all((back == original) | np.isnat(original)))
    if original.dtype.kind in "fc" and original.ndim and not _holds_floats(value):
        # Its own conversion made the floats, as pandas does of integers of which one is missing.
        elements = value.tolist() if hasattr(value, "tolist") else value
        return not isinstance(elements, Iterable) or all(_survives(e, dtype) for e in elements)
    return True


def _holds_floats(value: object) -> bool:
    return getattr(getattr(value, "dtype", None), "kind", None) in ("f", "c")


def _may_have_changed(array: NDArray[Any]) -> bool:
    if array.dtype.kind not in "fc":
        return True
    exact_up_to = 2.0 ** (np.finfo(array.dtype).nmant + 1)  # Of whole numbers.
    return bool((abs(array.real) >= exact_up_to).any())


def exact_array(data: Any, dtype: DTypeLike) -> NDArray[Any]:
    """`data` as an array. With a `dtype`, the caller has asked for NumPy's conversion to it."""
    if type(data) is np.ndarray:
        return np.asarray(data, dtype)
    for leaf in _leaves(data, numbers=False):
        if type(leaf) not in _NUMBERS:
            check_class(leaf)
    array: NDArray[Any] = np.asanyarray(data, dtype)
    if dtype is None and not isinstance(data, np.ndarray) and array.dtype.kind in "fcmMSU":
        for leaf in _leaves(data, numbers=True) if _may_have_changed(array) else ():
            if not _survives(leaf, array.dtype):
                shown = " ".join(repr(leaf).splitlines())
                raise ValueError(f"{shown:.60} would be changed by becoming {array.dtype}: give "
                                 "array() a dtype, or use numpy.frombuffer() for raw bytes")
    return array if type(array) in CLASSES.values() else np.asarray(array)
