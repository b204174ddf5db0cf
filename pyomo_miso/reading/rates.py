"""Recognise a RateProblem in a Form, whether the rates stand inline or behind variables."""

import math
from dataclasses import dataclass

import numpy as np

from pyomo_miso.arrays import EPS, Array, outer, semidefinite
from pyomo_miso.problem.rates import RateProblem, ScaledRates, scale
from pyomo_miso.reading.algebra import Affine, factor_between, total
from pyomo_miso.reading.form import Form, Solution


class NotRates(Exception):
    """Why the model is not a RateProblem. It may still be a general one."""


@dataclass(frozen=True)
class RateModel:
    """A recognised problem, with the way between its beams and the model's variables."""

    form: Form
    problem: RateProblem
    scaled: ScaledRates
    terms: list[int]  # [stream] its rate's symbol
    matrix: list[int]  # [stream] its index in form.matrices
    definitions: dict[int, list[Affine]]  # each scalar is the least of these sums of rates

    def scalars(self, stream_rates: Array) -> dict[int, float]:
        rate = dict(zip(self.terms, stream_rates.tolist(), strict=True))
        return {
            symbol: min(a.constant + sum(c * rate[s] for s, c in a.terms.items()) for a in sums)
            for symbol, sums in self.definitions.items()
        }

    def solution(self, scaled_beams: Array) -> Solution:
        beams = self.scaled.restore(scaled_beams)
        matrices = [np.zeros((m.size, m.size), dtype=complex) for m in self.form.matrices]
        for beam, index, size in zip(beams, self.matrix, self.problem.size, strict=True):
            matrices[index] = outer(beam[:size])
        signal, interference = self.problem.powers(beams)
        values = self.scalars(np.log1p(signal / (1 + interference)))
        return Solution(
            matrices, {s: max(v, self.form.scalars[s].lower) for s, v in values.items()}
        )

    def beams(self, solution: Solution) -> Array:
        """Scaled, fitted beams that keep the signals of these covariances."""
        beams = np.zeros_like(self.problem.direct)
        for t, (index, size) in enumerate(zip(self.matrix, self.problem.size, strict=True)):
            own = self.problem.direct[t, :size]
            image = solution.matrices[index] @ own.conj()
            if (signal := (own @ image).real) > 0:
                beams[t, :size] = image / math.sqrt(signal)
        return self.scaled.fit(self.scaled.project(beams))


def recognise(form: Form) -> RateModel:
    """Raises NotRates."""
    return _Recogniser(form).model()


