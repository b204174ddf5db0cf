"""Tell what the user wrote in a class from what Python adds, which differs between its versions."""

import dataclasses
import enum
import inspect
import sys
import types
from typing import Any

from pyomo_miso.sweeps.user_code import is_installed

_PYTHONS_OWN = {"_abc_impl", "_is_protocol", "_is_runtime_protocol", "__annotate_func__"}
_COMPILED = (
    type,
    types.BuiltinFunctionType,
    types.GetSetDescriptorType,
    types.MethodDescriptorType,
    types.WrapperDescriptorType,
)
_OF_FIELDS = ("default", "default_factory", "init", "repr", "hash", "compare", "kw_only")
_OF_DATACLASSES = ("init", "repr", "eq", "order", "unsafe_hash", "frozen")


def written_in(cls: type) -> list[tuple[str, Any]]:
    """Return the members of a class by name, and the declarations from which Python made others."""
    written = {name: own for name, own in vars(cls).items() if _is_written(name, own)}
    if issubclass(cls, enum.Enum):
        written |= cls.__members__
        written["__members__"] = list(cls.__members__)  # their order
    if "__dataclass_fields__" in vars(cls):
        fields, options = vars(cls)["__dataclass_fields__"], vars(cls)["__dataclass_params__"]
        written["__dataclass_fields__"] = {
            name: _settings(field, _OF_FIELDS) for name, field in fields.items()
        }
        written["__dataclass_params__"] = _settings(options, _OF_DATACLASSES)
    return sorted(written.items())


def _settings(declaration: Any, names: tuple[str, ...]) -> dict[str, Any]:
    given = {name: getattr(declaration, name) for name in names}
    return {name: value for name, value in given.items() if value is not dataclasses.MISSING}


def _is_written(name: str, member: Any) -> bool:
    if name in _PYTHONS_OWN or inspect.ismemberdescriptor(member):
        return False
    if name == "__doc__" and type(member).__module__ == "dataclasses":  # from Python 3.15 on
        return False
    if not name.startswith("_"):
        return True
    function = member.__func__ if isinstance(member, staticmethod | classmethod) else member
    if inspect.isfunction(function):
        return not _is_generated(inspect.unwrap(function))
    return not name.endswith("_") or _is_special_method(name, function)


def _is_special_method(name: str, member: Any) -> bool:
    """Return whether it is one that is no plain function, as a `__call__` from `partialmethod`."""
    is_method = callable(member) or hasattr(member, "__get__")
    return name.startswith("__") and is_method and not isinstance(member, _COMPILED)


def _is_generated(function: Any) -> bool:
    """Return whether a method comes from the standard library, as a dataclass's `__init__` does."""
    if not inspect.isfunction(function):
        return False
    module = str(function.__globals__.get("__name__"))
    return (
        function.__code__.co_qualname.startswith("__create_fn__.")
        or module.startswith("namedtuple_")
        or (module in sys.stdlib_module_names and is_installed(module))
    )
