"""NumPy's interface for the complex numbers and arrays that hold a model's unknowns.

Each kind does the usual arithmetic itself. For any other operation it is taken apart into an array
of single entries, on which NumPy works. So shapes, axes and broadcasting are NumPy's own, and an
entry refuses the arithmetic that it cannot do.
"""

import operator
import sys
from collections.abc import Callable
from functools import partial
from numbers import Number
from typing import Any, NoReturn

import numpy as np
import pyomo.core as pyo
from pyomo.common.errors import PyomoException
from pyomo.core.base.component import ComponentBase
from pyomo.core.expr.ndarray import NumericNDArray
from pyomo.core.expr.numeric_expr import NumericValue

from pyomo_miso.base.arrays import Array
from pyomo_miso.errors import InputError

_OPERATORS: dict[Any, str] = {
    np.matmul: "matmul",
    np.multiply: "mul",
    np.divide: "truediv",
    np.add: "add",
    np.subtract: "sub",
}
_COMPARISONS = (np.equal, np.not_equal, np.less, np.less_equal, np.greater, np.greater_equal)
_TAKE_OBJECTS_AS_REAL = {
    *("angle", "iscomplex", "isreal", "iscomplexobj", "isrealobj", "real_if_close"),
    *("correlate", "cov", "corrcoef", "nanvar", "nanstd"),
}
"""These functions of NumPy look at an array's type to learn whether it is complex."""
RATE_SPELLINGS = (
    "With S = H @ Q @ H.conj().T and the interference R, a rate is miso.log_det(I + R + S) - "
    "miso.log_det(I + R), or miso.log_det(I + S @ miso.inverse(I + R))."
)


def _refusal(what: str) -> Callable[..., Any]:
    """Return a method that refuses an operation."""
    return lambda self, *_: self._refuse(what)


