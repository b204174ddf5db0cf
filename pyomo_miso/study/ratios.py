"""Find the SINRs that a model writes out. docs/scoring.md states the rule.

The solver's reading multiplies limits out and moves factors about, which changes no optimum but
hides whose ratio is whose. So the model is read once more here, with each ratio left as it is.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from pyomo.core.base.block import BlockData

from pyomo_miso.reading.affine import Affine, multiple_of, total
from pyomo_miso.reading.algebra import Algebra
from pyomo_miso.reading.factoring import factored_terms
from pyomo_miso.reading.judge import Values
from pyomo_miso.reading.linear import matrices_in, traces
from pyomo_miso.reading.program import Program
from pyomo_miso.reading.pushes import DOWN, UP, push_of, pushes_of
from pyomo_miso.reading.rewriting import Rewritten
from pyomo_miso.reading.rewritings.roots import SquaredRows
from pyomo_miso.reading.symbols import Log, Power, Quotient, Scalar, Symbol, symbols_under
from pyomo_miso.reading.walker import walk
from pyomo_miso.study.precoders import Target

Beam = int
"""The id of a covariance or of a scalar power, since Pyomo's components cannot be keys."""


@dataclass
class Ratios:
    """The present values of one beam's SINRs, by the way in which the model pushes them."""

    wanted: list[float] = field(default_factory=list)
    unwanted: list[float] = field(default_factory=list)  # as at an eavesdropper
    two_sided: list[float] = field(default_factory=list)  # as in a distance from a demand
    doubtful: bool = False  # whether the beam has a receiver whose SINR cannot be told

    def least(self) -> float:
        """Return the SINR of the beam's weakest user, or NaN unless that is sure."""
        found = self.wanted + self.two_sided
        if self.doubtful or (self.two_sided and len(found) > 1):
            return math.nan
        return min(found, default=math.nan)


def written_ratios(model: BlockData, targets: list[Target]) -> list[Ratios]:
    """Return the ratios [target] in a model's active objective and constraints."""
    algebra = _AsWritten(set(map(id, targets)))
    program = _one_sided(Rewritten(walk(model, algebra)).through([SquaredRows()]).program)
    receptions = list(_receptions(program, algebra))
    parts = [part for own in receptions for part in (own.signal, own.base)]
    values = Values(program, program.present(), parts)
    found: dict[Beam, Ratios] = defaultdict(Ratios)
    signals: dict[Beam, list[Affine]] = defaultdict(list)
    disturbed: set[Beam] = set()
    snrs: list[tuple[Beam, float]] = []
    for beam, signal, base, pushes, is_plain in receptions:
        own = found[beam]
        sinr = values.of(signal)[0] / (values.of(base)[0] or math.nan)
        if pushes == {DOWN}:
            own.unwanted.append(sinr)
        elif is_plain:
            (own.wanted if pushes == {UP} else own.two_sided).append(sinr)
            signals[beam].append(signal)
            if base.count:
                disturbed.add(beam)
            else:
                snrs.append((beam, sinr))
        else:
            own.doubtful = True
    for beam, snr in snrs:  # among users with interference, that may be a harvester or a radar
        found[beam].doubtful |= beam in disturbed and snr <= found[beam].least()
    for beam, signal in _multiplied_out_signals(program, algebra):
        if signals[beam] and not any(multiple_of(known, signal) for known in signals[beam]):
            found[beam].doubtful = True
    return [found[id(target)] for target in targets]


