"""A digest of data and functions that is the same in every process."""

import copyreg
import functools
import hashlib
import inspect
import io
import logging
import sys
import threading
import types
import weakref
from collections.abc import Iterator, Mapping
from pathlib import PurePath
from typing import Any

import numpy as np

from pyomo_miso.errors import InputError

_DEEPEST = 150
_STATELESS = (logging.Logger, io.IOBase, type(threading.Lock()), type(threading.RLock()))


def fingerprint(thing: Any, thorough: bool = True) -> str:
    """A function counts with its source, and with the user's data and functions that it names.

    Files of format 1 hold digests that are not `thorough`: they leave out whatever an object does
    not keep in its `__dict__`, the content of classes and modules, and functions of other modules.
    """
    digest = hashlib.sha256()
    for part in _Walk(thorough).parts(thing, 0):
        digest.update(part if isinstance(part, bytes) else part.encode(errors="replace"))
        digest.update(b"\0")
    return digest.hexdigest()[:24]


def _installed(module: str | None) -> bool:
    """Such code is known by its name alone, so that a sweep outlives an upgrade."""
    top = (module or "").split(".")[0]
    place = getattr(sys.modules.get(top), "__file__", None) or ""
    return top == "pyomo_miso" or top in sys.stdlib_module_names or "-packages" in place


class _Walk:
    def __init__(self, thorough: bool) -> None:
        self._thorough = thorough
        self._seen: dict[int, tuple[int, Any]] = {}

    def parts(self, thing: Any, depth: int) -> Iterator[str | bytes]:
        thorough = self._thorough
        if thing is None or isinstance(thing, str | bytes | int | float | complex | PurePath):
            yield repr(thing) if thorough and isinstance(thing, str) else str(thing)
        elif isinstance(
            thing, type | types.ModuleType | types.BuiltinFunctionType | np.ufunc
        ) and not (thorough and isinstance(thing, type) and not _installed(thing.__module__)):
            yield thing.__name__
            if thorough and not isinstance(
                owner := getattr(thing, "__self__", None), types.ModuleType
            ):
                yield from self.parts(owner, depth + 1)
        elif id(thing) in self._seen:
            yield from [f"again {self._seen[id(thing)][0]}"] * thorough
        elif depth >= (_DEEPEST if thorough else 40):
            if thorough:
                raise _unknown(thing, "it is nested too deeply")
        elif isinstance(thing, np.ndarray | np.generic) and not thing.dtype.hasobject:
            yield from (f"{thing.dtype}{thing.shape}", thing.tobytes())
        elif not isinstance(thing, _STATELESS[: None if thorough else 2]):
            if not (thorough and isinstance(thing, tuple)):  # equal ones may be one object or two
                self._seen[id(thing)] = len(self._seen), thing
            for inner in self._contents(thing):
                yield from self.parts(inner, depth + 1)
            yield from ["end"] * thorough

    def _contents(self, thing: Any) -> Iterator[Any]:
        if isinstance(thing, Mapping):
            yield from (part for pair in thing.items() for part in pair)
        elif isinstance(thing, set | frozenset):
            yield from sorted(fingerprint(member, self._thorough) for member in thing)
        elif isinstance(thing, list | tuple):
            yield from thing
        elif isinstance(thing, functools.partial):
            yield from (thing.func, thing.args, thing.keywords)
        elif isinstance(thing, types.MethodType):
            yield from (thing.__func__, thing.__self__)
        elif isinstance(thing, types.CodeType):
            yield from (thing.co_code, thing.co_names, thing.co_consts)
        elif isinstance(thing, types.FunctionType):
            yield from self._function(thing)
        elif isinstance(thing, type):
            own = {
                n: v
                for n, v in vars(thing).items()
                if isinstance(v, types.FunctionType)
                or n[:1] != "_"
                or n[-1:] != "_"
                and n != "_abc_impl"
            }
            yield from (
                thing.__name__,
                thing.__bases__,
                {n: v for n, v in own.items() if not inspect.ismemberdescriptor(v)},
            )
        elif hasattr(thing, "detach") and hasattr(thing, "cpu"):  # a tensor of a learned precoder
            yield (
                np.array(numbers)
                if (numbers := thing.detach().cpu().tolist()) and self._thorough
                else numbers
            )
        elif self._thorough:
            yield from _state(thing)
        else:
            yield from (type(thing), getattr(thing, "__dict__", None))
            yield from [type(thing).__call__] * callable(thing)

    def _function(self, function: Any) -> Iterator[Any]:
        ours = (function.__module__ or "").split(".")[0] == "pyomo_miso"
        if (
            ours
            or "site-packages" in function.__code__.co_filename
            or (self._thorough and _installed(function.__module__))
        ):
            yield function.__qualname__
            yield from [getattr(function, "__wrapped__", None)] * self._thorough
            return
        try:
            source = inspect.getsource(function).strip()
        except (OSError, TypeError):
            source = None
        # A lambda's source is its whole line, which may hold others.
        yield source if source and function.__name__ != "<lambda>" else function.__code__
        yield from (function.__defaults__, function.__kwdefaults__)
        names, used = (
            _names(function.__code__),
            [cell.cell_contents for cell in function.__closure__ or ()],
        )
        for name in sorted(names & function.__globals__.keys()):
            other = function.__globals__[name]
            if (
                self._thorough
                or not inspect.isfunction(other)
                or other.__module__ == function.__module__
            ):
                used.append(other)
        yield from used
        for module in used if self._thorough else ():
            if isinstance(module, types.ModuleType) and not _installed(module.__name__):
                yield from (vars(module)[name] for name in sorted(names & vars(module).keys()))
        yield from [vars(function)] * self._thorough


def _state(thing: Any) -> Iterator[Any]:
    """What pickling would keep of an object."""
    if isinstance(thing, property | staticmethod | classmethod | functools.cached_property):
        yield from (getattr(thing, name, None) for name in ("fget", "__func__", "func"))
    elif isinstance(thing, weakref.ref):
        yield thing()
    elif hasattr(thing, "to_numpy") and hasattr(thing, "axes"):  # pandas, whose layout may vary
        yield from (thing.to_numpy(), [axis.tolist() for axis in thing.axes], thing.attrs)
    else:
        try:
            reduced = copyreg.dispatch_table.get(type(thing), lambda own: own.__reduce_ex__(4))(
                thing
            )
        except Exception as error:
            raise _unknown(thing, str(error)) from None
        if isinstance(reduced, str):  # a global, such as a cached function
            yield from (reduced, getattr(thing, "__wrapped__", None))
        else:
            yield from (type(thing), *reduced[1:3], *(list(items or ()) for items in reduced[3:5]))


def _unknown(thing: Any, reason: str) -> InputError:
    return InputError(
        f"A method or the model function uses a {type(thing).__name__}, which cannot be "
        f"fingerprinted ({reason}), so a resumed sweep could not notice a change in it. Give the "
        "function its data as arrays, or let it create that object itself."
    )


def _names(code: types.CodeType) -> set[str]:
    nested = (_names(inner) for inner in code.co_consts if isinstance(inner, types.CodeType))
    return set(code.co_names).union(*nested)
