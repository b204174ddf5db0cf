"""Lay a fully rewritten program out as the arrays of a LinkProblem."""

from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.links.engine.problem import (
    DENOMINATOR,
    FIRST_CONSTRAINT,
    OBJECTIVE,
    LinkProblem,
    Names,
)
from pyomo_miso.forms.links.reading.big_m import with_tight_switches
from pyomo_miso.forms.links.reading.checks import check_terms
from pyomo_miso.forms.links.reading.distortion import Variable, without_own_signals
from pyomo_miso.forms.links.reading.uplink import channels_of
from pyomo_miso.functions import FUNCTIONS, Rate, Sinr, Utility
from pyomo_miso.functions.table import stacked
from pyomo_miso.reading.affine import Affine
from pyomo_miso.reading.algebra import Algebra
from pyomo_miso.reading.denominators import unproved_denominators
from pyomo_miso.reading.editing import Substitution
from pyomo_miso.reading.factoring import TermList, factored_terms
from pyomo_miso.reading.floors import floors_of, is_absorbed
from pyomo_miso.reading.program import Applied, Program, Row
from pyomo_miso.reading.refusal import NegativeSinr, Unfit
from pyomo_miso.reading.sinr import (
    Knots,
    Level,
    Link,
    Receiver,
    SharedRate,
    UtilityOf,
    links_in,
)
from pyomo_miso.reading.symbols import Scalar, Symbol, expanded


class Layout(NamedTuple):
    """The problem has the program's matrices and scalars, in the program's order."""

    problem: LinkProblem
    names: Names
    applied: list[Applied]  # the exact rewritings that were made on the arrays


def lay_out(program: Program) -> Layout:
    """Return the arrays of a program.

    Raises:
        Unfit: It has a term that the link form lacks, or an SINR that could be negative.
    """
    rows, floors = _rows_and_floors(program)
    bodies, shares = _without_shared_rates(program, [expanded(row.body) for row in rows])
    links, level = _links_by_level(bodies, floors)
    uplink = channels_of(program, links)
    names = _names(program, links, rows)

    terms = _terms(program, links, level, bodies, names)
    size = np.array([matrix.size for matrix in program.matrices], dtype=int)
    knots = list(dict.fromkeys(t.parameter for t in links if isinstance(t.parameter, Knots)))
    plain = [_variable_of(link, floors, knots) for link in links]
    is_shared = np.array([link in shares for link in links])
    terms, variables = without_own_signals(terms, plain, level, size, is_shared)
    distorted = [names.variables[t] for t, old in enumerate(plain) if variables[t] is not old]

    utilities = {next(iter(u.args[0].terms)): u for u in program.all_of(UtilityOf)}
    for scalar, bounds in program.bounds.items():
        if scalar in utilities:
            variables.append(Variable(Utility, utilities[scalar].alpha, *bounds))
        else:
            variables.append(Variable(Sinr, 0.0, *bounds))
    scalars = list(program.bounds)
    levels = int(level.max(initial=-1)) + 1
    share = np.full(levels, -1)
    for t in np.flatnonzero(is_shared):
        share[level[t]] = len(links) + scalars.index(shares[links[t]])
    auxiliary = [
        (program.matrices.index(row.defines), r, row.body.linear[row.defines.entries[0]])
        for r, row in enumerate(rows)
        if row.defines
    ]
    problem = LinkProblem(
        size=size,
        **_by_covariance(terms, len(size)),
        auxiliary=np.array(auxiliary, dtype=int).reshape(-1, 3),
        uplink=uplink,
        level=level,
        constant_signal=np.array([t.gain * t.receiver.signal.constant for t in links], dtype=float),
        share=share,
        tables=stacked([own.table for own in knots]),
        lower=np.zeros(levels),
        upper=np.full(levels, np.inf),
        kind=np.array([FUNCTIONS.index(v.function) for v in variables], dtype=int),
        parameter=np.array([v.parameter for v in variables], dtype=float),
        floor=np.array([v.floor for v in variables], dtype=float),
        top=np.array([v.top for v in variables], dtype=float),
        binary=np.array([False] * len(links) + [s.binary for s in scalars], dtype=bool),
        constant=np.array([body.constant for body in bodies]),
        values=_coefficients(bodies, [*links, *map(utilities.get, scalars)]),
        arguments=_coefficients(bodies, [*[None] * len(links), *scalars]),
        enforced=np.arange(len(rows)) >= FIRST_CONSTRAINT,
        equal=np.array([row.equal for row in rows]),
        implied=np.array([row.implied for row in rows]),
        prices=np.eye(1, len(rows), OBJECTIVE)[0],
        ratio=program.denominator is not None,
        offset=program.offset,
    )
    if problem.ratio:
        _check_ratio(problem, program.objective_name)
    binaries: list[Scalar] = [scalar for scalar in scalars if scalar.binary]
    problem, shrunk = with_tight_switches(problem, bodies, binaries, names.covariances)
    changes = {
        "own distortion moved into the rate": distorted,
        "big M shrunk": [names.rows[r] for r in shrunk],
    }
    applied = [Applied(name, True, tuple(dict.fromkeys(c))) for name, c in changes.items() if c]
    return Layout(problem, names, applied)


def _rows_and_floors(program: Program) -> tuple[list[Row], dict[Receiver, float]]:
    """Return the objective, its denominator and the constraints, and apart the floors on SINRs."""
    floors = []
    constraints = []
    for row in program.rows:
        if is_absorbed(row):
            floors.append(row)
        else:
            constraints.append(_signed(row))
    check_terms(program, constraints)
    fraction = program.objective, program.denominator or Affine(1.0)
    return [Row(part, program.objective_name) for part in fraction] + constraints, floors_of(floors)


