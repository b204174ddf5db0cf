"""A digest of data and functions that is the same in every process."""

import functools
import hashlib
import inspect
import io
import logging
import types
from collections.abc import Iterator, Mapping
from pathlib import PurePath
from typing import Any

import numpy as np


def fingerprint(thing: Any) -> str:
    """A function counts with its source and with the data and same-module functions it names."""
    digest = hashlib.sha256()
    for part in _parts(thing, {}, 0):
        digest.update(part if isinstance(part, bytes) else part.encode(errors="replace"))
        digest.update(b"\0")
    return digest.hexdigest()[:24]


def _parts(thing: Any, seen: dict[int, Any], depth: int) -> Iterator[str | bytes]:
    if thing is None or isinstance(thing, str | bytes | int | float | complex | PurePath):
        yield str(thing)
    elif isinstance(thing, type | types.ModuleType | types.BuiltinFunctionType | np.ufunc):
        yield thing.__name__
    elif depth < 40 and id(thing) not in seen and not isinstance(thing, logging.Logger | io.IOBase):
        if isinstance(thing, np.ndarray | np.generic) and not thing.dtype.hasobject:
            yield from (f"{thing.dtype}{thing.shape}", thing.tobytes())
            return
        seen[id(thing)] = thing
        for inner in _contents(thing):
            yield from _parts(inner, seen, depth + 1)


def _contents(thing: Any) -> Iterator[Any]:
    if isinstance(thing, Mapping):
        yield from (part for pair in thing.items() for part in pair)
    elif isinstance(thing, set | frozenset):
        yield from sorted(map(fingerprint, thing))
    elif isinstance(thing, list | tuple):
        yield from thing
    elif isinstance(thing, functools.partial):
        yield from (thing.func, thing.args, thing.keywords)
    elif isinstance(thing, types.MethodType):
        yield from (thing.__func__, thing.__self__)
    elif isinstance(thing, types.CodeType):
        yield from (thing.co_code, thing.co_names, thing.co_consts)
    elif isinstance(thing, types.FunctionType):
        yield from _function(thing)
    elif hasattr(thing, "detach") and hasattr(thing, "cpu"):  # a tensor of a learned precoder
        yield thing.detach().cpu().tolist()
    else:
        yield from (type(thing), getattr(thing, "__dict__", None))
        if callable(thing):
            yield type(thing).__call__


def _function(function: Any) -> Iterator[Any]:
    ours = (function.__module__ or "").split(".")[0] == "pyomo_miso"
    if ours or "site-packages" in function.__code__.co_filename:
        yield function.__qualname__  # and no more, so that a sweep outlives an upgrade
        return
    try:
        source = inspect.getsource(function).strip()
    except (OSError, TypeError):
        source = None
    # A lambda's source is its whole line, which may hold others.
    yield source if source and function.__name__ != "<lambda>" else function.__code__
    yield from (function.__defaults__, function.__kwdefaults__)
    yield from (cell.cell_contents for cell in function.__closure__ or ())
    for name in sorted(_names(function.__code__) & function.__globals__.keys()):
        used = function.__globals__[name]
        if not inspect.isfunction(used) or used.__module__ == function.__module__:
            yield used


def _names(code: types.CodeType) -> set[str]:
    nested = (_names(inner) for inner in code.co_consts if isinstance(inner, types.CodeType))
    return set(code.co_names).union(*nested)
