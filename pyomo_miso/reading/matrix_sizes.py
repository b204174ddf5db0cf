"""How large the matrix functions of a model may be, once its covariances have been shrunk.

In the link form and the general form, a slack matrix is tied to a function's argument entry by
entry. The memory grows with the square of those equations, and the time with their cube. The
semidefinite form has no such equations, but takes only convex models.
"""

import math

from pyomo_miso.modeling.refusal import ModelError
from pyomo_miso.reading.program import Program
from pyomo_miso.reading.symbols import InverseTrace, OfMatrix

_FEWEST_ROWS = 7
"""A matrix with fewer rows is not counted, so a model may have any number of those."""
_QUICK_EQUATIONS = 250
_MOST_EQUATIONS = 700
_MOST_ENTRIES = 60_000
"""The semidefinite form takes this many entries in its covariances and matrix functions."""


def is_large(program: Program) -> bool:
    """Return whether the semidefinite form is the quicker one, if the program is of that form."""
    return _equations(program) > _QUICK_EQUATIONS


def fits_slack_matrices(program: Program) -> bool:
    """Return whether the link form and the general form can take the program's matrix functions."""
    return _equations(program) <= _MOST_EQUATIONS


def check_size_for_slack_matrices(program: Program) -> None:
    """Raise a ModelError if the program's matrix functions need too many equations."""
    if not fits_slack_matrices(program):
        needed = _equations(program)
        raise _too_large(
            program,
            f"the model's matrix functions need {needed} equations, and misobb takes "
            f"{_MOST_EQUATIONS}. It takes far more from a model that is linear apart from matrix "
            "inequalities and traces of inverses, but without a certificate",
        )


def check_semidefinite_size(program: Program) -> None:
    """Raise a ModelError if the program is too large even for the semidefinite form."""
    entries = _equations(program) + sum(matrix.size**2 for matrix in program.matrices)
    if entries > _MOST_ENTRIES:
        reason = f"the model's matrices have {entries} entries, and misobb takes {_MOST_ENTRIES}"
        raise _too_large(program, reason)


def _too_large(program: Program, reason: str) -> ModelError:
    largest = max(program.all_of(OfMatrix), key=_equations_of)
    size = math.isqrt(len(largest.args))
    return ModelError(
        f"'{largest.name}' is too large, with a function of a {size} x {size} matrix: {reason}. "
        "An array of any size is solved in the span of its channels, unless something else tells "
        "its antennas apart, as a limit on each antenna does. Remove that, or take fewer antennas "
        "or users."
    )


def _equations(program: Program) -> int:
    return sum(map(_equations_of, program.all_of(OfMatrix)))


def _equations_of(function: OfMatrix) -> int:
    entries = len(function.args)
    return (entries >= _FEWEST_ROWS**2) * entries * (3 if isinstance(function, InverseTrace) else 1)
