"""NumPy's arithmetic functions as Python's operators, for our own kinds of array."""

import operator
from typing import Any

import numpy as np

OPERATORS: dict[Any, str] = {
    np.matmul: "matmul",
    np.multiply: "mul",
    np.divide: "truediv",
    np.add: "add",
    np.subtract: "sub",
}


def as_operator(own: Any, ufunc: Any, first: Any, second: Any) -> Any:
    """Return one of the `OPERATORS` of two operands, by the method of `own`, which is either."""
    if first is own:
        return getattr(operator, OPERATORS[ufunc])(own, second)
    return getattr(own, f"__r{OPERATORS[ufunc]}__", lambda _: NotImplemented)(first)
