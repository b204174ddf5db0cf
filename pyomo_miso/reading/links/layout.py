"""Lay a Translation out as a LinkProblem."""

import math
from typing import NamedTuple

import numpy as np

from pyomo_miso.arrays import Array, extended_dot
from pyomo_miso.links.functions import FUNCTIONS, DistortedRate, Function, Rate, Sinr, Utility
from pyomo_miso.links.problem import (
    DENOMINATOR,
    FIRST_CONSTRAINT,
    OBJECTIVE,
    LinkProblem,
    Names,
)
from pyomo_miso.reading.algebra import Affine
from pyomo_miso.reading.links.big_m import with_tight_switches
from pyomo_miso.reading.links.dispersion import Dispersion
from pyomo_miso.reading.links.margins import CEILING_ADVICE, NotLinks, is_linear
from pyomo_miso.reading.links.shared import join_decoded_rates, turn_falling_rates
from pyomo_miso.reading.links.terms import TermList, own_share, terms_of
from pyomo_miso.reading.links.translation import (
    ARGUMENTS,
    CARRIED,
    LINKS,
    UTILITIES,
    Link,
    Receiver,
    Translation,
)


class Layout(NamedTuple):
    problem: LinkProblem
    names: Names
    scalars: list[int]  # the symbols of the problem's first scalars


def _links_in(found: Translation, rows: list[Affine]) -> list[tuple[int | None, Link, float]]:
    """(symbol, link, floor) of the links that some row or floor needs."""
    symbols = sorted({s for row in rows for s in row.terms if LINKS <= s < UTILITIES})
    links: list[tuple[int | None, Link, float]] = []
    unmet = {r for r, receiver in enumerate(found.receivers) if receiver.floor > 0}
    for s in symbols:
        link = found.links[s - LINKS]
        floor = found.receivers[link.receiver].floor
        links.append((s, link, min(floor, link.top)))
        if floor <= link.top:
            unmet.discard(link.receiver)
    return links + [(None, Link(r, Sinr), found.receivers[r].floor) for r in sorted(unmet)]


