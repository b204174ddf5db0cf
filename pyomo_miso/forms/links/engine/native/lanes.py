"""Eight floats that compiled code handles as one vector, on any processor.

The matrices here are too small for BLAS, and their loops too short for the compiler to vectorise.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

WIDTH = 8
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _Lanes()


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def padded(length: int) -> int:
    """The width of rows that hold `length` numbers."""
    return WIDTH * max(-(-int(length) // WIDTH), 1)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    kind, index_kinds = signature.args[:2]
    parts = zip(cgutils.unpack_tuple(builder, args[1]), index_kinds, strict=True)
    index = [context.cast(builder, part, own, types.intp) for part, own in parts]
    array = context.make_array(kind)(context, builder, args[0])
    return builder.bitcast(
        cgutils.get_item_pointer(context, builder, kind, array, index), _VECTOR.as_pointer()
    )


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """The lanes from array[index] on."""

    def code(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=8)

    return _LANES(array, index), code


@intrinsic
def store(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args), align=8)

    return types.void(array, index, lanes), code


@intrinsic
def zeros(_: Any) -> Any:
    return _LANES(), lambda *_: ir.Constant(_VECTOR, [0.0] * WIDTH)


@intrinsic
def add_times(_: Any, total: Any, factor: Any, lanes: Any) -> Any:
    """total + factor * lanes, for a float or for lanes as the factor."""

    def code(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        spread = args[1]
        if signature.args[1] != _LANES:
            first = builder.insert_element(ir.Constant(_VECTOR, None), spread, ir.IntType(32)(0))
            spread = builder.shuffle_vector(
                first, first, ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), None)
            )
        product = builder.fmul(spread, args[2], flags=("contract",))
        return builder.fadd(args[0], product, flags=("contract",))

    return _LANES(total, factor if factor == _LANES else types.float64, lanes), code
