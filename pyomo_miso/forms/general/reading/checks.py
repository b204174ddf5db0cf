"""Prove A1-A3 for a general problem, or refuse it with the reason and the cure.

The objective and the constraints decide, down through the atoms, whether the model gains from
overstating or understating each. One that it gains from overstating must be concave, and convex in
the opposite case, unless it depends on the marked interference alone and is monotone in it.
"""

import math

import numpy as np

from pyomo_miso.base.arrays import ONE, Linear, dense
from pyomo_miso.forms.general.engine.problem import Atom, Problem
from pyomo_miso.forms.general.engine.ranges import budget_weights, root_ranges, span, whiten
from pyomo_miso.forms.general.engine.reduction import on_channel_span, without_closed_directions
from pyomo_miso.forms.general.engine.structure import DOWN, UP, Structure
from pyomo_miso.forms.general.reading.denominators import Assumptions, not_positive, prove_positive
from pyomo_miso.functions.atoms import OfRatio, Power, Range, Univariate
from pyomo_miso.modeling.refusal import ModelError

_MARK = "If it holds interference, mark that sum with miso.Interference and use the marked level."


def check(problem: Problem, objective: str, assumptions: Assumptions) -> Structure:
    """Return a general problem, reduced, with its ranges and what has to be branched on.

    Args:
        problem: The problem as it was laid out.
        objective: The objective's name, for the errors.
        assumptions: The denominators that have to be proved positive first.

    Raises:
        ModelError: One of A1 to A3 cannot be proved.
    """
    problem = on_channel_span(problem)
    prove_positive(problem, assumptions)
    ranges = root_ranges(problem)
    while not ranges.empty:
        smaller = without_closed_directions(problem, ranges.budgets == 0)
        if all(a.size == b.size for a, b in zip(problem.blocks, smaller.blocks, strict=True)):
            break
        problem = smaller
        ranges = root_ranges(smaller)
    if ranges.empty:
        return Structure(problem, ranges, [0] * len(problem.atoms), [False] * len(problem.atoms))
    checker = _Checker(problem, ranges.lower.tolist(), ranges.upper.tolist())
    structure = Structure(problem, ranges, *checker.run(objective, ranges.budgets))
    for slot in structure.levels:
        if not math.isfinite(ranges.upper[slot] - ranges.lower[slot]):
            raise ModelError(
                f"The interference '{problem.atoms[slot - problem.first_atom].name}' is unbounded "
                "(A1). Give each variable in it bounds that no optimum needs to exceed."
            )
    return structure


def _sign(values: Range) -> int:
    return 1 if values[0] >= 0 else -1 if values[1] <= 0 else 0