class _Recogniser:
    def __init__(self, form: Form) -> None:
        self.form, self.algebra = form, form.algebra
        self.limits: list[Affine] = []  # each of these lists holds expressions that are >= 0
        self.floors: list[Affine] = []
        self.ceilings: dict[int, list[Affine]] = {symbol: [] for symbol in form.scalars}
        self.users: list[dict[int, float]] = []
        self.weights: list[float] = []
        for row in form.rows:
            for sign, limit in ((1, row.lower), (-1, row.upper)):
                if math.isfinite(limit):
                    self._sort(total([row.body, Affine(-limit)]).times(sign), row.name)
        for symbol, scalar in form.scalars.items():
            if not self.ceilings[symbol] or scalar.variable is None:
                raise NotRates(f"'{self.algebra.symbols[symbol].name}' is not a rate variable")
            if math.isfinite(scalar.lower):
                self.floors.append(Affine(-scalar.lower, {symbol: 1.0}))

    def _sort(self, margin: Affine, name: str) -> None:
        if all(s < 0 or self.algebra.kind(s) == "level" for s in margin.terms):
            if margin.constant < 0:
                raise NotRates(f"'{name}' is a linear constraint but no power limit")
            self.limits.append(self.algebra.expanded(margin))
            return
        held = [s for s, c in margin.terms.items() if c < 0]
        if not held:
            self.floors.append(margin)
        elif len(held) == 1 and held[0] in self.ceilings:
            rest = Affine(margin.constant, {s: c for s, c in margin.terms.items() if c > 0})
            self.ceilings[held[0]].append(rest.times(-1 / margin.terms[held[0]]))
        else:
            raise NotRates(f"'{name}' is neither a power limit nor a rate floor")

    def _is_rate(self, symbol: int) -> bool:
        if self.algebra.kind(symbol) != "log":
            return self.algebra.kind(symbol) == "rate"
        arg = self.algebra.symbols[symbol].args[0]
        return arg.constant > 0 and max(arg.terms) < 0

    def _rates(self, a: Affine, depth: int = 0) -> Affine:
        """`a` as a positive sum of rates, with each rate variable at its ceiling."""
        parts = [Affine(a.constant)]
        for symbol, coefficient in a.terms.items():
            if coefficient > 0 and self._is_rate(symbol):
                parts.append(Affine(0.0, {symbol: coefficient}))
            elif coefficient > 0 and len(self.ceilings.get(symbol, ())) == 1 and depth < 8:
                parts.append(self._rates(self.ceilings[symbol][0], depth + 1).times(coefficient))
            else:
                raise NotRates("it has terms other than rates with positive weights")
        return total(parts)

    def _add_user(self, rate: Affine, weight: float) -> None:
        if rate.constant or not rate.terms or any(rate.terms.keys() & u.keys() for u in self.users):
            raise NotRates("its utility is not one of separate users' rates")
        self.users.append(rate.terms)
        self.weights.append(weight)

    def _utility(self) -> tuple[float, Affine]:
        """alpha, and the part of the objective that is linear in the rates."""
        objective = self.form.objective
        rest = Affine(objective.constant)
        if (term := objective.single()) and term[1] > 0 and len(self.ceilings.get(term[0], ())) > 1:
            for ceiling in self.ceilings[term[0]]:
                self._add_user(self._rates(ceiling).times(term[1]), 1.0)
            return math.inf, rest
        fair = [s for s in objective.terms if self.algebra.kind(s) in ("log", "power")]
        if all(map(self._is_rate, fair)):
            return 0.0, self._rates(objective)
        alphas = {1 - self.algebra.symbols[s].exponent for s in fair}
        if len(fair) < len(objective.terms) or len(alphas) > 1 or min(alphas) <= 0:
            raise NotRates("its objective is not one alpha-fair utility of rates")
        for s in fair:
            weight = objective.terms[s] * (self.algebra.symbols[s].exponent or 1)
            if weight < 0:
                raise NotRates("its objective falls with a rate")
            self._add_user(self._rates(self.algebra.symbols[s].args[0]), weight)
        return alphas.pop(), rest

    def _floors(self, alpha: float, linear: Affine) -> dict[int, float]:
        """The floor of each user that has one; a floor on other streams makes a new user."""
        floors: dict[int, float] = {}
        for margin in self.floors:
            term = margin.single()
            smallest = term and len(self.ceilings.get(term[0], ())) > 1
            for ceiling in self.ceilings[term[0]] if term and smallest else [None]:
                if term and ceiling:
                    rate = self._rates(total([ceiling.times(term[1]), Affine(margin.constant)]))
                else:
                    rate = self._rates(margin)
                if rate.constant >= 0:
                    continue
                for k, user in enumerate(self.users):  # noqa: B007
                    if len(user) == len(rate.terms) and (
                        factor := factor_between(user, rate.terms)
                    ):
                        break
                else:
                    weighed = rate.terms.keys() & linear.terms.keys()
                    weight = factor_between(rate.terms, linear.terms) if weighed else 0.0
                    if weight is None or alpha == math.inf:
                        raise NotRates("a floor does not match a user of the objective")
                    k, factor = len(self.users), 1.0
                    self._add_user(Affine(0.0, rate.terms), weight)
                floors[k] = max(floors.get(k, 0.0), -rate.constant / factor)
        return floors

    def model(self) -> RateModel:
        alpha, linear = self._utility()
        floors = self._floors(alpha, linear)
        taken = {symbol for user in self.users for symbol in user}
        definitions = {s: [self._rates(c) for c in sums] for s, sums in self.ceilings.items()}
        idle = {s: 0.0 for sums in definitions.values() for a in sums for s in a.terms}
        for symbol, weight in (idle | linear.terms).items():
            if symbol not in taken and alpha == math.inf:
                raise NotRates("it has rates that the smallest rate does not cover")
            if symbol not in taken:
                self._add_user(Affine(0.0, {symbol: 1.0}), weight)
        streams = [(s, k, share) for k, user in enumerate(self.users) for s, share in user.items()]
        if not streams:
            raise NotRates("it has no rate")
        terms, user, share = zip(*streams, strict=True)
        matrix, channel, limits, budgets = self._network(terms)
        problem = RateProblem(
            channel,
            np.array([self.form.matrices[m].size for m in matrix]),
            limits,
            budgets,
            np.array(user),
            np.array(share),
            np.array(self.weights),
            np.array([floors.get(k, 0.0) for k in range(len(self.users))]),
            alpha,
            linear.constant,
        )
        if (scaled := scale(problem)) is None:
            raise NotRates("its power limits leave a covariance unbounded")
        model = RateModel(self.form, problem, scaled, list(terms), matrix, definitions)
        for symbol, largest in model.scalars(np.log1p(scaled.caps)).items():
            if largest > self.form.scalars[symbol].upper:
                raise NotRates(f"the upper bound of '{self.algebra.symbols[symbol].name}' may bind")
        return model

    def _network(self, terms: tuple[int, ...]) -> tuple[list[int], Array, Array, Array]:
        """Each stream's covariance, the channels, the limits and their budgets."""
        signals, levels, count = [], [], len(terms)
        for symbol in terms:
            signal, *rest = self.algebra.symbols[symbol].args
            base = rest[0] if rest else Affine(signal.constant)
            if base.constant <= 0 or (rest and signal.constant):
                raise NotRates("a rate has no noise or a constant signal")
            signals.append(signal.times(1 / base.constant))
            levels.append(self.algebra.expanded(base).times(1 / base.constant))
        proved = {frozenset(self.algebra.symbols[s].args[-1].terms) for s in terms}
        assumed = [a for a, _ in self.algebra.positive]
        if any(a.constant <= 0 or min(a.terms.values()) < 0 for a in assumed):
            raise NotRates("a denominator may not be positive")
        extra = [a for a in assumed if len(a.terms) > 1 or frozenset(a.terms) not in proved]
        limits = [a.times(-1) for a in self.limits if a.terms]
        affines = [*signals, *levels, *limits, *map(self.algebra.expanded, extra)]
        if any(max(a.terms, default=-1) >= 0 for a in affines):
            raise NotRates("a signal, an interference or a limit is not linear in the covariances")
        antennas = max(m.size for m in self.form.matrices)
        channel = np.zeros((count, count, antennas), dtype=complex)
        table = np.zeros((len(limits), count, antennas, antennas), dtype=complex)
        matrix = [-1] * count
        for index, (holders, matrices) in enumerate(self.form.coefficients(affines)):
            rank_one, size = holders < 2 * count, matrices.shape[-1]
            rows = _channel_rows(matrices[rank_one])
            if not semidefinite(matrices[~rank_one]).all():
                raise NotRates("a linear constraint is no power limit")
            own = holders[holders < count]
            if not len(own):
                continue  # a covariance that carries no rate only does harm: it stays zero
            t = int(own[0])
            if len(own) > 1 or matrix[t] >= 0 or count + t in holders:
                raise NotRates("rates and covariances do not match one to one")
            matrix[t] = index
            channel[t, holders[rank_one] % count, :size] = rows
            limited = ~rank_one & (holders < 2 * count + len(limits))
            table[holders[limited] - 2 * count, t, :size, :size] = matrices[limited]
        return matrix, channel, table, np.array([-a.constant + 0.0 for a in limits])


def _channel_rows(matrices: Array) -> Array:
    """The rows h with h^H h equal to each matrix, up to rounding."""
    diagonal = np.einsum("fnn->fn", matrices).real
    if (diagonal < 0).any() or not diagonal.any(1).all():
        raise NotRates("a signal or an interference can be negative")
    rows = (
        matrices[np.arange(len(matrices)), diagonal.argmax(1)] / np.sqrt(diagonal.max(1))[:, None]
    )
    if (abs(outer(rows.conj()) - matrices) > 16 * EPS * outer(np.sqrt(diagonal))).any():
        raise NotRates("a signal or an interference is not the gain of one channel")
    return rows