def lay_out(found: Translation) -> Layout:
    above, below = found.run()
    above = turn_falling_rates(found, above)
    above = join_decoded_rates(found, above)
    margins, form = found.margins, found.margins.form
    offset = form.objective.constant
    rows = [
        Affine(above.constant + offset * (below is None), above.terms),
        below or Affine(1.0),
        *(row.body for row in found.rows),
    ]
    row_names = [form.objective_name] * FIRST_CONSTRAINT + [row.name for row in found.rows]
    links = _links_in(found, rows)
    _check_dispersions(rows, row_names, links)
    keys = [found.receivers[link.receiver].level for _, link, _ in links]
    keys = [key if key >= 0 else len(found.levels) + t for t, key in enumerate(keys)]
    links = [links[t] for t in np.argsort(keys, kind="stable")]
    used, level = np.unique(np.sort(np.array(keys, dtype=int)), return_inverse=True)
    receivers = [found.receivers[link.receiver] for _, link, _ in links]
    scalars = [
        s for s in margins.bounds if s not in margins.powers and found.defined.get(s) is None
    ]
    first_carried, carried = (
        len(form.matrices) + len(margins.powers),
        [CARRIED + k for k in range(len(found.carried))],
    )
    names = Names(
        covariances=[m.name for m in form.matrices]
        + [form.algebra.symbols[s].name for s in margins.powers]
        + [f"a numerator in {found.rows[r].name}" for r in found.carried],
        variables=[r.name for r in receivers]
        + [form.algebra.symbols[s].name for s in scalars]
        + [name for _, name in found.utilities],
        rows=row_names,
        receivers=[r.mark or r.name for r in receivers],
    )
    forms = [found.levels[k] if k < len(found.levels) else Affine() for k in used.tolist()]
    forms += [r.signal.times(link.gain) for r, (_, link, _) in zip(receivers, links, strict=True)]
    terms = terms_of(
        form,
        [*forms, *rows, *_denominators(found), *_unused(found, receivers)],
        margins.powers + carried,
    )
    _check_signs(terms, names, level, len(rows))
    terms = terms.where(terms.form < len(forms) + len(rows))
    utilities = range(len(found.utilities))
    table: list[tuple[type, float, float, float]] = [
        (link.function, link.parameter, link.gain * floor, link.gain * link.top)
        for _, link, floor in links
    ]
    table += [(Sinr, 0.0, margins.bounds[s][0], margins.bounds[s][1]) for s in scalars]
    table += [(Utility if alpha else Sinr, alpha, 0.0, math.inf) for alpha, _ in found.utilities]
    size = np.array(
        [m.size for m in form.matrices] + [1] * len(margins.powers + carried), dtype=int
    )
    terms = _without_own_signals(terms, table, level, size)
    values = _coefficients(
        rows,
        [*(s for s, _, _ in links), *[None] * len(scalars), *(UTILITIES + u for u in utilities)],
    )
    arguments = _coefficients(
        rows, [*[None] * len(links), *scalars, *(ARGUMENTS + u for u in utilities)]
    )
    equal = np.array([False] * FIRST_CONSTRAINT + [row.equal for row in found.rows])
    harmful = (values < 0) | (values != 0) & (equal | (np.arange(len(rows)) == DENOMINATOR))[
        :, None
    ]
    if harmful.any():
        raise _harmed(int(harmful.any(1).argmax()), names, equal)
    parameter, floor, top = np.reshape([own[1:] for own in table], (-1, 3)).astype(float).T.copy()
    problem = LinkProblem(
        constant_signal=np.array([r.signal.constant for r in receivers], dtype=float),
        binary=np.array(
            [False] * len(links)
            + [form.scalars[s].binary for s in scalars]
            + [False] * len(utilities),
            dtype=bool,
        ),
        implied=np.array([False] * FIRST_CONSTRAINT + [row.implied for row in found.rows]),
        auxiliary=np.array(
            [(first_carried + k, FIRST_CONSTRAINT + r) for k, r in enumerate(found.carried)],
            dtype=int,
        ).reshape(-1, 2),
        size=size,
        **terms.table(len(size)),
        level=level,
        kind=np.array([FUNCTIONS.index(own[0]) for own in table], dtype=int),
        parameter=parameter,
        floor=floor,
        top=top,
        values=values,
        arguments=arguments,
        constant=np.array([row.constant for row in rows]),
        equal=equal,
        ratio=below is not None,
        offset=offset * (below is not None),
        prices=np.eye(len(rows))[OBJECTIVE],
        enforced=np.arange(len(rows)) >= FIRST_CONSTRAINT,
        lower=np.zeros(len(used)),
        upper=np.full(len(used), np.inf),
    )
    if problem.ratio:
        _check_ratio(problem, form.objective_name)
    binaries = [s for s in scalars if form.scalars[s].binary]
    return Layout(with_tight_switches(problem, rows, binaries, names.covariances), names, scalars)


def _check_dispersions(
    rows: list[Affine], row_names: list[str], links: list[tuple[int | None, Link, float]]
) -> None:
    """Refuse a dispersion that has not become part of a short-packet rate."""
    for symbol, link, _ in links:
        if link.function is Dispersion:
            name = next(n for n, row in zip(row_names, rows, strict=True) if symbol in row.terms)
            raise NotLinks(
                f"'{name}' has the dispersion of an SINR without a rate that it lowers",
                "It can stand only in a short-packet rate, ln(1 + g) - a sqrt(1 - (1 + g)**-2), "
                "and such a rate can have a floor but no ceiling.",
            )


def _harmed(row: int, names: Names, equal: Array) -> NotLinks:
    """Say why a row that loses by a higher SINR cannot be taken."""
    reason = f"'{names.rows[row]}' does not gain from each higher SINR"
    if row < FIRST_CONSTRAINT:
        return NotLinks(reason)
    cause = "an equation on" if equal[row] else "a ceiling on"
    return NotLinks(f"{reason}: it is {cause} a rate or another function of one", CEILING_ADVICE)


