"""Find the SINRs that a model writes out. docs/scoring.md states the rule."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import starmap
from typing import NamedTuple

from pyomo.core.base.block import BlockData

from pyomo_miso.analysis.as_written import AsWritten, Beam
from pyomo_miso.analysis.precoders import Target
from pyomo_miso.reading.affine import Affine, multiple_of
from pyomo_miso.reading.factoring import factored_terms
from pyomo_miso.reading.judge import Values, evaluate
from pyomo_miso.reading.program import Program, Row
from pyomo_miso.reading.pushes import DOWN, UP, push_of, pushes_of
from pyomo_miso.reading.rewriting import Rewritten
from pyomo_miso.reading.rewritings.roots import SquaredRows
from pyomo_miso.reading.symbols import Log, MmseOf, Quotient, Scalar, Symbol, symbols_under
from pyomo_miso.reading.walker import walk

_OBJECTIVE = 0
"""The place of the objective among a program's expressions."""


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


class _Reception(NamedTuple):
    """One beam's signal over a base, at one receiver."""

    beam: Beam
    signal: Affine
    base: Affine
    symbol: Symbol  # the ratio or the logarithm in which the model has them
    pushes: set[int]
    is_sure: bool  # whether that ratio is sure to be the receiver's SINR

    def sinr(self, values: Values) -> float:
        return values.of(self.signal)[0] / (values.of(self.base)[0] or math.nan)

    def is_same(self, other: "_Reception", values: Values) -> bool:
        """Return whether both have one channel and one value."""
        is_parallel = bool(multiple_of(self.signal, other.signal))
        return is_parallel and math.isclose(self.sinr(values), other.sinr(values))


def written_ratios(model: BlockData, targets: list[Target]) -> list[Ratios]:
    """Return the ratios [target] in a model's active objective and constraints."""
    algebra = AsWritten(set(map(id, targets)))
    stated = Rewritten(walk(model, algebra)).through([SquaredRows()]).program
    if stated.all_of(MmseOf):
        return _of_uplinks(stated, algebra, targets)
    rows = tuple(row for row in stated.rows if not _orders_two_receivers(row, algebra))
    program = _one_sided(replace(stated, rows=rows))
    receptions = list(_receptions(program, algebra))
    parts = [part for own in receptions for part in (own.signal, own.base)]
    values = Values(program, program.present(), parts)
    slacks = _slacks(stated, algebra)
    found: dict[Beam, Ratios] = defaultdict(Ratios)
    served: dict[Beam, list[_Reception]] = defaultdict(list)
    for reception in receptions:
        own = found[reception.beam]
        sinr = reception.sinr(values)
        if reception.pushes == {DOWN}:
            own.unwanted.append(sinr)
        elif reception.is_sure and slacks.isdisjoint(symbols_under([reception.base])):
            (own.wanted if reception.pushes == {UP} else own.two_sided).append(sinr)
            served[reception.beam].append(reception)
        else:
            own.doubtful = True
    roles = _Roles(program, algebra)
    for beam, receivers in served.items():
        found[beam].doubtful |= not roles.are_alike(receivers, values)
    for beam, signal, has_interference in _floors_without_ratios(program, algebra):
        if served[beam] and not any(multiple_of(own.signal, signal) for own in served[beam]):
            # A floor on a power alone is a harvester's or a radar's, if the users are plain to see.
            shows_users = len(targets) == 1 or any(own.base.count for own in served[beam])
            found[beam].doubtful |= has_interference or not shows_users
    return [found[id(target)] for target in targets]


def _of_uplinks(program: Program, algebra: AsWritten, targets: list[Target]) -> list[Ratios]:
    """An array tells the SINRs of all its users, also of those whose SINR the model leaves out."""
    found: dict[Beam, Ratios] = defaultdict(Ratios)
    for uplink, args in {sinr.uplink: sinr.args for sinr in program.all_of(MmseOf)}.items():
        powers = evaluate(program, program.present(), args)
        for user, power in enumerate(args):
            for beam in algebra.heard(power):
                found[beam].wanted.append(uplink.sinr(user, powers))
    return [found[id(target)] for target in targets]