def _variable_of(link: Link, floors: dict[Receiver, float], tables: list[Knots]) -> Variable:
    """Return a link's function and range. A table is named by its place among the `tables`."""
    own = link.parameter
    parameter = tables.index(own) if isinstance(own, Knots) else own
    floor = min(link.gain * floors.get(link.receiver, 0.0), link.top)
    return Variable(link.f, parameter, floor, link.top)


def _signed(row: Row) -> Row:
    """An equation gets a nonnegative constant, so that one on power alone is a limit."""
    return row._replace(body=-row.body) if row.equal and row.body.constant < 0 else row


def _without_shared_rates(
    program: Program, bodies: list[Affine]
) -> tuple[list[Affine], dict[Link, Scalar]]:
    """Write each rate with a time share as a link on a level of its own, and return the shares."""
    images = {}
    shares = {}
    for symbol in program.all_of(SharedRate):
        share, signal, interference = map(expanded, symbol.args)
        level = Affine.of(Level(symbol.name, (interference,)))
        receiver = Receiver(symbol.name, (signal, level))
        if not receiver.linear:
            raise Unfit(f"'{symbol.name}' has a time share in a rate that is not linear")
        images[symbol] = Link(symbol.name, (Affine.of(receiver),), Rate)
        shares[images[symbol]] = next(s for s in share.terms if isinstance(s, Scalar))
    if not images:
        return bodies, shares
    with_links = Substitution(Algebra(), {s: Affine.of(link) for s, link in images.items()})
    return list(map(with_links, bodies)), shares


def _links_by_level(
    bodies: list[Affine], floors: dict[Receiver, float]
) -> tuple[list[Link], Array]:
    """Return the links that some row or floor needs, and their levels [link] in rising order."""
    links = sorted({link for body in bodies for link in links_in(body)}, key=lambda t: t.serial)
    held = {t.receiver for t in links if t.gain * floors.get(t.receiver, 0.0) <= t.top}
    only_floors = sorted(floors.keys() - held, key=lambda receiver: receiver.serial)
    links += [Link(receiver.name, (Affine.of(receiver),)) for receiver in only_floors]
    # A link without interference has a level to itself, after all the others.
    keys = {t: (0, t.receiver.level.serial) if t.receiver.level else (1, t.serial) for t in links}
    links.sort(key=keys.__getitem__)
    numbers = {key: k for k, key in enumerate(sorted(set(keys.values())))}
    return links, np.array([numbers[keys[link]] for link in links], dtype=int)


def _names(program: Program, links: list[Link], rows: list[Row]) -> Names:
    receivers = [link.receiver for link in links]
    marks = [receiver.level.marks if receiver.level else () for receiver in receivers]
    return Names(
        covariances=[matrix.name for matrix in program.matrices],
        variables=[symbol.name for symbol in (*receivers, *program.bounds)],
        rows=[row.name for row in rows],
        receivers=[
            " + ".join(mark.name for mark in own) or receiver.name
            for receiver, own in zip(receivers, marks, strict=True)
        ],
    )


def _terms(
    program: Program, links: list[Link], level: Array, bodies: list[Affine], names: Names
) -> TermList:
    """Return the terms of all quantities, once those that must be nonnegative are proved so."""
    first_links = np.unique(level, return_index=True)[1].tolist()
    sides = [links[t].receiver.interference for t in first_links]
    sides += [link.receiver.signal * link.gain for link in links]
    # A receiver that no row needs in the end was still taken to have a nonnegative SINR.
    used = {link.receiver for link in links}
    unused = [receiver for receiver in program.all_of(Receiver) if receiver not in used]
    assumed = [side for receiver in unused for side in (receiver.signal, receiver.interference)]
    assumed += unproved_denominators(program)

    terms = factored_terms([*sides, *bodies, *assumed], program.matrices)
    is_assumed = terms.affine >= len(sides) + len(bodies)
    negative = terms.affine[(terms.weight < 0) & ((terms.affine < len(sides)) | is_assumed)]
    if len(negative):
        owners = [*first_links, *range(len(links))]
        where = f"'{names.variables[owners[negative[0]]]}'" if negative[0] < len(sides) else "it"
        raise NegativeSinr(
            f"{where} has a signal, an interference or a denominator that can be negative"
        )
    return terms.where(~is_assumed)


def _by_covariance(terms: TermList, covariances: int) -> dict[str, Array]:
    """Return the [covariance, term] arrays of a LinkProblem. A quantity's terms stand together."""
    terms = terms.where(np.lexsort((terms.affine, terms.matrix)))
    place = np.arange(len(terms.matrix)) - np.searchsorted(terms.matrix, terms.matrix)
    columns = {
        "quantity": terms.affine,
        "weight": terms.weight,
        "is_trace": terms.is_trace,
        "vectors": terms.vectors,
    }
    found = {}
    for name, column in columns.items():
        shape = covariances, place.max(initial=0) + 1, *column.shape[1:]
        found[name] = np.zeros(shape, column.dtype)
        found[name][terms.matrix, place] = column
    return found


def _coefficients(bodies: list[Affine], symbols: list[Symbol | None]) -> Array:
    """Return [row, variable] the coefficients of one symbol for each variable, or of none."""
    table = np.zeros((len(bodies), len(symbols)))
    place = {symbol: v for v, symbol in enumerate(symbols)}
    for r, body in enumerate(bodies):
        for symbol, coefficient in body.terms.items():
            if symbol in place:
                table[r, place[symbol]] = coefficient
    return table


def _check_ratio(problem: LinkProblem, name: str) -> None:
    in_denominator = problem.quantity == problem.rows.start + DENOMINATOR
    if (problem.weight[in_denominator] < 0).any() or not problem.least_denominator > 0:
        raise Unfit(f"'{name}' is a ratio whose denominator may not be positive")
