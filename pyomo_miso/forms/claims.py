"""What the forms share in writing a certificate, and in comparing one with a model."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from pyomo_miso.certificate.misocheck.verification import AnyProblem, Confirm, GivenProblem
from pyomo_miso.reading.judge import judge
from pyomo_miso.reading.program import Applied, Program, Solution

FAINT = 1e-6
"""The least size of a rate or a utility in the objective, so that one near zero may round too."""
_SHORTFALL = 1e-5
"""By this part, rounding may make the stored point worth less in the model."""


class Claim(NamedTuple):
    """What a certificate says of the problem as it is maximised."""

    point: Any  # of the reading's form, or None
    value: float
    bound: float

    @classmethod
    def of_bound(cls, bound: float) -> "Claim":
        """Return the claim of a bound alone."""
        return cls(None, -math.inf, bound)


def with_rewritings(
    problem: AnyProblem, confirm: Confirm, applied: Iterable[Applied]
) -> GivenProblem:
    """Return a problem for the checker, with the rewritings that its verdict has to trust."""
    exact = {rewriting.name: rewriting.exact for rewriting in applied}
    relaxations = tuple(name for name in exact if not exact[name])
    return GivenProblem(problem, confirm, tuple(exact), relaxations)


def shortfall(
    program: Program, solution: Solution, claimed: float, least_size: float, error: float = 0.0
) -> str:
    """Say why a point is not worth the claim in the model. Rounding may cost it `error` more."""
    with np.errstate(all="ignore"):
        value, violations, size = judge(program, solution)
    for name in violations:
        return f"its solution breaks your {name!r}"
    if not value >= program.sense * claimed - _SHORTFALL * (size + least_size) - error:
        return f"its solution is worth only {program.sense * value:.9g} in your model"
    return ""
