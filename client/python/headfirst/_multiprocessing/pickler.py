"""Makes multiprocessing's pickler send what is shared by reference.

Another library may have replaced that pickler or its `dumps`, so whatever is there is wrapped.
"""

import contextlib
import inspect
import weakref
from multiprocessing import connection, queues, reduction
from typing import Any

from .. import _core
from .._pickling import Lending, reduce_shared, warn_of_copy
from . import loans
from .search import search


def _wrap_reducer(pickler_class: Any) -> None:
    # Unlike an entry in the dispatch table, this sees subclasses, and can decline an array.
    earlier: Any = getattr(pickler_class, "reducer_override", None)

    def reducer_override(pickler: object, value: object) -> Any:
        reduced = reduce_shared(value, loans.this_thread.carrier or Lending())
        return earlier(pickler, value) if earlier and reduced is NotImplemented else reduced

    pickler_class.reducer_override = reducer_override


def _wrap_dumps(pickler_class: Any) -> None:
    plain = inspect.getattr_static(pickler_class, "dumps")
    bind = getattr(plain, "__get__", lambda instance, owner: plain)
    foreign = getattr(plain, "__module__", None) != reduction.__name__
    this_thread = loans.this_thread
    reducer = getattr(pickler_class, "reducer_override", None)

    def dumps(cls: type, obj: object, *arguments: Any, **keywords: Any) -> Any:
        unsent = this_thread.unsent
        message, carrier = loans.lending(bind(None, cls), obj, *arguments, **keywords)
        if carrier.loans:
            message = memoryview(message)
            this_thread.unsent = weakref.ref(message), carrier
        elif ((foreign or getattr(pickler_class, "reducer_override", None) is not reducer)
              and this_thread.unsent is unsent and _core.any_pins() and search(obj).pins):
            warn_of_copy("another library has replaced multiprocessing's pickler: send "
                         "headfirst.ref() of it")
        return message

    pickler_class.dumps = classmethod(dumps)


def install() -> None:
    # Each of these modules has its own name for the pickler, which can be replaced separately.
    in_use = {reduction.ForkingPickler, getattr(connection, "_ForkingPickler"),
              getattr(queues, "_ForkingPickler")}
    # A subclass may leave the work to the original.
    in_use |= {base for kind in in_use for base in getattr(kind, "__mro__", ())
               if base.__module__ == reduction.__name__}
    classes = sorted(filter(inspect.isclass, in_use), key=lambda kind: len(kind.__mro__))
    for name, wrap in ("reducer_override", _wrap_reducer), ("dumps", _wrap_dumps):
        wrapped: list[type] = []
        for pickler_class in classes:
            if name in vars(pickler_class) or not issubclass(pickler_class, tuple(wrapped)):
                # A compiled class cannot be changed, and a replacement need not have `dumps`.
                with contextlib.suppress(TypeError, AttributeError):
                    wrap(pickler_class)
                    wrapped.append(pickler_class)
