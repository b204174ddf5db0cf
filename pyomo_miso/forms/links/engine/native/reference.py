"""Pass a named tuple of arrays between compiled functions by its address.

numba passes a tuple member by member. With some seventy arrays, that copying would cost more than
a small node's arithmetic, and most of the time to compile.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, intrinsic, lower_getattr_generic, models, register_model


class _Reference(types.Type):
    """Its attributes are the tuple's; one that is a named tuple is a reference in turn."""

    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(name=f"Reference({target})")

    @property
    def mangling_args(self) -> tuple[str, tuple[Any, ...]]:
        return f"Reference{self.target.instance_class.__name__}", ()

    def member(self, name: str) -> Any:
        kind = self.target[self.target.fields.index(name)]
        return _Reference(kind) if isinstance(kind, types.BaseNamedTuple) else kind


@register_model(_Reference)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, manager.lookup(kind.target).get_value_type().as_pointer())


@infer_getattr
class _Attributes(AttributeTemplate):
    key = _Reference

    def generic_resolve(self, kind: _Reference, name: str) -> Any:
        return kind.member(name) if name in kind.target.fields else None


@lower_getattr_generic(_Reference)
def _read(context: Any, builder: Any, kind: _Reference, address: Any, name: str) -> Any:
    place = cgutils.gep_inbounds(builder, address, 0, kind.target.fields.index(name))
    if isinstance(kind.member(name), _Reference):
        return place
    member = builder.load(place)
    member.set_metadata("invariant.load", builder.module.add_metadata([]))
    return member


@intrinsic
def reference(_: Any, target: Any) -> Any:
    """It is valid until the calling function returns, and may only be read by inner functions."""

    def code(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = cgutils.alloca_once_value(builder, args[0])
        # Its loads are marked as never changing, so none may move ahead of this store.
        return builder.asm(
            ir.FunctionType(address.type, [address.type]), "", "=r,0,~{memory}", [address], True
        )

    return _Reference(target)(target), code
