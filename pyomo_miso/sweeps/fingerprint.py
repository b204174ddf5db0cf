"""A digest of data and functions that is the same in every process, and on every Python."""

import copyreg
import enum
import functools
import hashlib
import inspect
import io
import itertools
import logging
import sys
import threading
import types
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import PurePath
from typing import Any, Union, get_args, get_origin

import numpy as np

from pyomo_miso.errors import InputError
from pyomo_miso.files.channels import Channels
from pyomo_miso.solving.log import LOGGER
from pyomo_miso.sweeps.classes import written_in
from pyomo_miso.sweeps.own_objects import MODEL_PARTS, channel_contents, model_state
from pyomo_miso.sweeps.syntax import syntax_of
from pyomo_miso.sweeps.user_code import imported_sources, is_installed, is_installed_file, names_in

_DEEPEST = 150
_STATELESS = (logging.Logger, io.IOBase, type(threading.Lock()), type(threading.RLock()))
_IMPLICIT_NAMES = {"__annotations__", "__conditional_annotations__", "__doc__"}
"""Some versions of Python name these in the code of a class, where the user does not."""
PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"
VERSION_SEPARATOR = " on Python "
"""It stands between a digest and the version of Python, if the digest holds only there."""


def fingerprint(thing: Any) -> str:
    """A function counts with its syntax, and with the user's data and functions that it names.

    One without a source text counts with its bytecode, which changes between versions of Python.
    The digest then names the version.
    """
    walk = Walk()
    digest = digest_of(itertools.chain(walk.parts(thing), walk.indirect_parts()))
    for error in walk.left_out:
        LOGGER.warning(f"{error} The sweep goes on all the same.")
    return digest + (VERSION_SEPARATOR + PYTHON) * walk.has_bytecode


def digest_of(parts: Iterator[str | bytes]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part if isinstance(part, bytes) else part.encode(errors="replace"))
        digest.update(b"\0")
    return digest.hexdigest()[:24]