def _orders_two_receivers(row: Row, algebra: AsWritten) -> bool:
    """Return whether a row only has one receiver hear a beam better than another, as for SIC."""
    body = row.body
    if body.linear or len(body.terms) != 2 or sum(body.terms.values()):
        return False
    senders = []
    for term in map(Affine.of, body.terms):
        ratios = (symbol for symbol in symbols_under([term]) if isinstance(symbol, Quotient))
        senders.append(algebra.beams_under(next((ratio.args[0] for ratio in ratios), term)))
    has_margin = body.constant not in (row.lower, row.upper)
    return not (has_margin or row.equal) and senders[0] == senders[1] and len(senders[0]) == 1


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


def _slacks(program: Program, algebra: AsWritten) -> set[Symbol]:
    """Return the variables that only bound a power from above, as i in i >= interference."""
    rows = []
    for row in filter(push_of, program.rows):
        symbols = symbols_under([row.body])
        if algebra.scalars_among(symbols) and algebra.beams_under(row.body):
            wants_power = min(algebra.heard(row.body * push_of(row)).values(), default=0.0) > 0
            if not wants_power and not any(isinstance(s, Quotient | Log) for s in symbols):
                rows.append(row)
    pushes = pushes_of(replace(program, objective=Affine(), rows=tuple(rows)))
    scalars = algebra.scalars_among(symbols_under([row.body for row in rows]))
    return {scalar for scalar in scalars if not scalar.binary and UP in pushes.on(scalar)}


class _Roles:
    """What a model does with each of its ratios."""

    def __init__(self, program: Program, algebra: AsWritten) -> None:
        self._algebra = algebra
        self._held = [symbols_under([affine]) for affine, _ in program.expressions()]
        self._places: dict[Symbol, set[int]] = defaultdict(set)
        for place, symbols in enumerate(self._held):
            for symbol in symbols:
                self._places[symbol].add(place)

    def are_alike(self, receptions: list[_Reception], values: Values) -> bool:
        """Return whether these receivers of one beam are users of whom the weakest counts.

        They are if they all limit the same variables, or if each has only floors. A radar beside a
        user is not alike, and neither are the samples of a mean rate.
        """
        receivers: list[tuple[_Reception, set[int]]] = []
        for reception in receptions:  # a rate and a floor may spell one ratio in two ways
            same = (own for known, own in receivers if known.is_same(reception, values))
            if (places := next(same, None)) is None:
                receivers.append((reception, places := set()))
            places |= self._places[reception.symbol]
        if len(receivers) == 1:
            return True
        uses = Counter(place for _, places in receivers for place in places)
        roles = [
            {self._role(own, place) if uses[place] == 1 else None for place in places}
            for own, places in receivers
        ]
        if any(set.intersection(*roles)):
            return True
        # Among users with interference, a ratio without any may be a harvester's.
        disturbed = {bool(own.base.count) for own, _ in receivers}
        return len(disturbed) == 1 and all(own == {frozenset()} for own in roles)

    def _role(self, reception: _Reception, place: int) -> frozenset[Symbol] | None:
        """Return the variables that a ratio limits in a row. In a floor, there are none."""
        if place == _OBJECTIVE:
            return None
        scalars = frozenset(self._algebra.scalars_among(self._held[place]))
        return scalars.difference(symbols_under([reception.base]))


