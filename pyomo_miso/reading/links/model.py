"""A recognised link problem, with the way between its points and the model's variables."""

from dataclasses import dataclass

import numpy as np

from pyomo_miso.arrays import Array, extended_dot
from pyomo_miso.links.functions import ShortPacket
from pyomo_miso.links.prepared import Prepared, Unbounded, prepare
from pyomo_miso.links.problem import OBJECTIVE, Point
from pyomo_miso.links.scalars import settled
from pyomo_miso.reading.form import Form, Solution
from pyomo_miso.reading.judge import Values
from pyomo_miso.reading.lifting import lifted
from pyomo_miso.reading.links.layout import lay_out
from pyomo_miso.reading.links.margins import Margins, NotLinks
from pyomo_miso.reading.links.short_packets import true_rate
from pyomo_miso.reading.links.translation import Translation
from pyomo_miso.reading.refusal import ModelError


@dataclass(frozen=True)
class LinkModel:
    form: Form
    prepared: Prepared
    translation: Translation
    scalars: list[int]  # the symbols of the problem's first scalars

    @property
    def margins(self) -> Margins:
        return self.translation.margins

    @property
    def relaxed_nulls(self) -> list[str]:
        """The covariances that may use directions which their nulls receive faintly."""
        return [self.prepared.names.covariances[j] for j in self.prepared.reduced.relaxed_nulls]

    def negative_short_packets(self, solution: Solution) -> list[str]:
        """Return the components whose short-packet rates are negative at this point."""
        translation = self.translation
        links = [link for link in translation.links if link.function is ShortPacket]
        if not links:
            return []
        receivers = [translation.receivers[link.receiver] for link in links]
        signals = [receiver.signal for receiver in receivers]
        levels = [translation.interference(receiver) for receiver in receivers]
        values = Values(self.form, solution, [*signals, *levels])
        found = []
        for link, receiver, level in zip(links, receivers, levels, strict=True):
            sinr = max(values.of(receiver.signal)[0], 0.0) / (1 + values.of(level)[0])
            if true_rate(link.gain * sinr, link.parameter) < 0:
                found.append(receiver.name)
        return found

    def solution(self, point: Point) -> Solution:
        return self.stated_solution(self.prepared.reduced.restore(point.factors), point.scalars)

    def stated_solution(self, factors: Array, values: Array) -> Solution:
        """From factors in the model's own antennas, and the values of the problem's scalars."""
        own = [
            v[: m.size, v.any(0)] for m, v in zip(self.margins.form.matrices, factors, strict=False)
        ]
        powers = (abs(factors[len(own) :]) ** 2).sum((1, 2))
        scalars = dict(zip(self.margins.powers, powers.tolist(), strict=False))
        scalars |= zip(self.scalars, values.tolist(), strict=False)
        whole = self.with_definitions(
            Solution(own, {s: self._within(s, x) for s, x in scalars.items()})
        )
        return self.form.own_part(whole)

    def _within(self, symbol: int, number: float) -> float:
        lower, upper = self.margins.bounds[symbol]
        return min(max(number, lower), upper)

    def with_definitions(self, solution: Solution) -> Solution:
        """With each scalar that stands for an expression at the value of that."""
        waiting = [s for s, value in self.translation.defined.items() if value is not None]
        written = {s: self.margins.definitions[s].value for s in waiting}
        scalars = dict(solution.scalars)
        while waiting:
            values = Values(
                self.margins.form, Solution(solution.factors, scalars), list(written.values())
            )
            ready = [
                s for s in waiting if self.form.algebra.under([written[s]]).isdisjoint(waiting)
            ]
            scalars |= {s: self._within(s, values.of(written[s])[0]) for s in ready}
            waiting = [s for s in waiting if s not in ready]
        return Solution(solution.factors, scalars)

    def with_scalars(self, solution: Solution, given: list[int]) -> Solution | None:
        """With the other scalars at their best; None unless each has only ceilings, or floors."""
        problem, original = self.prepared.reduced, self.prepared.problem
        arguments = problem.arguments[problem.enforced, problem.links :]
        shared = (np.count_nonzero(arguments, axis=1) > 1).any() or arguments[
            problem.equal[problem.enforced]
        ].any()
        if (
            shared
            or self.margins.form is not self.form
            or problem.binary.any()
            or problem.auxiliary.size
            or set(given) != set(self.margins.powers)
        ):
            return None
        scalars = dict(solution.scalars)
        if self.scalars:
            with np.errstate(all="ignore"):
                point = settled(
                    original, Point(self._factors(solution), original.floor[original.links :])
                )
            scalars |= zip(self.scalars, point.scalars.tolist(), strict=False)
        return self.with_definitions(Solution(solution.factors, scalars))

    def _factors(self, solution: Solution) -> Array:
        powers = [np.sqrt([[max(solution.scalars[s], 0.0)]]) for s in self.margins.powers]
        given = [
            *solution.factors,
            *powers,
            *[np.zeros((1, 1))] * len(self.prepared.problem.auxiliary),
        ]
        width = max(self.prepared.reduced.rank, *(v.shape[1] for v in given))
        factors = np.zeros(
            (len(given), self.prepared.problem.vectors.shape[2], width), dtype=complex
        )
        for whole, v in zip(factors, given, strict=True):
            whole[: len(v), : v.shape[1]] = v
        return factors

    def point(self, solution: Solution) -> Point:
        """A beam keeps its signal, and takes no more of any row than its covariance did."""
        problem = self.prepared.reduced
        solution = self.margins.form.padded(solution)
        factors = problem.project(self._factors(solution))
        width = factors.shape[2]
        for j in problem.beams:
            amplitudes = problem.direct[j] @ factors[j]
            beam = factors[j] @ amplitudes.conj() / (np.linalg.norm(amplitudes) or 1.0)
            factors[j] = beam[:, None] * np.eye(1, width)
        if width > problem.rank:
            left, values, _ = np.linalg.svd(factors, full_matrices=False)
            factors = (left * values[:, None])[..., : problem.rank]
        scalars = problem.floor[problem.links :].copy()
        scalars[: len(self.scalars)] = [solution.scalars[s] for s in self.scalars]
        with np.errstate(all="ignore"):
            return settled(problem, Point(factors * ~problem.idle[:, None, None], scalars))