class Symbolic:
    """A complex number or array that holds unknowns.

    A subclass adds, multiplies and conjugates, and says what its entries are.
    """

    __slots__ = ()
    _multiplies_arrays = False
    """Whether it does the arithmetic with a `SymbolicArray` too, without being taken apart."""

    def _as_objects(self) -> Array:
        """Return its entries, as a plain array of objects."""
        return holding(self)

    def _from_objects(self, entries: Array) -> Any:
        """Return NumPy's result of an operation on its entries, in the form that users get."""
        return entries.view(SymbolicArray)

    def _lock(self) -> None:
        """Note that a copy of it stands where NumPy would have given a view."""

    def _squared_norm(self) -> Any:
        """Return the summed squares of its entries' magnitudes."""
        raise NotImplementedError

    def _refuse(self, what: str) -> NoReturn:
        """Raise the InputError which says that it "cannot be" `what`, and what to write."""
        raise NotImplementedError

    def _shape(self) -> tuple[int, ...]:
        return self._as_objects().shape

    def conj(self) -> Any:
        """Return the complex conjugate."""
        self._refuse("conjugated")

    def conjugate(self) -> Any:
        """Return the complex conjugate."""
        return self.conj()

    def __getattr__(self, name: str) -> Any:
        """Give it the attributes and methods of an array, unless it has its own of that name."""
        if name in ("shape", "ndim", "size"):
            return getattr(np.broadcast_to(0, self._shape()), name)
        if name in ("real", "imag"):
            self._refuse("split into its real and imaginary parts")
        if name in ("T", "mT", "flat"):
            return by_entries(name, operator.attrgetter(name), self)
        if not name.startswith("_") and callable(method := getattr(np.ndarray, name, None)):
            return partial(by_entries, name, method, self)
        return getattr(super(), "__getattr__", self.__getattribute__)(name)

    __add__ = __radd__ = _refusal("added")
    __mul__ = __rmul__ = _refusal("multiplied")
    __abs__ = _refusal("taken by its magnitude")
    __pow__ = _refusal("raised to a power")
    __rpow__ = _refusal("an exponent")
    __rtruediv__ = _refusal("a divisor")
    __floordiv__ = __rfloordiv__ = __mod__ = __rmod__ = __round__ = _refusal("rounded")
    __lt__ = __le__ = __gt__ = __ge__ = _refusal("compared")
    __float__ = __complex__ = _refusal("turned into a number")

    def __pos__(self) -> Any:
        return self * 1.0

    def __neg__(self) -> Any:
        return self * -1.0

    def __sub__(self, other: Any) -> Any:
        return self + (-other if _is_expression(other) else np.multiply(other, -1.0))

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __truediv__(self, divisor: Any) -> Any:
        if _is_expression(divisor):
            return self * (1.0 / divisor)
        return self * np.divide(1.0, divisor)

    def __matmul__(self, other: Any) -> Any:
        return by_entries("matmul", np.matmul, self, other)

    def __rmatmul__(self, other: Any) -> Any:
        return by_entries("matmul", np.matmul, other, self)

    def __bool__(self) -> bool:
        if isinstance(self, ComponentBase):  # Pyomo asks
            return bool(len(self))  # type: ignore[arg-type]
        self._refuse("true or false")

    def __eq__(self, other: object) -> Any:
        if isinstance(other, ComponentBase) and isinstance(self, ComponentBase):
            return NotImplemented  # Pyomo looks for components in lists
        if _is_expression(other) or isinstance(other, Number | np.ndarray | list):
            return self._equal(other)
        return NotImplemented

    __hash__ = object.__hash__

    def _equal(self, other: Any) -> Any:
        self._refuse("compared")

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **keywords: Any) -> Any:
        if method == "__call__" and not keywords:
            if ufunc in (np.absolute, np.conjugate):
                return abs(self) if ufunc is np.absolute else self.conj()
            if ufunc in _OPERATORS:
                first, second = inputs
                name = _OPERATORS[ufunc] if first is self else f"r{_OPERATORS[ufunc]}"
                return getattr(self, f"__{name}__")(second if first is self else first)
        return _ufunc(ufunc, method, *inputs, **keywords)

    def __array_function__(self, function: Any, types: Any, args: Any, keywords: Any) -> Any:
        return _function(self, function, args, keywords)


class SymbolicNumber(Symbolic):
    """A single number. Like one of NumPy's, it takes an index that adds axes."""

    __slots__ = ()
    __iter__ = None

    def __getitem__(self, index: Any) -> Any:
        return by_entries("ndarray", lambda entries: entries[index], self)


class SymbolicArray(NumericNDArray):
    """An array of objects, some of which are `Symbolic`, such as H @ W or a covariance's entries.

    NumPy would take a plain array of objects to be real, and give zeros as its imaginary part.
    """

    __array_priority__ = 1.0

    @property
    def real(self) -> Any:
        """The real parts."""
        return _each(lambda entry: entry if _is_pyomo_value(entry) else entry.real, self)

    @property
    def imag(self) -> Any:
        """The imaginary parts."""
        return _each(lambda entry: 0.0 if _is_pyomo_value(entry) else entry.imag, self)

    def __mul__(self, other: Any) -> Any:
        if isinstance(other, np.matrix):  # its * is the matrix product
            return by_entries("dot", operator.mul, self, other)
        return super().__mul__(other)

    def dot(self, other: Any, /) -> Any:  # type: ignore[override]
        """As numpy.dot. An array's own method goes on after an entry's error, and can lose it."""
        return np.dot(self, other)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **keywords: Any) -> Any:
        if ufunc is np.conjugate and not keywords:
            return _each(lambda entry: entry if _is_pyomo_value(entry) else entry.conjugate(), self)
        if ufunc in _OPERATORS and getattr(inputs[-1], "_multiplies_arrays", False):
            return NotImplemented
        return _ufunc(ufunc, method, *inputs, **keywords)

    def __array_function__(self, function: Any, types: Any, args: Any, keywords: Any) -> Any:
        return _function(self, function, args, keywords)