def _receptions(program: Program, algebra: AsWritten) -> Iterator[_Reception]:
    """Yield the ratios whose numerator is one beam's, and the SNRs s / n in each log(n + s)."""
    pushes = pushes_of(program)
    rates: dict[Symbol, Log] = {}
    with_snr_gap: set[Symbol] = set()
    for log in (log for log in program.all_of(Log) if log.args[0].constant > 0):
        inside = log.args[0].without_constant()
        if algebra.is_received_power(inside):
            (beam,) = algebra.heard(inside)
            yield _Reception(beam, inside, Affine(1.0), log, pushes.on(log), is_sure=True)
        for symbol, coefficient in inside.terms.items():
            if inside.count > 1 or not math.isclose(abs(coefficient), 1):
                with_snr_gap.add(symbol)
            elif coefficient > 0:
                rates[symbol] = log
    for ratio in program.all_of(Quotient):
        # A short packet's penalty pushes an SINR down, so its rate tells what is wanted of it.
        is_clear = len(pushes.on(ratio)) == 1
        push = pushes.on(ratio if is_clear else rates.get(ratio, ratio))
        if found := _reception(ratio, push, ratio in rates, program, algebra):
            yield found._replace(is_sure=False) if ratio in with_snr_gap else found


def _reception(
    ratio: Quotient, pushes: set[int], in_rate: bool, program: Program, algebra: AsWritten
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
    found = _Reception(beam, signal, base, ratio, pushes, is_sure=False)
    if not (algebra.is_received_power(signal) and base.constant > 0):
        return found
    heard = algebra.heard(base)
    self_interference = heard.get(beam, 0.0)
    if self_interference and not in_rate:
        if inner := _in_mse_complement(found, algebra):
            return inner
        if all(math.isclose(other, self_interference) for other in heard.values()):
            return None  # no receiver singles the beam out: this is clutter, or consumed power
        if self_interference >= abs(algebra.heard(signal)[beam]):
            return found
    return found._replace(is_sure=not _has_snr_gap(found, algebra))


def _in_mse_complement(written: _Reception, algebra: AsWritten) -> _Reception | None:
    """Return s / d, if the ratio is w s / (d + s), which is w times one less the MSE."""
    beam = written.beam
    strength = algebra.heard(written.signal)[beam]
    self_interference = algebra.heard(written.base)[beam]
    for weight in (1.0, *algebra.factors[beam]):
        if math.isclose(strength, weight * self_interference):
            signal = written.signal / weight
            if beam not in algebra.heard(base := written.base - signal):
                return written._replace(signal=signal, base=base, is_sure=True)
    return None


def _has_snr_gap(written: _Reception, algebra: AsWritten) -> bool:
    """Return whether a number in a ratio may be an SNR gap or a weight, and not a path loss.

    It may if it scales the whole base, or the signal and not the interference.
    """
    if written.base in algebra.scaled:
        return True
    beam, heard = written.beam, algebra.heard(written.base)
    strength = algebra.heard(written.signal)[beam]
    self_interference = heard.get(beam, 0.0)
    if heard and not self_interference:
        if algebra.scalings(beam, strength) > max(starmap(algebra.scalings, heard.items())):
            return True
    # On a shared channel the interference shows the signal's own strength. What a number takes
    # from the signal may return as distortion.
    return any(
        math.isclose(whole, other) and not math.isclose(whole, strength + self_interference)
        for whole in (strength / factor for factor in algebra.factors[beam])
        for other in heard.values()
    )


def _is_distortion(base: Affine, signal: Affine, program: Program) -> bool:
    """Return whether a base follows only the signal, or only the beam's transmit power."""
    return bool(multiple_of(signal, base)) or _is_transmit_power(base, program)


def _is_transmit_power(affine: Affine, program: Program) -> bool:
    return bool(factored_terms([affine], program.matrices).is_trace.all())


def _floors_without_ratios(
    program: Program, algebra: AsWritten
) -> Iterator[tuple[Beam, Affine, bool]]:
    """Yield each signal that has to exceed a noise, and whether other beams add to that noise."""
    for row in program.rows:
        body = row.body * push_of(row)
        limit = row.lower if push_of(row) == UP else -row.upper
        gaining = [beam for beam, strength in algebra.heard(body).items() if strength > 0]
        has_noise = body.constant < limit or any(c < 0 for c in body.terms.values())
        if len(gaining) == 1 and has_noise:
            linear = {s: c for s, c in body.linear.items() if id(s.matrix.block) == gaining[0]}
            if linear and not _is_transmit_power(signal := Affine(linear=linear), program):
                yield gaining[0], signal, algebra.beams_under(body) != set(gaining)
