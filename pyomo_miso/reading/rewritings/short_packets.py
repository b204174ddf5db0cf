"""Short-packet rates, log(1 + g) - a sqrt(V(g)) for the dispersion V.

Such a rate is zero at g = 0, dips under zero, and then rises for good. The link form has it clipped
at zero. That relaxes a program that pushes the rate up, so the bound stays true. Nothing is lost if
the beam can be switched off, or if a floor keeps the SINR beyond the dip.
"""

import math
from collections.abc import Iterator

from pyomo_miso.functions import Rate, Scaled, ShortPacket, Sinr
from pyomo_miso.reading.affine import Affine
from pyomo_miso.reading.editing import Editor
from pyomo_miso.reading.extent import extent_of
from pyomo_miso.reading.judge import evaluate
from pyomo_miso.reading.program import Program, Solution
from pyomo_miso.reading.pushes import UP, pushes_of
from pyomo_miso.reading.rewriting import Rewriting, Step
from pyomo_miso.reading.sinr import (
    Dispersion,
    Link,
    Receiver,
    ShortPacketRate,
    link_for,
    links_in,
    single_link,
)
from pyomo_miso.reading.symbols import Log, Power, Symbol

_BISECTIONS = 100


class ShortPacketRates(Rewriting[bool]):
    """A rate and a dispersion of the same SINR that lowers it become one link."""

    name = "short-packet rate"

    def find(self, program: Program) -> bool:
        if not any(link.f is Dispersion for link in program.all_of(Link)):
            return False
        affines = [affine for affine, _ in program.expressions()]
        affines += program.arguments
        return any(map(_pair, affines))

    def apply(self, program: Program, found: bool) -> Step:
        editor = Editor(program)

        def joined(affine: Affine) -> Affine:
            pair = _pair(affine)
            if not pair:
                return affine
            rate, dispersion = pair
            weight = affine.terms[rate]
            backoff = -affine.terms[dispersion] / weight
            term = Scaled(ShortPacketRate, backoff, weight)  # type: ignore[type-abstract]
            return joined(affine.without(pair) + link_for(editor.at(rate.name), rate.args[0], term))

        editor.substitute({}, finish=joined)
        return editor.step()


def _pair(affine: Affine) -> tuple[Link, Link] | None:
    """Return a rate in the expression, and a dispersion of its SINR that is subtracted."""
    links = {link: c for link, c in links_in(affine).items() if link.top == math.inf}
    for dispersion in (link for link, c in links.items() if link.f is Dispersion and c < 0):
        for rate in (link for link, c in links.items() if link.f is Rate and c > 0):
            same_gain = math.isclose(rate.gain, dispersion.gain, rel_tol=1e-13)
            if rate.receiver is dispersion.receiver and same_gain:
                return rate, dispersion
    return None


class FloorsPastTheDip(Rewriting[dict[Receiver, float]]):
    """A floor keeps a beam on, so a least rate within the dip raises that floor."""

    name = "floor past a short packet's dip"

    def find(self, program: Program) -> dict[Receiver, float]:
        found: dict[Receiver, float] = {}
        for link, least in _least_rates(program):
            floor = extent_of(program).floor(link.receiver)
            if floor > 0 >= least:
                raised = _least_sinr(least, link.gain * floor, link.a) / link.gain
                if raised > floor * (1 + 1e-9):
                    found[link.receiver] = max(found.get(link.receiver, 0.0), raised)
        return found

    def apply(self, program: Program, found: dict[Receiver, float]) -> Step:
        editor = Editor(program)
        for receiver, floor in found.items():
            sinr = link_for(editor.at(receiver.name), Affine.of(receiver), Scaled(Sinr))
            editor.add_row(sinr - floor, receiver.name)
        return editor.step()


def _least_rates(program: Program) -> Iterator[tuple[Link, float]]:
    """Yield what rows, and the domains of logarithms and roots, demand of one short-packet rate."""
    nonnegative = [row.body for row in program.rows]
    nonnegative += [log.args[0] for log in program.all_of(Log)]
    nonnegative += [power.args[0] for power in program.all_of(Power) if power.exponent % 1]
    for affine in nonnegative:
        term = single_link(affine)
        if term and term[0].f is ShortPacketRate and term[1] > 0:
            yield term[0], -affine.constant / term[1]


def _least_sinr(rate: float, floor: float, a: float) -> float:
    """Return the least SINR from the floor on whose rate is at least `rate`, which is <= 0."""
    if ShortPacketRate.value(floor, a) >= rate:
        return floor
    low = max(floor, ShortPacketRate.bottom(a))
    high = 2 * ShortPacketRate.inverse(1.0, a)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        if ShortPacketRate.value(middle, a) < rate:
            low = middle
        else:
            high = middle
    return float(low)


class ClippedShortPackets(Rewriting[list[Link]]):
    """A short-packet rate that is only pushed up counts as zero where it is negative."""

    name = "short-packet rate clipped at zero"
    exact = False
    refinable = True

    def find(self, program: Program) -> list[Link]:
        rates = [link for link in program.all_of(Link) if link.f is ShortPacketRate]
        if not rates:
            return []
        pushes = pushes_of(program)
        return [link for link in rates if pushes.on(link) == {UP}]

    def apply(self, program: Program, found: list[Link]) -> Step:
        editor = Editor(program)
        images: dict[Symbol, Affine] = {}
        for link in found:
            term = Scaled(ShortPacket, link.parameter)
            images[link] = link_for(editor.at(link.name), link.args[0], term, link.top)
        editor.substitute(images)

        def looseness(solution: Solution) -> str:
            rates = evaluate(program, solution, list(map(Affine.of, found)))
            for link, rate in zip(found, rates, strict=True):
                if rate < 0:
                    return (
                        f"a short-packet rate in '{link.name}' is negative at the best point "
                        "found, and the search can only count such a rate as zero"
                    )
            return ""

        return editor.step(looseness)