class SymbolicMatrix(SymbolicArray, np.matrix):  # type: ignore[misc, override]
    """The result of an operation with a numpy.matrix, which keeps that class's * and indexing."""

    @property
    def H(self) -> Any:
        """The conjugate transpose. NumPy's own would take the entries to be real."""
        return np.conj(self.T)


def holding(entry: Any) -> Array:
    """Return an array without axes that holds this object."""
    array = np.empty((), dtype=object)
    array[()] = entry
    return array


def refuse_numpy_matrix(factor: Any) -> None:
    """Raise an InputError if an array's factor in `*` is a numpy.matrix."""
    if isinstance(factor, np.matrix):
        raise InputError(
            "Beside a numpy.matrix, * could mean either product. Convert it with "
            "numpy.asarray, and then write @ for the matrix product."
        )


def operand_shape(operand: Any) -> tuple[int, ...]:
    """Return the shape of anything that can stand in an operation."""
    return operand._shape() if isinstance(operand, Symbolic) else np.shape(_unpacked(operand, []))


def asked_by_pyomo() -> bool:
    """Return whether Pyomo itself has called the method that calls this.

    To Pyomo, a single component is a table with the one key None. To users, Phases and a Beamformer
    are vectors. The two disagree on what `x[None]` and `for ... in x` mean.
    """
    return str(sys._getframe(2).f_globals.get("__name__")).startswith("pyomo.")


def by_entries(name: str, operation: Callable[..., Any], /, *args: Any, **keywords: Any) -> Any:
    """Return the result of one of NumPy's operations on the single entries of its operands."""
    found: list[tuple[Symbolic, Array]] = []
    args = _unpacked(args, found)
    keywords = {key: _unpacked(given, found) for key, given in keywords.items()}
    try:
        result = operation(*args, **keywords)
    except InputError:
        raise
    except (TypeError, ValueError, AttributeError, PyomoException) as error:
        raise InputError(
            f"numpy.{name} cannot work on these expressions ({error}). Check the shapes, use only "
            "sums and multiples of them, and write a = a + b in place of a += b."
        ) from None
    for operand, entries in found:
        if isinstance(result, np.ndarray) and np.may_share_memory(result, entries):
            operand._lock()
    return _packed(result, found[0][0] if found else None)


def _unpacked(given: Any, found: list[tuple[Symbolic, Array]]) -> Any:
    """Return an argument with plain arrays in place of ours and Pyomo's. Ours go into `found`."""
    if isinstance(given, Symbolic):
        entries = given._as_objects()
        entries.flags.writeable = False  # what NumPy wrote into this copy would be lost
        found.append((given, entries))
        return entries
    if type(given) in (list, tuple):
        return type(given)(_unpacked(part, found) for part in given)
    if isinstance(given, SymbolicMatrix):
        return given.view(np.matrix)
    if isinstance(given, NumericNDArray | NumericValue | ComponentBase):
        return np.asarray(given)
    return given


def _packed(result: Any, operand: Symbolic | None = None) -> Any:
    """Return a result of NumPy, with each array that holds `Symbolic` entries as one of ours."""
    if type(result) in (list, tuple):
        return type(result)(_packed(part, operand) for part in result)
    if not isinstance(result, np.ndarray) or result.dtype != object:
        return result
    if not result.ndim:
        return result[()]
    if any(isinstance(entry, np.ndarray) for entry in result.flat):  # NumPy has kept a `holding`
        result = np.frompyfunc(_packed, 1, 1)(result)
    if not any(isinstance(entry, Symbolic) for entry in result.flat):
        return result
    if isinstance(result, np.matrix):
        return result.view(SymbolicMatrix)
    return result.view(SymbolicArray) if operand is None else operand._from_objects(result)


