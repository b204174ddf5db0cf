"""A digest of data and functions that is the same in every process."""

import copyreg
import functools
import hashlib
import inspect
import io
import logging
import threading
import types
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import PurePath
from typing import Any

import numpy as np

from pyomo_miso.errors import InputError
from pyomo_miso.plugin.log import LOGGER
from pyomo_miso.sweeps.user_code import (
    imported_sources,
    is_installed,
    is_installed_file,
    names_in,
    running_source,
)

_DEEPEST = 150
_STATELESS = (logging.Logger, io.IOBase, type(threading.Lock()), type(threading.RLock()))


@dataclass
class _Walk:
    """What a walk through some object has met."""

    seen: dict[int, tuple[int, Any]] = field(default_factory=dict)  # by id, with a serial number
    modules: list[types.ModuleType] = field(default_factory=list)  # those of the user's own
    names: set[str] = field(default_factory=set)  # all that the functions name
    covered: set[tuple[int, str]] = field(default_factory=set)  # a namespace's id, and a name in it
    indirect: list[Any] = field(default_factory=list)  # what still belongs to the second digest

    def members(self, namespace: dict[str, Any], names: set[str]) -> list[Any]:
        """Return the entries of a module's namespace that have these names, and note them."""
        present = sorted(names & namespace.keys())
        self.covered.update((id(namespace), name) for name in present)
        return [namespace[name] for name in present]

    def take_indirect(self) -> list[Any]:
        """Return what is left: a module that is passed around can be asked for any of the names."""
        found, self.indirect = self.indirect, []
        for namespace in map(vars, self.modules):
            names = {name for name in self.names if (id(namespace), name) not in self.covered}
            members = self.members(namespace, {name for name in names if name[:2] != "__"})
            found += [own for own in members if not inspect.ismodule(own) or _is_own_module(own)]
        return found


def fingerprint(thing: Any) -> str:
    """A function counts with its source, and with the user's data and functions that it names.

    What it reaches less directly has a second digest: submodules, modules that are passed around,
    and those that it imports in its body. That digest follows a plus sign, so that the first is
    still the one which older files hold.
    """
    walk = _Walk()
    digest = digest_of(_parts(thing, walk, 0))
    parts: list[str | bytes] = []
    while members := walk.take_indirect():
        for member in members:
            try:
                parts += _parts(member, walk, 0)
            except InputError as error:
                LOGGER.warning(f"{error} The sweep goes on all the same.")
    return f"{digest}+{digest_of(iter(parts))}" if parts else digest


def digest_of(parts: Iterator[str | bytes]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part if isinstance(part, bytes) else part.encode(errors="replace"))
        digest.update(b"\0")
    return digest.hexdigest()[:24]


def _parts(thing: Any, walk: _Walk, depth: int) -> Iterator[str | bytes]:
    if thing is None or isinstance(thing, str | bytes | int | float | complex | PurePath):
        yield repr(thing) if isinstance(thing, str) else str(thing)
    elif _is_known_by_name(thing):
        yield thing.__name__
        if _is_own_module(thing) and thing not in walk.modules:
            walk.modules.append(thing)
        owner = getattr(thing, "__self__", None)
        if not isinstance(owner, types.ModuleType):
            yield from _parts(owner, walk, depth + 1)
    elif id(thing) in walk.seen:
        yield f"again {walk.seen[id(thing)][0]}"
    elif depth >= _DEEPEST:
        raise _unknown(thing, "it is nested too deeply")
    elif isinstance(thing, np.ndarray | np.generic) and not thing.dtype.hasobject:
        yield from (f"{thing.dtype}{thing.shape}", thing.tobytes())
    elif not isinstance(thing, _STATELESS):
        if not isinstance(thing, tuple):  # equal tuples may be one object or two
            walk.seen[id(thing)] = len(walk.seen), thing
        for inner in _contents(thing, walk):
            yield from _parts(inner, walk, depth + 1)
        yield "end"


def _is_known_by_name(thing: Any) -> bool:
    if isinstance(thing, type):
        return is_installed(thing.__module__)
    return isinstance(thing, types.ModuleType | types.BuiltinFunctionType | np.ufunc)


def plain_contents(thing: Any, digest: Callable[[Any], str]) -> Iterable[Any] | None:
    """Return what a container or a wrapper of code holds, or None for any other thing.

    Stored digests of every format rest on this. A set has no order, so it gives each `digest`.
    """
    if isinstance(thing, Mapping):
        return (part for pair in thing.items() for part in pair)
    if isinstance(thing, set | frozenset):
        return sorted(map(digest, thing))
    if isinstance(thing, list | tuple):
        return thing
    if isinstance(thing, functools.partial):
        return thing.func, thing.args, thing.keywords
    if isinstance(thing, types.MethodType):
        return thing.__func__, thing.__self__
    if isinstance(thing, types.CodeType):
        return thing.co_code, thing.co_names, thing.co_consts
    return None


def _contents(thing: Any, walk: _Walk) -> Iterator[Any]:
    contents = plain_contents(thing, fingerprint)
    if contents is not None:
        yield from contents
    elif isinstance(thing, types.FunctionType):
        yield from _function(thing, walk)
    elif isinstance(thing, type):
        members = {name: own for name, own in vars(thing).items() if _is_written(name, own)}
        yield from (thing.__name__, thing.__bases__, members)
    elif hasattr(thing, "detach") and hasattr(thing, "cpu"):  # a tensor of a learned precoder
        numbers = thing.detach().cpu().tolist()
        yield np.array(numbers) if numbers else numbers
    else:
        yield from _state(thing)


def _is_written(name: str, member: Any) -> bool:
    """Return whether a member of a class is the user's work, and not Python's."""
    is_pythons = name == "_abc_impl" or (name.startswith("_") and name.endswith("_"))
    return inspect.isfunction(member) or not (is_pythons or inspect.ismemberdescriptor(member))


def _function(function: types.FunctionType, walk: _Walk) -> Iterator[Any]:
    if is_installed(function.__module__) or is_installed_file(function.__code__.co_filename):
        yield from (function.__qualname__, getattr(function, "__wrapped__", None))
        walk.indirect += list(getattr(function, "registry", {}).values())[1:]  # of singledispatch
        return
    code = function.__code__
    yield running_source(function) or code
    yield from (function.__defaults__, function.__kwdefaults__)
    names = names_in(code)
    walk.names |= names
    if "getattr" in names:
        walk.names |= {text for text in code.co_consts if isinstance(text, str)}
    used = [cell.cell_contents for cell in function.__closure__ or ()]
    used += walk.members(function.__globals__, names)
    yield from used
    for module in filter(_is_own_module, used):
        yield from walk.members(vars(module), names)
    walk.indirect += imported_sources(function)
    yield vars(function)


def _is_own_module(thing: Any) -> bool:
    return inspect.ismodule(thing) and not is_installed(thing.__name__)


def _state(thing: Any) -> Iterator[Any]:
    """What pickling would keep of an object."""
    if isinstance(thing, property | staticmethod | classmethod | functools.cached_property):
        yield from (getattr(thing, name, None) for name in ("fget", "__func__", "func"))
    elif inspect.isfunction(getattr(thing, "py_func", None)):  # numba pickles a random number too
        yield thing.py_func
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