def recognise(form: Form) -> LinkModel:
    """Raises NotLinks, VagueNulls, or ModelError for an objective that is infinite everywhere."""
    with np.errstate(all="ignore"):
        margins = Margins(lifted(form))
        if not (form.matrices or margins.powers):
            raise NotLinks("it has no covariance and no power")
        found = Translation(margins)
        try:
            layout = lay_out(found)
        except NotLinks:
            if not found.used_sinr_rows:
                raise
            layout = lay_out(found := Translation(margins, sinr_rows=False))
        try:
            prepared = prepare(layout.problem, layout.names)
        except Unbounded as reason:
            raise NotLinks(str(reason)) from None
        problem, ranges = prepared.reduced, prepared.ranges
        for t in np.flatnonzero(problem.nonconcave):
            if t not in problem.beam_link and ranges.cap[t] > 0:
                raise NotLinks(
                    f"'{layout.names.variables[t]}' has a short-packet rate whose signal is "
                    "not one beam",
                    "Such a rate is negative at a low SINR. It is taken only where the beam could "
                    "be switched off instead, so the beam must help no other term of the model.",
                )
        if (
            extended_dot(
                problem.function_values(np.maximum(ranges.highest, problem.floor)),
                problem.values[OBJECTIVE],
            )
            == -np.inf
        ):
            raise ModelError(
                f"'{form.objective_name}' is infinite everywhere: a user with zero power has no "
                "rate, and the utility of that is -inf. Check that user's budget and channel."
            )
    return LinkModel(form, prepared, found, layout.scalars)
