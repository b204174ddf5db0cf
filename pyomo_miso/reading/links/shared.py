"""Bound together the rates that share a received power, so that its logarithm cancels."""

import math

from pyomo_miso.links.functions import Rate, Term, Utility
from pyomo_miso.reading.algebra import Affine, close, total
from pyomo_miso.reading.links.margins import Margin
from pyomo_miso.reading.links.translation import ARGUMENTS, Link, Receiver, Translation


def _parts(found: Translation, link: Link) -> tuple[Affine, Affine]:
    """A link's signal and interference."""
    receiver = found.receivers[link.receiver]
    return receiver.signal.times(link.gain), found.interference(receiver)


def turn_falling_rates(found: Translation, objective: Affine) -> Affine:
    """Rewrite an eavesdropper's rate, in the rows and in the objective that is returned.

    -log(1 + s / (1 + i)) is log(1 / (1 + i + s)) + log(1 + i). The first term is the logarithm of
    an SINR with a constant signal, and is the same for all streams that reach that receiver. The
    second is concave.
    """
    steady: dict[int, int] = {}  # the receiver, by level

    def turned(affine: Affine) -> Affine:
        links = found.links_in(affine)
        if all(c < 0 for _, _, c in links) and any(
            found.receivers[link.receiver].level >= 0 for _, link, _ in links
        ):
            return affine  # a plain limit on rates, which wants variables for them
        for s, link, c in links:
            is_rate = link.function is Rate and not found.is_efficiency(link)
            if c < 0 and is_rate and link.top == math.inf:
                (signal, level), name = _parts(found, link), found.receivers[link.receiver].name
                received = found.level(total([Affine(1.0), level, signal]))
                if steady.setdefault(received, len(found.receivers)) == len(found.receivers):
                    found.receivers.append(Receiver(Affine(1.0), received, name))
                parts = [found.link((steady[received], 1.0), Term(Utility, 1.0))]
                if level.terms:
                    parts.append(found.link(found.receiver(level, Affine(1.0), name), Term(Rate)))
                affine = total([affine, Affine(0.0, {s: -c}), total(parts).times(-c)])
        return affine

    found.rows[:] = [row._replace(body=turned(row.body)) for row in found.rows]
    return turned(objective)


def join_decoded_rates(found: Translation, objective: Affine) -> Affine:
    """Tighten the rates of streams that one receiver decodes in turn; the new objective.

    Where one link's interference is another's plus that one's signal, their rates sum to the rate
    of both signals over the inner interference. Each rate gets a variable, and that sum bounds
    theirs too. It needs only the innermost level, so the others hardly have to be split.
    """
    bodies = [objective, *(row.body for row in found.rows)]
    rates = {
        s: link
        for body in bodies
        for s, link, _ in found.links_in(body)
        if link.function is Rate and link.top == math.inf
    }
    after = _successors(found, rates)
    variables: dict[int, int] = {}
    added: list[Margin] = []
    for s in sorted(after.keys() - after.values()):
        name, (signals, level), granted = (
            found.receivers[rates[s].receiver].name,
            _parts(found, rates[s]),
            Affine(),
        )
        while True:
            variables[s] = ARGUMENTS + found.new_scalar(f"a decoded rate in {name}")
            added.append(Margin(Affine(0.0, {s: 1.0, variables[s]: -1.0}), False, name))
            granted = total([granted, Affine(0.0, {variables[s]: -1.0})])
            if len(granted.terms) > 1:
                signals = total([signals, _parts(found, rates[s])[0]])
                receiver = found.receiver(signals, Affine(1.0, level.terms), name, marked=False)
                added.append(
                    Margin(
                        total([found.link(receiver, Term(Rate)), granted]),
                        False,
                        name,
                        implied=True,
                    )
                )
            if s not in after:
                break
            s = after[s]
    # A variable may lie under its rate, so it can stand in only where a higher rate is better.
    falling = {s for body in bodies for s, _, c in found.links_in(body) if c < 0}
    equated = {s for row in found.rows if row.equal for s in row.body.terms}
    if not variables or not (falling | equated).isdisjoint(variables):
        return objective

    def renamed(affine: Affine) -> Affine:
        return affine.with_terms({variables.get(s, s): c for s, c in affine.terms.items()})

    found.rows[:] = [row._replace(body=renamed(row.body)) for row in found.rows] + added
    return renamed(objective)


def _successors(found: Translation, rates: dict[int, Link]) -> dict[int, int]:
    """For a rate's symbol, that of the stream which is decoded just before it."""
    by_terms: dict[int, list[int]] = {}
    for s, link in rates.items():
        if (level := found.receivers[link.receiver].level) >= 0:
            by_terms.setdefault(hash(frozenset(found.levels[level].terms)), []).append(s)
    after: dict[int, int] = {}
    for s, link in rates.items() if by_terms else ():
        signal, heard = _parts(found, link)
        for outer in by_terms.get(hash(frozenset(signal.terms).union(heard.terms)), ()):
            both, theirs = total([signal, heard]).terms, _parts(found, rates[outer])[1].terms
            same = both.keys() == theirs.keys() and all(
                close(c, theirs[k]) for k, c in both.items()
            )
            if same and s not in after and outer not in after.values():
                after[s] = outer
    return after