class _Checker:
    def __init__(self, problem: Problem, lower: list[float], upper: list[float]) -> None:
        self.problem = problem
        self.lower = lower
        self.upper = upper
        # For each entry of z: the component that pushes it UP or DOWN.
        self.pushed: list[dict[int, str]] = [{} for _ in range(problem.width)]

    def _span(self, linear: Linear) -> Range:
        return span(linear, self.lower, self.upper)

    def _push(self, linear: Linear, pushes: dict[int, str], direction: int) -> None:
        """Pass the sides on to an argument in which the function rises (1), falls (-1) or both."""
        for slot, coefficient in linear.items():
            for side, name in pushes.items() if slot != ONE else ():
                if direction * coefficient >= 0:
                    self.pushed[slot].setdefault(side, name)
                if direction * coefficient <= 0:
                    self.pushed[slot].setdefault(UP + DOWN - side, name)

    def _need_positive(self, linear: Linear, name: str) -> None:
        if self._span(linear)[0] <= 0:
            raise not_positive(name)

    def run(self, objective: str, budgets: np.ndarray) -> tuple[list[int], list[bool]]:
        """Return for each atom the sides that it is pushed to, and whether it needs branching."""
        problem = self.problem
        self._power_is_limited(budgets)
        self._push(problem.objective, {UP: objective}, 1)
        if problem.denominator:
            if self._span(problem.denominator)[0] <= 0:
                raise ModelError(
                    f"The denominator of '{objective}' can be zero or negative (A2). Check that "
                    "it has its positive constant, such as the circuit power or the noise."
                )
            self._push(problem.denominator, {DOWN: objective}, _sign(self._span(problem.objective)))
        limits = zip(problem.row_lower, problem.row_upper, problem.row_names, strict=True)
        for row, (low, high, name) in zip(problem.rows, limits, strict=True):
            pushes = {side: name for side, x in ((UP, low), (DOWN, high)) if math.isfinite(x)}
            self._push({int(s): row[s] for s in np.flatnonzero(row)}, pushes, 1)
        slots = range(problem.width - 1, problem.first_atom - 1, -1)
        nonconvex = [
            self._atom(problem.atoms[s - problem.first_atom], self.pushed[s]) for s in slots
        ]
        return [sum(pushes) for pushes in self.pushed[problem.first_atom :]], nonconvex[::-1]

    def _power_is_limited(self, budgets: np.ndarray) -> None:
        """Without interference terms, a price on all power may stand in for a limit."""
        problem = self.problem
        prices = -dense(problem.objective, problem.width)[: len(budgets)] * problem.definite
        arguments = (arg for atom in problem.atoms for arg in atom.args)
        priced = not problem.denominator and not any(map(problem.levels_under, arguments))
        for block in problem.blocks:
            if whiten(block, budget_weights(budgets)):
                continue
            costs = np.sign(np.maximum(prices, 0.0) + budget_weights(budgets))
            if not (priced and whiten(block, costs)):
                raise ModelError(
                    f"The power of '{block.name}' is unbounded (A1). If the model lacks its "
                    f"budget, state that, as in {block.name}.trace() <= P."
                )

    def _atom(self, atom: Atom, pushes: dict[int, str]) -> bool:
        """Check one atom and pass its sides on; whether it needs branching."""
        if not pushes:
            return False
        function = atom.function
        spans = [self._span(arg) for arg in atom.args]
        name = next(iter(pushes.values()))
        wrong = pushes.get({1: UP, -1: DOWN, 0: 0}[function.curvature])
        if isinstance(function, Univariate):
            direction = function.direction(spans[0])
            self._domain(atom, function, spans[0], name)
            if wrong and not atom.only_of_marks:
                raise self._curvature_error(atom, wrong)
            if wrong and not direction:
                raise self._monotonicity_error(wrong, f"a power {function.exponent:g} that turns")
            if wrong and function.domain[0] == 0 and function.exponent <= 0:
                self._need_positive(atom.args[0], wrong)
            self._push(atom.args[0], pushes, direction)
            return bool(wrong)
        if not self._has_only_marks(atom.args[1]):
            raise self._product_error(atom, name)
        if wrong:
            raise self._curvature_error(atom, wrong)
        if isinstance(function, OfRatio):
            self._need_positive(atom.args[1], name)
            if spans[0][0] < 0 or spans[0][1] == math.inf:
                raise self._monotonicity_error(name, "a signal that is negative or unbounded")
            self._push(atom.args[0], pushes, -function.curvature)
            self._push(atom.args[1], pushes, function.curvature)
        else:
            if not math.isfinite(spans[1][1] - spans[1][0]):
                raise ModelError(
                    f"In '{name}' a factor that depends on the interference is unbounded (A2). "
                    "Check that the noise power is there, and positive."
                )
            if not _sign(spans[0]):
                raise self._monotonicity_error(name, "a factor of unknown sign")
            self._push(atom.args[0], pushes, _sign(spans[1]))
            self._push(atom.args[1], pushes, _sign(spans[0]))
        return True

    def _has_only_marks(self, linear: Linear) -> bool:
        first = self.problem.first_atom
        return all(
            s == ONE or (s >= first and self.problem.atoms[s - first].only_of_marks) for s in linear
        )

    def _domain(self, atom: Atom, function: Univariate, values: Range, name: str) -> None:
        """log and roots bring their domain along; other powers need it proved."""
        if isinstance(function, Power) and function.curvature > 0 and not function.even:
            atoms = [
                self.problem.atoms[s - self.problem.first_atom]
                for s in atom.args[0]
                if s >= self.problem.first_atom
            ]
            affine = all(inner.kind == "level" for inner in atoms)
            if values[0] < 0 and (function.whole or not affine):
                raise ModelError(
                    f"'{name}' takes the power {function.exponent:g} of an expression that can "
                    "be negative, where it is not convex (A2). If it is never negative, say so by "
                    "bounds on its variables."
                )

    def _product_error(self, atom: Atom, name: str) -> ModelError:
        first = self.problem.first_atom
        factors = [self.problem.atoms[s - first] for s in atom.args[1] if s >= first]
        cause = "expressions that both hold variables, which is not convex for fixed interference"
        if not any(factor.function.exponent == -1 for factor in factors):
            return ModelError(f"'{name}' multiplies {cause} (A2).")
        return ModelError(
            f"'{name}' multiplies or divides {cause} (A2). {_MARK} A convex fraction is "
            "recognised as squares of linear terms over a linear term."
        )

    def _curvature_error(self, atom: Atom, name: str) -> ModelError:
        shape = "convex" if atom.function.curvature > 0 else "concave"
        wanted = "concave" if atom.function.curvature > 0 else "convex"
        term = f"power {atom.function.exponent:g}" if atom.kind == "power" else atom.kind
        if name in self.problem.row_names:
            broken = "The constraint is reverse-convex (A3)"
        else:
            broken = "The cost is not convex for fixed interference (A2)"
        # An unmarked rate is read as logarithms, and an unmarked MSE as a reciprocal.
        may_be_unmarked = atom.kind == "log" or atom.function.exponent == -1
        return ModelError(
            f"'{name}' has a {shape} term ({term}) where only a {wanted} one can stand. "
            f"{broken}.{f' {_MARK}' if may_be_unmarked else ''}"
        )

    def _monotonicity_error(self, name: str, cause: str) -> ModelError:
        return ModelError(
            f"'{name}' cannot be proved monotone in the interference (A2): it has {cause}. "
            "Split the variables' ranges so that the sign is fixed, and solve each case apart."
        )
