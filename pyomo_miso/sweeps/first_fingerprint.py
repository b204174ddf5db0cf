"""The digests in a sweep's file of format 1, which only migration.py needs.

They leave out whatever an object does not keep in its `__dict__`, the content of classes and
modules, and the functions of other modules.
"""

import inspect
import io
import logging
import types
from collections.abc import Iterator
from pathlib import PurePath
from typing import Any

import numpy as np

from pyomo_miso.baselines.precoding import Precoding
from pyomo_miso.files.beamformers import Beamformers
from pyomo_miso.files.channels import Channels
from pyomo_miso.sweeps.fingerprint import digest_of, plain_contents
from pyomo_miso.sweeps.own_objects import earlier_fields, first_fields, lasting_fields
from pyomo_miso.sweeps.user_code import names_in

_DEEPEST = 40


def first_fingerprint(thing: Any) -> str:
    """Return the digest that format 1 has for a function or for data."""
    return digest_of(_parts(thing, {}, 0))


def _parts(thing: Any, seen: dict[int, Any], depth: int) -> Iterator[str | bytes]:
    if thing is None or isinstance(thing, str | bytes | int | float | complex | PurePath):
        yield str(thing)
    elif isinstance(thing, type | types.ModuleType | types.BuiltinFunctionType | np.ufunc):
        yield thing.__name__
    elif id(thing) in seen or depth >= _DEEPEST:
        return
    elif isinstance(thing, np.ndarray | np.generic) and not thing.dtype.hasobject:
        yield from (f"{thing.dtype}{thing.shape}", thing.tobytes())
    elif not isinstance(thing, logging.Logger | io.IOBase):
        seen[id(thing)] = thing
        for inner in _contents(thing):
            yield from _parts(inner, seen, depth + 1)


def _contents(thing: Any) -> Iterator[Any]:
    contents = plain_contents(thing, first_fingerprint)
    if contents is not None:
        yield from contents
    elif isinstance(thing, types.FunctionType):
        yield from _function(thing)
    elif hasattr(thing, "detach") and hasattr(thing, "cpu"):
        yield thing.detach().cpu().tolist()
    elif isinstance(thing, Channels):
        yield from (Channels, earlier_fields(thing, 1))
    elif isinstance(thing, Precoding | Beamformers):
        yield from (type(thing), first_fields(thing))
    else:
        fields = getattr(thing, "__dict__", None)
        yield from (type(thing), fields and lasting_fields(thing, fields))
        if callable(thing):
            yield type(thing).__call__


def _function(function: types.FunctionType) -> Iterator[Any]:
    is_ours = (function.__module__ or "").split(".")[0] == "pyomo_miso"
    if is_ours or "site-packages" in function.__code__.co_filename:
        yield function.__qualname__
        return
    try:
        source = inspect.getsource(function).strip()
    except (OSError, TypeError):
        source = None
    yield source if source and function.__name__ != "<lambda>" else function.__code__
    yield from (function.__defaults__, function.__kwdefaults__)
    yield from (cell.cell_contents for cell in function.__closure__ or ())
    for name in sorted(names_in(function.__code__) & function.__globals__.keys()):
        other = function.__globals__[name]
        if not inspect.isfunction(other) or other.__module__ == function.__module__:
            yield other
