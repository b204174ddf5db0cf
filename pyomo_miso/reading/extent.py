"""Ranges that an expression stays in at every feasible point of a program.

They are rough but true, up to rounding. Rewritings use them to prove signs, and to size tables and
big M's.
"""

import math
from collections import defaultdict
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from pyomo_miso.base.arrays import EPS, Array, adjoint
from pyomo_miso.reading.affine import Affine, multiple_of
from pyomo_miso.reading.factoring import TermList, factored_terms
from pyomo_miso.reading.linear import at_least
from pyomo_miso.reading.program import Bounds, Program
from pyomo_miso.reading.sinr import Receiver, single_link
from pyomo_miso.reading.symbols import Scalar, Symbol, expanded, is_linear

_POWER_ROUNDS = 3
"""One covariance's limit may give that of another, as for a slack matrix."""
_EXTENTS: "WeakKeyDictionary[Program, Extent]" = WeakKeyDictionary()


def extent_of(program: Program) -> "Extent":
    """Return a program's extent, which remembers what it has worked out."""
    if program not in _EXTENTS:
        _EXTENTS[program] = Extent(program)
    return _EXTENTS[program]


class Extent:
    """The ranges in one program."""

    def __init__(self, program: Program) -> None:
        self._matrices = program.matrices
        self._bounds = program.bounds
        self._rows = program.rows
        self._arguments = [arg for arg in program.arguments if arg.linear]
        self._known: dict[Symbol, Bounds] = {}
        self._known_linear: dict[object, Bounds] = {}

    def of(self, affine: Affine) -> Bounds:
        """Return the range of an expression."""
        affine = expanded(affine)
        lower, upper = self._of_linear_part(affine)
        for symbol, coefficient in affine.terms.items():
            ends = [coefficient * end for end in self._of_symbol(symbol)]
            lower += min(ends)
            upper += max(ends)
        found = Bounds(
            -math.inf if math.isnan(lower) else lower, math.inf if math.isnan(upper) else upper
        )
        lower, upper = self._as_stated(affine, found)
        return Bounds(affine.constant + lower, affine.constant + upper)

    def floor(self, receiver: Receiver) -> float:
        """Return the highest floor that rows of one link put on a receiver's SINR, or zero."""
        return self._floors.get(receiver, 0.0)

    @cached_property
    def _nonnegative(self) -> list[Affine]:
        """The expressions that the rows say are at least zero."""
        found = []
        for row in self._rows:
            if row.lower > -math.inf:
                found.append(row.body - row.lower)
            if row.upper < math.inf:
                found.append(row.upper - row.body)
        return found

    @cached_property
    def _by_key(self) -> dict[object, list[Affine]]:
        found: dict[object, list[Affine]] = defaultdict(list)
        for body in map(expanded, self._nonnegative):
            found[body.key()].append(body)
        return found

    @cached_property
    def _floors(self) -> dict[Receiver, float]:
        found: dict[Receiver, float] = {}
        for body in self._nonnegative:
            term = single_link(body)
            if term and term[1] > 0:
                link, coefficient = term
                floor = link.least_sinr(-body.constant / coefficient)
                if floor < math.inf:
                    found[link.receiver] = max(found.get(link.receiver, 0.0), floor)
        return found

    def _as_stated(self, affine: Affine, known: Bounds) -> Bounds:
        """Narrow the known range of an expression's terms by the rows on just those terms."""
        lower, upper = known
        for body in self._by_key.get(affine.key(), ()):
            multiple = multiple_of(affine, body)
            if multiple and multiple > 0:
                lower = max(lower, -body.constant / multiple)
            elif multiple:
                upper = min(upper, -body.constant / multiple)
        return Bounds(lower, upper)

    def _of_symbol(self, symbol: Symbol) -> Bounds:
        if symbol not in self._known:
            if isinstance(symbol, Scalar):
                self._known[symbol] = self._bounds[symbol]  # all that its own rows may use
                found = self._of_scalar(symbol)
            else:
                found = Bounds(*symbol.range(*map(self.of, symbol.args)))
            if isinstance(symbol, Receiver) and found.lower >= 0:
                found = found._replace(lower=max(found.lower, self.floor(symbol)))
            self._known[symbol] = self._as_stated(Affine.of(symbol), found)
        return self._known[symbol]

    def _of_scalar(self, scalar: Scalar) -> Bounds:
        """Where a bound is missing, a row c x + rest >= 0 may give one."""
        declared = self._bounds[scalar]
        lower, upper = declared
        for body in self._nonnegative:
            coefficient = body.terms.get(scalar, 0.0)
            if coefficient > 0 and declared.lower == -math.inf:
                lower = max(lower, -self.of(body.without({scalar})).upper / coefficient)
            elif coefficient < 0 and declared.upper == math.inf:
                upper = min(upper, -self.of(body.without({scalar})).upper / coefficient)
        return Bounds(lower, upper)

    def _of_linear_part(self, affine: Affine) -> Bounds:
        if not affine.linear:
            return Bounds(0.0, 0.0)
        key = tuple(affine.linear.items())
        if key not in self._known_linear:
            # The functions' arguments are likely to be asked for too, and are quicker all at once.
            self._add_linear_parts([affine] if self._known_linear else [affine, *self._arguments])
        return self._known_linear[key]

    def _add_linear_parts(self, affines: list[Affine]) -> None:
        terms = factored_terms(affines, self._matrices)
        reach = np.where(terms.norm == 0, 0.0, self._power[terms.matrix]) * terms.norm
        lower = np.bincount(terms.affine, np.minimum(reach, 0.0), len(affines)).tolist()
        upper = np.bincount(terms.affine, np.maximum(reach, 0.0), len(affines)).tolist()
        for affine, *ends in zip(affines, lower, upper, strict=True):
            self._known_linear[tuple(affine.linear.items())] = Bounds(*ends)

    @cached_property
    def _power(self) -> Array:
        """[matrix] Its largest trace, from the linear rows in which it only costs."""
        bodies = [-at_least(-expanded(body)) for body in self._nonnegative if is_linear(body)]
        terms = factored_terms(bodies, self._matrices)
        constants = np.array([self._most_without_covariances(body) for body in bodies])
        power = np.full(len(self._matrices), np.inf)
        gains = terms.where(terms.weight > 0)
        for _ in range(_POWER_ROUNDS):
            budgets = constants + np.bincount(
                gains.affine, gains.norm * power[gains.matrix], len(bodies)
            )
            for j in np.flatnonzero(power == np.inf):
                own = terms.where(terms.matrix == j)
                helped = own.affine[own.weight > 0]
                limiting = (budgets[own.affine] < np.inf) & ~np.isin(own.affine, helped)
                power[j] = _largest_trace(own.where(limiting), budgets, self._matrices[j].size)
        return power

    def _most_without_covariances(self, body: Affine) -> float:
        most = body.constant
        for scalar, coefficient in body.terms.items():
            assert isinstance(scalar, Scalar)
            most += max(coefficient * end for end in self._bounds[scalar])
        return most


def _largest_trace(costs: TermList, budgets: Array, size: int) -> float:
    """Return a bound on one matrix's trace, from its terms in rows that have these budgets."""
    budget = np.maximum(budgets[costs.affine], 0.0)
    if costs.is_trace.any():
        return float((budget / -costs.weight)[costs.is_trace].min())
    costs = costs.where(budget > 0)
    if len(costs.weight) < size:
        return math.inf
    vectors = costs.vectors[:, :size]
    spectrum = np.linalg.eigvalsh((adjoint(vectors) * -costs.weight / budget[budget > 0]) @ vectors)
    least = spectrum[0] - 16 * (size + len(vectors)) * EPS * spectrum[-1]
    return len(np.unique(costs.affine)) / least if least > 0 else math.inf