def _coefficients(rows: list[Affine], symbols: list[int | None]) -> Array:
    table = np.zeros((len(rows), len(symbols)))
    place = {s: v for v, s in enumerate(symbols)}
    for r, row in enumerate(rows):
        for s in row.terms.keys() & place.keys():
            table[r, place[s]] = row.terms[s]
    return table


def _denominators(found: Translation) -> list[Affine]:
    """What the reading took to be positive. It is, if the terms in these are."""
    algebra, bounds, distinct = found.algebra, found.margins.bounds, {}
    for affine, name in algebra.positive:
        if affine.constant <= 0 or not is_linear(algebra, affine):
            raise NotLinks(f"'{name}' has a denominator that may not be positive")
        distinct[frozenset(affine.terms.items())] = affine, name
    unproved = []
    for affine, name in distinct.values():
        expanded = algebra.expanded(affine)
        if max(expanded.terms, default=-1) >= 0 and any(
            s >= 0 and (c < 0 or bounds[s][0] < 0) for s, c in expanded.terms.items()
        ):
            raise NotLinks(f"'{name}' has a denominator that may not be positive")
        if not found.is_level(affine):
            unproved.append(expanded)
    return unproved


def _unused(found: Translation, used: list[Receiver]) -> list[Affine]:
    """A receiver that no row needs in the end was still taken to have a nonnegative SINR."""
    known = set(map(id, used))
    others = [r for r in found.receivers if id(r) not in known]
    return [r.signal for r in others] + [found.levels[r.level] for r in others if r.level >= 0]


def _check_signs(terms: TermList, names: Names, level: Array, rows: int) -> None:
    levels = int(level.max(initial=-1)) + 1
    first_row = levels + len(level)
    for form in terms.form[
        (terms.weight < 0) & ((terms.form < first_row) | (terms.form >= first_row + rows))
    ][:1]:
        link = np.searchsorted(level, form) if form < levels else form - levels
        where = f"'{names.variables[link]}'" if form < first_row else "it"
        raise NotLinks(
            f"{where} has a signal, an interference or a denominator that can be negative"
        )


def _without_own_signals(
    terms: TermList,
    table: list[tuple[type[Function], float, float, float]],
    level: Array,
    size: Array,
) -> TermList:
    """Where a rate's own signal is part of its level, move that part into its function."""
    levels = int(level.max(initial=-1)) + 1
    is_signal = (terms.form >= levels) & (terms.form < levels + len(level))
    link = terms.form[is_signal] - levels
    pairs = terms.form * len(size) + terms.block
    for t in np.unique(link[np.isin(level[link] * len(size) + terms.block[is_signal], pairs)]):
        function, _, floor, top = table[t]
        if function is Rate and np.count_nonzero(level == level[t]) == 1:
            if (found := own_share(terms, int(level[t]), levels + t, size)) and found[
                0
            ] * floor < 1:
                share, terms = found
                floor, top = (
                    g / (1 - share * g) if share * g < 1 else math.inf for g in (floor, top)
                )
                table[t] = DistortedRate, share, floor, top
    return terms


def _check_ratio(problem: LinkProblem, name: str) -> None:
    in_row = problem.quantity - problem.rows.start
    falls = (problem.weight < 0) & ((in_row == OBJECTIVE) | (in_row == DENOMINATOR))
    arguments = problem.arguments[OBJECTIVE]
    least = problem.constant[OBJECTIVE] + extended_dot(
        problem.function_values(problem.floor), problem.values[OBJECTIVE]
    )
    least += extended_dot(np.where(arguments > 0, problem.floor, problem.top), arguments)
    if falls.any() or not (
        least >= -1e-14 * abs(problem.constant[OBJECTIVE]) and problem.least_denominator > 0
    ):
        raise NotLinks(f"'{name}' is a ratio whose numerator or denominator may not be positive")