def _ufunc(ufunc: Any, method: str, *inputs: Any, **keywords: Any) -> Any:
    # Unless they are asked for truth values, these can return an operand without a look at it.
    if ufunc in (np.logical_and, np.logical_or) and keywords.get("dtype") != np.dtype(bool):
        raise InputError(f"numpy.{ufunc.__name__} needs numbers. Apply it to values after a solve.")
    if ufunc in _COMPARISONS:
        keywords.setdefault("dtype", object)  # they give constraints
    return by_entries(ufunc.__name__, getattr(ufunc, method), *inputs, **keywords)


def _function(own: Any, function: Any, args: Any, keywords: Any) -> Any:
    name = function.__name__
    if name in _TAKE_OBJECTS_AS_REAL:
        raise InputError(
            f"numpy.{name} would take complex expressions for real ones. Write it with sums, "
            "products and conj(), or apply it to their values after a solve."
        )
    if name in ("det", "slogdet", "inv", "pinv", "solve"):
        raise InputError(
            f"numpy.linalg.{name} needs numbers. In a model, write miso.log_det and miso.inverse. "
            + RATE_SPELLINGS
        )
    if name in ("real", "imag", "shape", "ndim") and len(args) == 1:
        return getattr(own, name)
    if name in ("array_equal", "array_equiv") and len(args) > 1:
        fits = name == "array_equiv" or operand_shape(args[0]) == operand_shape(args[1])
        return fits and not np.any(np.subtract(args[0], args[1]))
    if function is np.linalg.norm:
        return _norm(*args, **keywords)
    if name in ("dot", "vdot", "inner") and len(args) == 2 and not keywords:
        axes = {2 if _is_indexed(operand) else len(operand_shape(operand)) for operand in args}
        if axes == {1} or (name == "dot" and axes <= {1, 2}):
            return np.matmul(np.conj(args[0]) if name == "vdot" else args[0], args[1])

    def as_for_plain_arrays(*args: Any, **keywords: Any) -> Any:
        """`function` itself would come back here if it met our entries, as in numpy.stack(x)."""
        return np.empty(0).__array_function__(function, (np.ndarray,), args, keywords)

    return by_entries(name, as_for_plain_arrays, *args, **keywords)


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    """As numpy.linalg.norm."""
    if ord is not None:
        summed = len(operand_shape(x)) if axis is None else np.size(axis)
        if (ord, summed) not in ((2, 1), ("fro", 2)):
            raise InputError(
                f"numpy.linalg.norm with ord={ord!r} is not the Euclidean norm, which is the only "
                "one that misobb has. Write it with abs() of the entries."
            )
    if axis is None and not keepdims:
        return pyo.sqrt(squares(x))
    return _each(pyo.sqrt, np.sum(_each(squares, x), axis=axis, keepdims=keepdims))


def squares(values: Any) -> Any:
    """Return the summed squared magnitudes of one expression, or of any collection of them."""
    if hasattr(type(values), "_squared_norm"):  # a `Symbolic`, or a precoder
        return values._squared_norm()
    if isinstance(values, Number):
        return abs(complex(values)) ** 2  # type: ignore[call-overload]
    if _is_pyomo_value(values):
        return values**2
    if isinstance(values, np.ndarray):
        return sum(map(squares, values.flat))
    if _is_indexed(values):
        return sum(map(squares, values.values()))
    if isinstance(values, ComponentBase | str):
        raise InputError(f"{values} has no norm. For a Covariance, take its trace() or entries().")
    return sum(map(squares, values))


def _each(function: Callable[[Any], Any], array: Any) -> Any:
    return by_entries("vectorize", np.frompyfunc(function, 1, 1), array)


def _is_pyomo_value(entry: Any) -> bool:
    return isinstance(entry, NumericValue)


def _is_expression(operand: Any) -> bool:
    return isinstance(operand, Symbolic | NumericValue)


def _is_indexed(operand: Any) -> bool:
    return isinstance(operand, ComponentBase) and bool(operand.is_indexed())