class _AsWritten(Algebra):
    """Has no marks, multiplies nothing out, and spells each rate as log(1 + signal / base)."""

    def __init__(self, beams: set[Beam]) -> None:
        super().__init__()
        self._beams = beams
        self.factors: dict[Beam, set[float]] = defaultdict(set)
        """The numbers by which the model multiplies each beam's gains."""
        self.scaled: set[Affine] = set()
        """The results of those multiplications."""

    def heard(self, affine: Affine) -> dict[Beam, float]:
        """Return how strongly each beam counts in the linear part of an expression."""
        found = {id(matrix.block): trace for matrix, trace in traces(affine).items()}
        found |= {id(s.variable): c for s, c in affine.terms.items() if isinstance(s, Scalar)}
        return {beam: strength for beam, strength in found.items() if beam in self._beams}

    def beams_under(self, affine: Affine) -> set[Beam]:
        """Return the beams in an expression at any depth."""
        arguments = [arg for symbol in symbols_under([affine]) for arg in symbol.args]
        return {beam for part in (affine, *arguments) for beam in self.heard(part)}

    def mark(self, body: Affine, name: str) -> Affine:
        return body

    def fraction(self, a: Affine, in_log: bool = False) -> None:
        return None

    def multiply(self, a: Affine, b: Affine) -> Affine:
        product = super().multiply(a, b)
        for scaled, number in ((a, b), (b, a)):
            if not number.count:
                self._note_factor(product, scaled, number.constant)
        return product

    def divide(self, above: Affine, below: Affine) -> Affine:
        if not below.count:
            quotient = super().divide(above, below)
            self._note_factor(quotient, above, 1 / below.constant)
            return quotient
        if not above.count:
            return self.atom(Power, (below,), -1.0) * above.constant
        if max(self.heard(above).values(), default=0.0) < 0:
            return -self.divide(-above, below)
        if above.constant > 0 and below.constant > 0:
            factor = above.constant / below.constant
            if sinr := self._sinr_between(above / factor, below):
                return (1 + sinr) * factor
            if sinr := self._sinr_between(below * factor, above):  # an MSE
                return self.power(1 + sinr, -1) * factor
        if above.constant > 0 and _is_received_power(below, self):
            return self.power(self.divide(below, above), -1)
        return self.atom(Quotient, (above, below))

    def log(self, a: Affine) -> Affine:
        term = None if a.constant else a.single()
        if term and isinstance(term[0], Quotient) and term[0].args[0].constant > 0:
            above, below = term[0].args
            return self.with_rates(self.log(above * term[1]) - self.log(below))
        return super().log(a)

    def with_rates(self, a: Affine) -> Affine:
        """Return it with each c log(d + s) that has a log(d) of the other sign as a rate."""
        logs = [s for s in a.terms if isinstance(s, Log) and self.heard(s.args[0])]
        logs.sort(key=lambda log: -log.args[0].count)
        for k, received in enumerate(logs):
            weight = a.terms.get(received, 0.0)
            for base in (other for other in logs[k + 1 :] if weight * a.terms.get(other, 0.0) < 0):
                if sinr := self._sinr_between(received.args[0], base.args[0]):
                    gone = Affine(0.0, {received: -weight, base: weight})
                    a = total([a, gone, self.log(1 + sinr) * weight])
                    break
        return a

    def _note_factor(self, result: Affine, scaled: Affine, number: float) -> None:
        """With one antenna a gain is itself only a number times a power, so nothing is noted."""
        if number > 0 and number != 1 and any(m.size > 1 for m in matrices_in([scaled])):
            self.scaled.add(result)
            for beam in self.heard(scaled):
                self.factors[beam].add(number)

    def _sinr_between(self, received: Affine, base: Affine) -> Affine | None:
        """Return s / base, if `received` is the base plus a signal s of other beams than its."""
        if not base.key() <= received.key():
            return None
        signal = received - base
        senders = self.heard(signal)
        is_signal = not signal.constant and min(senders.values(), default=0.0) > 0
        if is_signal and self.heard(base).keys() - senders.keys():
            return self.atom(Quotient, (signal, base))
        return None


def _one_sided(program: Program) -> Program:
    """Drop the sides of rows that want nothing of an SINR.

    Those are 0 <= f in 0 <= f <= c, and in x == f the side that the variable x does not press on.
    """
    if all(map(push_of, program.rows)):
        return program
    pushes = pushes_of(replace(program, rows=tuple(filter(push_of, program.rows))))
    rows = list(program.rows)
    for r, row in enumerate(rows):
        scalars = {s: c for s, c in row.body.terms.items() if isinstance(s, Scalar) and row.equal}
        ways = {push if c > 0 else -push for s, c in scalars.items() for push in pushes.on(s)}
        is_ceiling = row.lower == 0 < row.upper < math.inf and row.body.count == 1
        if ways == {UP} or is_ceiling:
            rows[r] = row._replace(lower=-math.inf)
        elif ways == {DOWN}:
            rows[r] = row._replace(upper=math.inf)
    return replace(program, rows=tuple(rows))


class _Reception(NamedTuple):
    """One beam's signal over a base, at one receiver."""

    beam: Beam
    signal: Affine
    base: Affine
    pushes: set[int]
    is_plain: bool  # whether that ratio is sure to be the receiver's SINR


