"""Find all that is compiled into a function, so that an edit anywhere in it renews the cache.

numba's own cache notices only edits of the file that holds the cached function.
"""

import hashlib
import inspect
import sys
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, NamedTuple

_PACKAGE = __name__.partition(".")[0]


class Sources(NamedTuple):
    """What some compiled code is made from."""

    modules: set[str]  # those of this package that define a function or a class in it
    constants: set[tuple[str, str]]  # the name and the value of each global number that it reads

    def digest(self) -> int:
        """Return a number that changes with these modules' text and these constants."""
        paths = [Path(inspect.getfile(sys.modules[name])) for name in sorted(self.modules)]
        text = b"".join(path.read_bytes() for path in paths) + repr(sorted(self.constants)).encode()
        return int.from_bytes(hashlib.sha256(text).digest()[:7], "big")


def sources_of(*roots: object) -> Sources:
    """Return the sources of these functions and classes, and of all that they refer to."""
    found = Sources(set(), set())
    seen: set[int] = set()
    pending: list[tuple[str, Any]] = [("", root) for root in roots]
    while pending:
        name, value = pending.pop()
        for wrapped in ("py_func", "_defn", "__func__"):  # compiled, intrinsic, or a static method
            value = getattr(value, wrapped, value)
        if isinstance(value, int | float):
            found.constants.add((name, repr(value)))
        elif isinstance(value, tuple):
            pending += [(f"{name}[{k}]", item) for k, item in enumerate(value)]
        elif _is_own_code(value) and id(value) not in seen:
            seen.add(id(value))
            found.modules.add(value.__module__)
            pending += _members(value) if inspect.isclass(value) else _references(value)
    return found


def _is_own_code(value: Any) -> bool:
    is_code = inspect.isclass(value) or inspect.isfunction(value)
    return is_code and value.__module__.partition(".")[0] == _PACKAGE


def _members(owner: type) -> list[tuple[str, Any]]:
    """Of a named tuple, its fields' types are compiled in. Of another class, static methods are."""
    if issubclass(owner, tuple):
        return list(inspect.get_annotations(owner).items())
    return [(name, member) for name, member in vars(owner).items() if type(member) is staticmethod]


def _references(function: Any) -> list[tuple[str, Any]]:
    """Return the globals that a function names, also through modules, and its arguments' types."""
    names = set(_names_in(function.__code__))
    found = [(name, function.__globals__[name]) for name in names & function.__globals__.keys()]
    for module in [value for _, value in found if isinstance(value, ModuleType)]:
        if module.__name__.partition(".")[0] == _PACKAGE:
            found += [(name, vars(module)[name]) for name in names & vars(module).keys()]
    return found + list(function.__annotations__.items())


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)
