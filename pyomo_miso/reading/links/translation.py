"""Rewrite a model's expressions in terms of links, powers and the scalars that remain."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pyomo_miso.links.functions import (
    FUNCTIONS,
    Function,
    NegativeMse,
    Rate,
    ShortPacket,
    Sinr,
    Term,
    Utility,
)
from pyomo_miso.reading.algebra import Affine, Symbol, close, factor_between, total
from pyomo_miso.reading.links import short_packets
from pyomo_miso.reading.links.dispersion import Dispersion, dispersion
from pyomo_miso.reading.links.margins import CEILING_ADVICE, Margin, Margins, NotLinks, is_linear

CARRIED, LINKS, UTILITIES, ARGUMENTS = 2**29, 2**30, 2**31, 2**32
"""The symbol LINKS + t is link t's function. A utility's value, its argument, and a
power that stands for a numerator count likewise."""
_ROUNDING = 1e-12
"""A short-packet rate at its own zero, in nats."""


@dataclass
class Receiver:
    """The SINR signal / (1 + level), which some links share."""

    signal: Affine
    level: int  # in Translation.levels; -1 for none
    name: str
    floor: float = 0.0
    mark: str = ""  # the name of its marked interference, if it has one


class Link(NamedTuple):
    """function(gain min(SINR, top))."""

    receiver: int
    function: type[Function]
    parameter: float = 0.0
    gain: float = 1.0
    top: float = math.inf

    def worth(self, sinr: float) -> float:
        return float(
            self.function.value(np.float64(self.gain * min(sinr, self.top)), self.parameter)
        )

    def sinr_for(self, worth: float) -> float:
        """The least SINR that is worth this much; infinite if none is."""
        if worth <= self.worth(0.0):
            return 0.0
        if worth > self.worth(1e150):
            return math.inf
        return float(self.function.inverse(np.float64(worth), self.parameter)) / self.gain


@dataclass
class Translation:
    """`sinr_rows` reads a linear row with one wanted covariance as a floor on an SINR."""

    margins: Margins
    sinr_rows: bool = True
    levels: list[Affine] = field(default_factory=list)
    receivers: list[Receiver] = field(default_factory=list)
    links: list[Link] = field(default_factory=list)
    utilities: list[tuple[float, str]] = field(default_factory=list)  # alpha or 0, and a name
    carried: list[int] = field(default_factory=list)  # the row that bounds each such power
    rows: list[Margin] = field(default_factory=list)
    defined: dict[int, Affine | None] = field(default_factory=dict)  # None if the scalar remains
    used_sinr_rows: bool = False

    def __post_init__(self) -> None:
        self.algebra, self._powers = self.margins.algebra, set(self.margins.powers)
        self._atoms: dict[int, Affine] = {}
        self._level_index: dict[frozenset[int], list[tuple[Affine, int]]] = {}
        self._receiver_index: dict[tuple[int, frozenset[int]], list[int]] = {}
        self._link_index: dict[Link, int] = {}
        self._marked: dict[int, float] = {}
        self._defining: set[int] = set()
        self._short_packet_floors: list[tuple[Link, float]] = []  # least rates that are <= 0
        self._bases_of_powers: list[tuple[Affine, str]] = []  # these must not be negative

    def run(self) -> tuple[Affine, Affine | None]:
        """Fill the lists; the objective's numerator and denominator."""
        margins, name = self.margins, self.margins.form.objective_name
        above = self._translate(margins.objective, name)
        below = margins.denominator and self._translate(margins.denominator, name)
        taken = {
            margins.definitions[s].margin
            for s in margins.definitions
            if self._definition(s) is not None
        }
        pending = [row for r, row in enumerate(margins.rows) if r not in taken]
        for row in sorted(pending, key=lambda row: is_linear(self.algebra, row.body)):
            if row.equal or not self._as_sinr_floor(row):
                self._add_row(self._translate(row.body, row.name), row.equal, row.name)
        for s in margins.powers:
            self._add_bounds(s, Affine(0.0, {s: 1.0}), (1,) * (margins.bounds[s][0] > 0) + (-1,))
        self._settle_short_packets()
        return above, below

    def _settle_short_packets(self) -> None:
        """Decide what had to wait until all floors were known; see short_packets.py."""
        for link, rate in sorted(self._short_packet_floors, key=lambda pair: pair[1]):
            receiver = self.receivers[link.receiver]
            if receiver.floor > 0:  # the beam cannot be switched off, so it must pass the dip
                floor = short_packets.least_sinr(rate, link.gain * receiver.floor, link.parameter)
                receiver.floor = max(receiver.floor, floor / link.gain)
        for base, name in self._bases_of_powers:
            if self._true_least(base) < -_ROUNDING:
                raise NotLinks(
                    f"'{name}' divides by a short-packet rate, which is negative at a low SINR",
                    "Near its zero the quotient is unbounded both ways. If the rate is meant to be "
                    "positive, the model needs a constraint that says so.",
                )

    def _true_least(self, affine: Affine) -> float:
        """Return the least value of a base that `_nonnegative` has passed, without any clipping."""
        least = affine.constant
        for s, c in affine.terms.items():
            if not LINKS <= s < UTILITIES:
                least += c * self.margins.bounds[s][0]
                continue
            link = self.links[s - LINKS]
            receiver = self.receivers[link.receiver]
            if link.function is ShortPacket:
                rate = short_packets.least_rate(link.gain * receiver.floor, link.parameter)
                stated = [own for other, own in self._short_packet_floors if other == link]
                least += c * max([rate, *stated])
            elif any(self._true_least(a) < -_ROUNDING for a in self._numerators(link)):
                return -math.inf
            else:
                least += c * link.worth(0.0)
        return least

    def _numerators(self, link: Link) -> list[Affine]:
        """Return the numerators of efficiencies for which powers in the link's signal stand.

        Such a power may be lower than its numerator, so the model must gain from a higher link.
        """
        signal = self.receivers[link.receiver].signal
        found = []
        for s in signal.terms:
            if CARRIED <= s < LINKS:
                body = self.rows[self.carried[s - CARRIED]].body
                found.append(body.with_terms({k: c for k, c in body.terms.items() if k != s}))
        return found

    def is_efficiency(self, link: Link) -> bool:
        return bool(self._numerators(link))

    def _translate(self, affine: Affine, name: str) -> Affine:
        affine = self.algebra.expanded(affine)
        special = (
            [
                s
                for s in affine.terms
                if s >= 0 and s not in self._powers and not self.margins.is_binary(s)
            ]
            if max(affine.terms, default=-1) >= 0
            else []
        )
        if not special:
            return affine
        plain = dict(affine.terms)
        parts = [self._symbol(s, name).times(plain.pop(s)) for s in special]
        return self._with_short_packets(total([affine.with_terms(plain), *parts]))

    def links_in(self, affine: Affine) -> list[tuple[int, Link, float]]:
        """(symbol, link, coefficient)"""
        if max(affine.terms, default=-1) < LINKS:
            return []
        return [
            (s, self.links[s - LINKS], c) for s, c in affine.terms.items() if LINKS <= s < UTILITIES
        ]

    def _with_short_packets(self, affine: Affine) -> Affine:
        """Join each dispersion with the rate that it is taken from."""
        for s, link, c in self.links_in(affine):
            for own, rate, weight in self.links_in(affine) if link.function is Dispersion else ():
                if (
                    rate._replace(gain=link.gain) == link._replace(function=Rate)
                    and math.isclose(rate.gain, link.gain, rel_tol=1e-13)
                    and c < 0 < weight
                ):
                    joined = self.link(
                        (link.receiver, 1.0), Term(ShortPacket, -c / weight, weight, gain=rate.gain)
                    )
                    affine = total([affine, Affine(0.0, {s: -c, own: -weight}), joined])
        return affine

    def _symbol(self, s: int, name: str) -> Affine:
        if s in self.margins.bounds:
            return self._definition(s) or Affine(0.0, {s: 1.0})
        if s not in self._atoms:
            self._atoms[s] = self._atom(self.algebra.symbols[s], name)
        return self._atoms[s]

    def _atom(self, symbol: Symbol, name: str) -> Affine:
        if symbol.kind == "rate":
            return self.link(self.receiver(symbol.args[0], symbol.args[1], name), Term(Rate))
        if symbol.kind == "mse":
            return self.link(
                self.receiver(symbol.args[0], symbol.args[1], name), Term(NegativeMse, factor=-1.0)
            )
        if symbol.kind == "product" and (base := self.algebra.denominator(symbol.args[1])):
            signal = symbol.args[0].times(next(iter(symbol.args[1].terms.values())))
            if not is_linear(self.algebra, signal):
                return self._efficiency(signal, base, name)
            marked = self.margins.tied.isdisjoint(signal.terms)
            sign = -1.0 if self._wanted(signal)[1].terms else 1.0
            return self.link(
                self.receiver(signal.times(sign), base, name, marked), Term(Sinr, factor=sign)
            )
        if symbol.exponent == 0.5 and (
            found := dispersion(
                self.algebra, symbol.args[0], lambda signal, base: self.receiver(signal, base, name)
            )
        ):
            return self.link((found[0], 1.0), found[1])
        if symbol.kind == "log" or (symbol.kind == "power" and symbol.exponent < 1):
            return self._concave(symbol, name)
        what = f"power {symbol.exponent:g}" if symbol.kind == "power" else symbol.kind
        raise NotLinks(f"'{name}' has a term ({what}) that is no known function of an SINR")

    def _efficiency(self, above: Affine, base: Affine, name: str) -> Affine:
        """Rates over a power: an SINR whose signal is a new power, no larger than the rates."""
        inner = self._translate(above, name)
        if not self._nonnegative(above, inner):
            raise NotLinks(f"'{name}' has a ratio whose numerator may be negative")
        signal = Affine(0.0, {CARRIED + len(self.carried): 1.0})
        self._powers.update(signal.terms)
        self.carried.append(len(self.rows))
        self.rows.append(Margin(total([inner, signal.times(-1)]), False, name))
        return self.link(self.receiver(signal, base, name, marked=False), Term(Sinr))

    def new_scalar(self, name: str, alpha: float = 0.0) -> int:
        """The index of a new nonnegative scalar, which has a utility unless alpha is zero."""
        self.utilities.append((alpha, name))
        return len(self.utilities) - 1

    def _concave(self, symbol: Symbol, name: str) -> Affine:
        """A logarithm or a power: a function of one link's SINR, or the utility of a new scalar."""
        inner = self._translate(symbol.args[0], name)
        if (
            inner.terms
            and inner.constant >= 0
            and all(s < 0 or s in self._powers for s in inner.terms)
        ):
            noise = inner.constant or 1.0
            receiver = self.receiver(Affine(0.0, inner.terms), Affine(noise), name)
            inner = self.link(receiver, Term(Sinr, factor=noise, shift=inner.constant))
        if symbol.kind == "power" and symbol.exponent % 1 == 0:
            if not self._nonnegative(symbol.args[0], inner):
                raise NotLinks(
                    f"'{name}' takes the power {symbol.exponent:g} of what can be negative"
                )
            self._bases_of_powers.append((inner, name))
        elif [link.function for _, link, _ in self.links_in(inner)] == [ShortPacket]:
            if len(inner.terms) == 1:  # a logarithm or a root has no value at a negative rate
                self._add_row(inner, False, name)
        if (single := inner.single()) and LINKS <= single[0] < UTILITIES:
            link = self.links[single[0] - LINKS]
            term = Term(link.function, link.parameter, single[1], inner.constant, link.gain)
            for function in FUNCTIONS:
                if found := function.recognise(symbol.kind, symbol.exponent, term):
                    return self.link((link.receiver, 1.0), found, link.top)
        found = Utility.recognise(symbol.kind, symbol.exponent, Term(Sinr))
        assert found is not None
        index = self.new_scalar(f"the argument of a utility in {name}", found.parameter)
        self._add_row(total([inner, Affine(0.0, {ARGUMENTS + index: -1.0})]), False, name)
        return Affine(found.shift, {UTILITIES + index: found.factor})

    def _nonnegative(self, written: Affine, inner: Affine) -> bool:
        """From declared bounds alone. A scalar may lie under the ceiling that stands for it."""
        bounds, definitions = self.margins.bounds, self.margins.definitions
        for s, c in written.terms.items():
            if s in definitions and definitions[s].way and not (c > 0 and bounds[s][0] >= 0):
                return False
            if (
                s >= 0
                and self.algebra.kind(s) in ("log", "power")
                and any(k in definitions for k in self.algebra.symbols[s].args[0].terms)
            ):
                return False
        least = inner.constant
        for s, c in inner.terms.items():
            lowest = (
                self.links[s - LINKS].worth(0.0)
                if LINKS <= s < UTILITIES
                else bounds.get(s, [-math.inf])[0]
            )
            least += c * lowest if c > 0 else -math.inf
        return least >= 0 and (
            written.constant >= 0 or written.terms.keys().isdisjoint(definitions)
        )

    def receiver(
        self, signal: Affine, base: Affine, name: str, marked: bool = True
    ) -> tuple[int, float]:
        """The receiver whose SINR is a multiple of signal / base, and that multiple."""
        algebra = self.algebra
        if marked and not algebra.parametric(base):
            raise NotLinks(f"'{name}' divides by an expression that is not a marked interference")
        if base.constant <= 0 or signal.constant:
            raise NotLinks(f"'{name}' has an SINR with no noise or with a constant signal")
        signal, base = (
            algebra.expanded(signal).times(1 / base.constant),
            base.times(1 / base.constant),
        )
        if any(
            s >= 0 and s not in self._powers for s in (*signal.terms, *algebra.expanded(base).terms)
        ):
            raise NotLinks(
                f"'{name}' has a signal or an interference that is not linear in the powers"
            )
        level = self.level(base)
        similar = self._receiver_index.setdefault((level, frozenset(signal.terms)), [])
        for index in similar:
            if (
                multiple := factor_between(self.receivers[index].signal.terms, signal.terms)
            ) and multiple > 0:
                return index, multiple
        similar.append(len(self.receivers))
        marks = [algebra.symbols[s].name for s in base.terms if s >= 0 and s not in self._powers]
        self.receivers.append(Receiver(signal, level, name, mark=" + ".join(marks)))
        return similar[-1], 1.0

    def interference(self, receiver: Receiver) -> Affine:
        """Return the receiver's level in terms of the powers, which is zero if it has none."""
        return self.levels[receiver.level] if receiver.level >= 0 else Affine()

    def is_level(self, base: Affine) -> bool:
        """Whether its one term is a positive multiple of some receiver's level."""
        return bool((term := base.single()) and term[1] * self._marked.get(term[0], 0.0) > 0)

    def level(self, base: Affine) -> int:
        if not base.terms:
            return -1
        if len(base.terms) == 1:
            self._marked.update(base.terms.items())
        expanded = Affine(0.0, self.algebra.expanded(base).terms)
        similar = self._level_index.setdefault(frozenset(expanded.terms), [])
        for known, index in similar:
            if all(close(c, known.terms[s]) for s, c in expanded.terms.items()):
                return index
        similar.append((expanded, len(self.levels)))
        self.levels.append(expanded)
        return len(self.levels) - 1

    def link(self, receiver: tuple[int, float], term: Term, top: float = math.inf) -> Affine:
        link = Link(receiver[0], term.function, term.parameter, term.gain * receiver[1], top)
        if link not in self._link_index:
            self._link_index[link] = len(self.links)
            self.links.append(link)
        return Affine(float(term.shift), {LINKS + self._link_index[link]: float(term.factor)})

    def _definition(self, s: int) -> Affine | None:
        """What stands for a scalar; None if it remains one."""
        if s in self.defined or s not in self.margins.definitions:
            return self.defined.get(s)
        written, way, row = self.margins.definitions[s]
        name = self.margins.rows[row].name
        if s in self._defining:
            raise NotLinks(f"'{name}' bounds a variable in terms of itself")
        self._defining.add(s)
        value: Affine | None = self._translate(written, name)
        assert value is not None
        if way and math.isfinite(limit := self.margins.bounds[s][way > 0]):
            value = self._capped(value.times(way), way * limit)
            value = value and value.times(way)
        if value is not None:
            self._add_bounds(s, value, (way,) if way else (1, -1))
        self.defined[s] = value
        return value

    def _capped(self, value: Affine, limit: float) -> Affine | None:
        """min(value, limit), if the value is one link's, or holds binaries and cannot exceed it."""
        if self.margins.is_switch(value):
            most = value.constant + sum(c for c in value.terms.values() if c > 0)
            if most <= limit:
                return value
        if not (single := value.single()) or not LINKS <= single[0] < UTILITIES or single[1] < 0:
            return None
        link = self.links[single[0] - LINKS]
        if not (top := link.sinr_for((limit - value.constant) / single[1])):
            return None
        term = Term(link.function, link.parameter, single[1], value.constant, link.gain)
        return self.link((link.receiver, 1.0), term, min(top, link.top))

    def _add_bounds(self, s: int, value: Affine, signs: tuple[int, ...]) -> None:
        """The rows for a scalar's lower (1) and upper (-1) bounds."""
        for sign in signs:
            if math.isfinite(limit := self.margins.bounds[s][sign < 0]):
                self._add_row(
                    total([value, Affine(-limit)]).times(sign), False, self.algebra.symbols[s].name
                )

    def _add_row(self, body: Affine, equal: bool, name: str) -> None:
        """Add the row, unless it is a floor on one SINR or always holds."""
        if not equal:
            body = self._ceiling_made_linear(body, name)
        if not self._is_absorbed(body, equal):
            flipped = equal and body.constant < 0
            self.rows.append(Margin(body.times(-1) if flipped else body, equal, name))

    def _ceiling_made_linear(self, body: Affine, name: str) -> Affine:
        """A constant ceiling on the function of one link is signal <= most (1 + level)."""
        links = self.links_in(body)
        if not (len(links) == len(body.terms) == 1 and links[0][2] < 0):
            return body
        _, link, coefficient = links[0]
        if self.is_efficiency(link):
            raise NotLinks(f"'{name}' puts a ceiling on an efficiency", CEILING_ADVICE)
        most = link.sinr_for(-body.constant / coefficient)
        if not (link.function.concave and 0 < most < link.top):
            return body
        receiver = self.receivers[link.receiver]
        level = self.interference(receiver)
        return total([Affine(most), level.times(most), receiver.signal.times(-1)])

    def _is_absorbed(self, body: Affine, equal: bool) -> bool:
        """Whether a row of rising links needs no place, once any floor from it has been noted."""
        links = [(link, c) for _, link, c in self.links_in(body)]
        if len(links) < len(body.terms) or any(c < 0 for _, c in links):
            return False
        if equal:
            return not (links or body.constant)
        holds_in_silence = body.constant + sum(c * link.worth(0.0) for link, c in links) >= 0
        if len(links) != 1:
            return holds_in_silence
        link, coefficient = links[0]
        least = -body.constant / coefficient
        if holds_in_silence:
            if link.function is ShortPacket:
                self._short_packet_floors.append((link, least))
            return True
        floor = link.sinr_for(least)
        if floor < math.inf:
            receiver = self.receivers[link.receiver]
            receiver.floor = max(receiver.floor, floor)
        return floor < math.inf

    def _wanted(self, affine: Affine) -> tuple[list[int], Affine]:
        """The covariances and powers whose trace in it is positive, and the terms of all others."""
        form, traces = self.margins.form, dict[int, float]()
        owners = {s: form.owner(s) if s < 0 else (-1 - s, 1.0) for s in affine.terms}
        for s, (owner, weight) in owners.items():
            traces[owner] = traces.get(owner, 0.0) + weight * affine.terms[s]
        rest = {s: c for s, c in affine.terms.items() if traces[owners[s][0]] <= 0}
        return [owner for owner, trace in traces.items() if trace > 0], Affine(
            affine.constant, rest
        )

    def _as_sinr_floor(self, row: Margin) -> bool:
        if not self.sinr_rows or row.body.constant >= 0 or not is_linear(self.algebra, row.body):
            return False
        body = self.algebra.expanded(row.body)
        if any(s >= 0 and s not in self._powers for s in body.terms):
            return False
        wanted, rest = self._wanted(body)
        marked = Affine(
            body.constant,
            {s: c for s, c in row.body.terms.items() if s >= 0 and s not in self._powers},
        )
        if marked.terms and max(marked.terms.values()) < 0:
            rest = marked
        elif len(wanted) != 1:
            return False
        if not (signal := total([row.body if rest is marked else body, rest.times(-1)])).terms:
            return False
        index, multiple = self.receiver(signal, rest.times(-1), row.name, marked=False)
        self.receivers[index].floor = max(self.receivers[index].floor, 1 / multiple)
        self.used_sinr_rows = True
        return True