def _receptions(program: Program, algebra: _AsWritten) -> Iterator[_Reception]:
    """Yield the ratios whose numerator is one beam's, and the SNRs s / n in each log(n + s)."""
    pushes = pushes_of(program)
    rates: dict[Symbol, Log] = {}
    with_gap: set[Symbol] = set()
    for log in (log for log in program.all_of(Log) if log.args[0].constant > 0):
        inside = log.args[0].without_constant()
        if _is_received_power(inside, algebra):
            (beam,) = algebra.heard(inside)
            yield _Reception(beam, inside, Affine(1.0), pushes.on(log), True)
        for symbol, coefficient in inside.terms.items():
            if inside.count > 1 or not math.isclose(abs(coefficient), 1):
                with_gap.add(symbol)
            elif coefficient > 0:
                rates[symbol] = log
    for ratio in program.all_of(Quotient):
        # A short packet's penalty pushes an SINR down, so its rate tells what is wanted of it.
        is_clear = len(pushes.on(ratio)) == 1
        push = pushes.on(ratio if is_clear else rates.get(ratio, ratio))
        if found := _reception(ratio, push, ratio in rates, program, algebra):
            yield found._replace(is_plain=False) if ratio in with_gap else found


def _reception(
    ratio: Quotient, pushes: set[int], in_rate: bool, program: Program, algebra: _AsWritten
) -> _Reception | None:
    """Return what a ratio says of a beam's SINR, or None if it is about something else."""
    signal, base = ratio.args
    senders = algebra.beams_under(signal)
    if len(senders) != 1 or any(isinstance(s, Log) for s in symbols_under([signal])):
        return None
    (beam,) = senders
    if algebra.beams_under(base) == senders:
        if not (in_rate and _is_distortion(base, signal, program)):
            return None  # a leakage ratio, a gain per watt, or a harvester's curve
    if not (_is_received_power(signal, algebra) and base.constant > 0):
        return _Reception(beam, signal, base, pushes, is_plain=False)
    heard, strength = algebra.heard(base), algebra.heard(signal)[beam]
    own = heard.get(beam, 0.0)
    if own and not in_rate:
        for factor in (1.0, *algebra.factors[beam]):  # w s / (d + s) is w times one less the MSE
            if math.isclose(strength, factor * own):
                if beam not in algebra.heard(rest := base - signal / factor):
                    return _Reception(beam, signal / factor, rest, pushes, is_plain=True)
        if all(math.isclose(other, own) for other in heard.values()):
            return None  # no receiver singles the beam out: this is clutter, or consumed power
    # A number may be a gap or a weight if it scales the whole base, or the signal and not the
    # interference on the same channel. What it takes from the signal may return as distortion.
    unscaled = [strength / factor for factor in algebra.factors[beam]]
    has_gap = base in algebra.scaled or any(
        math.isclose(whole, other) and not math.isclose(whole, strength + own)
        for whole in unscaled
        for other in heard.values()
    )
    return _Reception(beam, signal, base, pushes, not has_gap and (in_rate or own < abs(strength)))


def _is_received_power(affine: Affine, algebra: _AsWritten) -> bool:
    """Return whether an expression is linear in one beam, and holds nothing else."""
    parts = len(matrices_in([affine])) + len(affine.terms)
    strengths = list(algebra.heard(affine).values())
    is_own = parts == len(strengths) == 1 and not affine.constant
    return is_own and (strengths[0] > 0 or len(affine.linear) > 1)


def _is_distortion(base: Affine, signal: Affine, program: Program) -> bool:
    """Return whether a base follows only the signal, or only the beam's transmit power."""
    return bool(
        multiple_of(signal, base) or factored_terms([base], program.matrices).is_trace.all()
    )


def _multiplied_out_signals(program: Program, algebra: _AsWritten) -> Iterator[tuple[Beam, Affine]]:
    """Yield each beam's power that a constraint wants to exceed a noise and that of other beams."""
    for row in program.rows:
        body = row.body * push_of(row)
        limit = row.lower if push_of(row) == UP else -row.upper
        gaining = [beam for beam, strength in algebra.heard(body).items() if strength > 0]
        if len(gaining) == 1 and algebra.beams_under(body) != set(gaining):
            if body.constant < limit or any(c < 0 for c in body.terms.values()):
                linear = {s: c for s, c in body.linear.items() if id(s.matrix.block) == gaining[0]}
                if linear:
                    yield gaining[0], Affine(linear=linear)
