"""Find the syntax of a running function, which unlike its bytecode is the same on every Python.

A text stands for a function only if it compiles to that function's bytecode. So a file that was
edited after its import is not mistaken for what runs.
"""

import __future__

import ast
import dis
import linecache
import sys
from collections.abc import Iterator
from functools import lru_cache
from types import CodeType, FunctionType
from typing import Any, NamedTuple

from pyomo_miso.sweeps.muting import muted

_FILE = "<the text of a method>"
_DEFINITIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.Lambda)


class _Definition(NamedTuple):
    code: CodeType
    node: ast.AST | None  # None for code that is no function of the user's, such as a class's body


def syntax_of(function: FunctionType) -> str | None:
    """Return a text for a function's syntax tree, or None if its source is not at hand.

    Comments, layout and the place in the file do not count.
    """
    code = function.__code__
    wanted = _instructions(code)
    place = list(code.co_positions())
    flags = code.co_flags & __future__.annotations.compiler_flag
    for text in _texts(code, function.__globals__):
        for by_statement in (False, True):
            twins = _definitions(text, flags, by_statement).get(wanted, [])
            in_place = [own for own in twins if list(own.code.co_positions()) == place]
            for twin in in_place + twins:  # an edit above a function has only moved it
                if twin.node is not None:
                    return _spelled_out(twin.node)
    return None


def is_in_its_file(code: CodeType) -> bool:
    """Return whether the file of some code still has it, at the same line."""
    return any(
        own.code.co_firstlineno == code.co_firstlineno
        for text in _texts(code, None)
        for own in _definitions(text, 0, False).get(_instructions(code), ())
    )


def all_code(code: CodeType) -> Iterator[CodeType]:
    """Yield some code, and that of all the functions and classes within it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from all_code(constant)


def _texts(code: CodeType, namespace: dict[str, Any] | None) -> list[str]:
    """Return the texts that may hold some code: a file, a notebook's cell, or `python -c`."""
    linecache.checkcache(code.co_filename)
    text = "".join(linecache.getlines(code.co_filename, namespace))
    return [text, *sys.orig_argv] if code.co_filename == "<string>" else [text]


@lru_cache(maxsize=64)
def _definitions(text: str, flags: int, by_statement: bool) -> dict[object, list[_Definition]]:
    """Return the code and the syntax of each function in a text, by its instructions.

    A notebook compiles a cell `by_statement`, which can give other bytecode.
    """
    flags |= ast.PyCF_ALLOW_TOP_LEVEL_AWAIT
    try:
        with muted(_FILE):  # the user has seen the compiler's warnings at the import
            tree = ast.parse(text, _FILE)
            units = [ast.Module([own], []) for own in tree.body] if by_statement else [tree]
            modules = [compile(unit, _FILE, "exec", flags, dont_inherit=True) for unit in units]
    except (SyntaxError, ValueError, RecursionError):
        return {}
    nodes: dict[object, ast.AST] = {
        (node.lineno, node.end_lineno, node.col_offset, node.end_col_offset): node
        for node in ast.walk(tree)
        if isinstance(node, _DEFINITIONS)
    }
    found: dict[object, list[_Definition]] = {}
    for outer in (code for module in modules for code in all_code(module)):
        for step in dis.get_instructions(outer):
            # The step that loads a function's code has the position of its definition.
            if isinstance(step.argval, CodeType):
                twins = found.setdefault(_instructions(step.argval), [])
                twins.append(_Definition(step.argval, nodes.get(step.positions)))
    return found


def _instructions(code: CodeType) -> object:
    """Return what tells one function's code from another's, wherever they stand."""
    constants = tuple(
        _instructions(own) if isinstance(own, CodeType) else (type(own), own)
        for own in code.co_consts
    )
    names = code.co_name, code.co_names, code.co_varnames, code.co_freevars
    return code.co_code, code.co_exceptiontable, names, constants


def _spelled_out(tree: ast.AST) -> str:
    """Return a tree as text. That of `ast.dump` changes as Python gains fields that are empty."""
    return ascii([(type(node).__name__, _fields(node)) for node in ast.walk(tree)])


def _fields(node: ast.AST) -> list[tuple[str, Any]]:
    """Return a node's fields that are filled, with a dot in the place of each child."""

    def flat(value: Any) -> Any:
        if isinstance(value, list):
            return list(map(flat, value))
        return "." if isinstance(value, ast.AST) else ascii(value)

    # From Python 3.15 on, an ordinary import has the field is_lazy, with the value 0.
    fields = sorted(field for field in ast.iter_fields(node) if field != ("is_lazy", 0))
    return [(name, flat(value)) for name, value in fields if value is not None and value != []]