class Walk:
    """A walk through an object, and through all that it holds or names."""

    def __init__(self) -> None:
        self.has_bytecode = False
        self.left_out: list[InputError] = []  # for each indirect thing that has no digest
        self._seen: dict[int, tuple[int, Any]] = {}  # by id, with a serial number
        self._modules: list[types.ModuleType] = []  # those of the user's own
        self._names: set[str] = set()  # all that the functions name
        self._covered: set[tuple[int, str]] = set()  # a namespace's id, and a name in it
        self._indirect: list[Any] = []  # what is still to be walked by `indirect_parts`

    def parts(self, thing: Any, depth: int = 0) -> Iterator[str | bytes]:
        """Yield the texts that stand for a thing."""
        if thing is None or isinstance(thing, str | bytes | int | float | complex | PurePath):
            yield repr(thing) if isinstance(thing, str) else str(thing)
        elif self._is_known_by_name(thing):
            yield thing.__name__
            if _is_own_module(thing) and thing not in self._modules:
                self._modules.append(thing)
            owner = getattr(thing, "__self__", None)
            if not isinstance(owner, types.ModuleType):
                yield from self.parts(owner, depth + 1)
        elif id(thing) in self._seen:
            yield f"again {self._seen[id(thing)][0]}"
        elif depth >= _DEEPEST:
            raise _unknown(thing, "it is nested too deeply")
        elif isinstance(thing, np.ndarray | np.generic) and not thing.dtype.hasobject:
            yield from (f"{thing.dtype}{thing.shape}", thing.tobytes())
        elif not isinstance(thing, _STATELESS):
            if not isinstance(thing, tuple):  # equal tuples may be one object or two
                self._seen[id(thing)] = len(self._seen), thing
            for inner in self._contents(thing):
                yield from self.parts(inner, depth + 1)
            yield "end"

    def indirect_parts(self) -> Iterator[str | bytes]:
        """Yield the texts for what `parts` has reached less directly.

        That is submodules, modules that are passed around, and those that a function imports.
        """
        while members := self._take_indirect():
            for member in members:
                try:
                    yield from self.parts(member)
                except InputError as error:
                    self.left_out.append(error)

    def _take_indirect(self) -> list[Any]:
        """Return what is left: a module that is passed around can be asked for any of the names."""
        found, self._indirect = self._indirect, []
        for namespace in map(vars, self._modules):
            names = {name for name in self._names if (id(namespace), name) not in self._covered}
            members = self._members(namespace, {name for name in names if name[:2] != "__"})
            found += [own for own in members if not inspect.ismodule(own) or _is_own_module(own)]
        return found

    def _members(self, namespace: dict[str, Any], names: set[str]) -> list[Any]:
        """Return the entries of a module's namespace that have these names, and note them."""
        present = sorted(names & namespace.keys())
        self._covered.update((id(namespace), name) for name in present)
        return [namespace[name] for name in present]

    def _contents(self, thing: Any) -> Iterator[Any]:
        yield from self._class_of_named_tuple(thing)
        contents = plain_contents(thing, self._digest_in_set)
        if contents is not None:
            yield from contents
        elif isinstance(thing, types.FunctionType):
            yield from self._function(thing)
        elif isinstance(thing, type):
            yield from (thing.__name__, thing.__bases__, self._written_in(thing))
        elif hasattr(thing, "detach") and hasattr(thing, "cpu"):  # a tensor of a learned precoder
            numbers = thing.detach().cpu().tolist()
            yield np.array(numbers) if numbers else numbers
        else:
            yield from self._state(thing)

    def _function(self, function: types.FunctionType) -> Iterator[Any]:
        code = function.__code__
        if self._is_of_a_library(function):
            yield from (function.__qualname__, getattr(function, "__wrapped__", None))
            self._indirect += list(getattr(function, "registry", {}).values())[1:]  # singledispatch
            return
        yield self._body(function)
        yield from (function.__defaults__, function.__kwdefaults__)
        names = self._names_in(code)
        self._names |= names
        if "getattr" in names:
            self._names |= {text for text in code.co_consts if isinstance(text, str)}
        used = []
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # its variable has no value yet
                used.append(cell.cell_contents)
        used += self._members(function.__globals__, names)
        yield from used
        for module in filter(_is_own_module, used):
            yield from self._members(vars(module), names)
        self._indirect += imported_sources(function)
        yield vars(function)

    # earlier_fingerprint.py overrides the methods below, to reproduce the stored digests of
    # formats 2 to 4.

    def _is_of_a_library(self, function: types.FunctionType) -> bool:
        """`functools.wraps` gives the user's function another's `__module__`, but not globals."""
        homes = function.__module__, function.__globals__.get("__name__", function.__module__)
        return all(map(is_installed, homes)) or is_installed_file(function.__code__.co_filename)

    def _is_known_by_name(self, thing: Any) -> bool:
        return is_known_by_name(thing) or thing is Union  # which is a class from Python 3.14 on

    def _class_of_named_tuple(self, thing: Any) -> Iterator[Any]:
        """Yield the class of a named tuple, whose entries do not tell which is which."""
        if isinstance(thing, tuple) and hasattr(thing, "_fields"):
            yield type(thing)

    def _digest_in_set(self, member: Any) -> str:
        digest = fingerprint(member)
        self.has_bytecode |= VERSION_SEPARATOR in digest
        return digest

    def _body(self, function: types.FunctionType) -> Any:
        syntax = syntax_of(function)
        self.has_bytecode |= syntax is None
        return syntax or function.__code__

    def _names_in(self, code: types.CodeType) -> set[str]:
        return names_in(code) - _IMPLICIT_NAMES

    def _written_in(self, cls: type) -> Any:
        return written_in(cls)

    def _state(self, thing: Any) -> Iterator[Any]:
        """Return what an object holds. The kinds named here have no lasting pickled state."""
        if isinstance(thing, Channels):
            return channel_contents(thing)
        if isinstance(thing, MODEL_PARTS):
            return iter(model_state(thing))
        if isinstance(thing, enum.Enum):
            own = {name: value for name, value in vars(thing).items() if name[-1] != "_"}
            return iter((type(thing), thing._name_, thing._value_, own))
        if isinstance(thing, functools.singledispatchmethod):
            return iter(thing.dispatcher.registry.items())
        if isinstance(thing, functools.partialmethod):
            return iter((thing.func, thing.args, thing.keywords))
        if get_origin(thing) in (Union, types.UnionType):
            return iter(get_args(thing))
        return pickled_state(thing)


def is_known_by_name(thing: Any) -> bool:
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


def _is_own_module(thing: Any) -> bool:
    return inspect.ismodule(thing) and not is_installed(thing.__name__)


def pickled_state(thing: Any) -> Iterator[Any]:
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
