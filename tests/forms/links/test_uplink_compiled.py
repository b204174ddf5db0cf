"""Which compiled functions count references. A wrong list corrupts memory, and raises nothing."""

import ast
import inspect
import typing

import pytest

from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.links.engine.uplink import brackets, compiled

LISTED = [
    (module, name) for module, names in compiled._ALLOCATING.items() for name in names.split()
]


def holds_arrays(hint):
    is_named_tuple = hasattr(hint, "_fields")
    parts = typing.get_type_hints(hint).values() if is_named_tuple else typing.get_args(hint)
    return hint == Array or any(map(holds_arrays, parts))


def unsafe_calls(function):
    """The unlisted functions that it calls, and that return an array or a tuple with one."""
    found = set()
    for node in ast.walk(ast.parse(inspect.getsource(function))):
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            called = function.__globals__.get(node.func.id)
            if inspect.isfunction(called):
                is_listed = (called.__module__.rpartition(".")[2], called.__name__) in LISTED
                if not is_listed and holds_arrays(typing.get_type_hints(called)["return"]):
                    found.add(called.__name__)
    return found


@pytest.mark.parametrize(("module", "name"), LISTED)
def test_a_function_that_counts_references_gets_no_array_from_one_that_does_not(module, name):
    function = getattr(getattr(compiled, module), name)
    assert function.__module__.endswith(f".{module}")
    assert not unsafe_calls(function)


def test_such_a_call_would_be_noticed():
    assert brackets.bracket_of.__name__ in unsafe_calls(compiled.bounding._sum_of_parts)
