"""Explain Pyomo's TypeError for a complex number times a variable, as in numpy.exp(1j * x).

That product fails before anything of this package sees it. It still raises a TypeError, and no
product that Pyomo can form changes or becomes slower.
"""

from numbers import Complex, Real
from typing import Any

from pyomo.core.expr import numeric_expr

from pyomo_miso.errors import InputError


class ComplexFactorError(InputError, TypeError):
    """A Pyomo expression was multiplied by a complex number."""


def explain_complex_factors() -> None:
    """Step in where Pyomo first meets a pair of factors' types, unless it has moved that place."""
    handlers = getattr(numeric_expr, "_mul_dispatcher", None)
    if handlers is None or not (usual := getattr(handlers, "default_factory", None)):
        return

    def first_product(a: Any, b: Any) -> Any:
        product = usual()(a, b)
        is_complex = any(isinstance(x, Complex) and not isinstance(x, Real) for x in (a, b))
        if product is NotImplemented and is_complex:
            from pyomo_miso.modeling.refusal import VARYING_CHANNEL  # it imports NumPy

            handlers.pop((type(a), type(b)), None)  # so that the next such product comes here too
            raise ComplexFactorError(
                f"Pyomo cannot multiply {a} by {b}, as its expressions are real. A complex one is "
                f"miso.Complex(real, imag), but it cannot stand in a channel. {VARYING_CHANNEL}"
            )
        return product

    handlers.default_factory = lambda: first_product
