"""Lay a program out as a problem of the general form."""

import numpy as np

from pyomo_miso.base.arrays import EPS, ONE, Array, Linear, dense, semidefinite
from pyomo_miso.base.clock import check_time
from pyomo_miso.forms.general.engine.problem import Atom, Block, Problem
from pyomo_miso.forms.general.reading.denominators import Assumptions
from pyomo_miso.reading.affine import Affine, folded
from pyomo_miso.reading.algebra import Algebra
from pyomo_miso.reading.linear import LinearTerms, dense_terms
from pyomo_miso.reading.program import Program
from pyomo_miso.reading.symbols import Abs, Power, Quotient, Scalar, Symbol, expanded, symbols_under


def lay_out(program: Program) -> tuple[Problem, str, Assumptions]:
    """The problem's vector z has the covariances' parts, then the scalars, and then the atoms."""
    above, below = program.fraction()
    bodies = [expanded(row.body) for row in program.rows]
    objective = expanded(above)
    denominator = expanded(below or Affine())
    outer = [*bodies, objective, denominator, *(own.denominator for own in program.positive)]
    atoms = _atoms(outer)
    affines = [*outer, *(arg for args in atoms.values() for arg in args)]
    blocks, definite, parts = _covariance_parts(program, affines)
    symbols: list[Symbol] = [*program.bounds, *atoms]
    slots = {symbol: slot for slot, symbol in enumerate(symbols, len(definite))}
    linear: dict[Affine, Linear] = {}
    for affine, part in zip(affines, parts, strict=True):
        linear[affine] = part | {slots[symbol]: c for symbol, c in affine.terms.items()}
        linear[affine] |= {ONE: affine.constant} if affine.constant else {}

    chain = []
    helpers = []
    for symbol, arguments in atoms.items():
        args = tuple(linear[argument] for argument in arguments)
        if isinstance(symbol, Abs):
            helpers.append((next(iter(args[0])), args[1]))
            args = args[:1]
        chain.append(Atom(symbol.kind, symbol.function(), args, symbol.name, symbol.only_of_marks))
    width = len(definite) + len(slots)
    pairs = list(zip(program.rows, bodies, strict=True))
    problem = Problem(
        blocks=blocks,
        definite=definite,
        lower=np.array([bounds.lower for bounds in program.bounds.values()]),
        upper=np.array([bounds.upper for bounds in program.bounds.values()]),
        atoms=chain,
        rows=np.array([dense(linear[body], width) for body in bodies]).reshape(len(bodies), width),
        row_lower=np.array([_less_constant(row.lower, body) for row, body in pairs]),
        row_upper=np.array([_less_constant(row.upper, body) for row, body in pairs]),
        row_names=[row.name for row in program.rows],
        objective=linear[objective],
        denominator=None if below is None else linear[denominator],
        offset=program.objective.constant,
        helpers=helpers,
    )
    assumed = [(linear[own.denominator], own.name) for own in program.positive]
    by_row = [row.assumes for row in program.rows]
    return problem, program.objective_name, Assumptions(assumed, by_row, program.objective_assumes)


def _atoms(affines: list[Affine]) -> dict[Symbol, tuple[Affine, ...]]:
    """Return the functions in these expressions with their arguments, the inner ones first.

    A quotient is the product of its numerator and a reciprocal.
    """
    symbols = [symbol for symbol in symbols_under(affines) if not isinstance(symbol, Scalar)]
    algebra = Algebra(symbols)
    found: dict[Symbol, tuple[Affine, ...]] = {}
    for symbol in symbols:
        args = symbol.args
        if isinstance(symbol, Quotient):
            algebra.where = symbol.name
            args = args[0], algebra.atom(Power, args[1:], -1.0)
            found |= {reciprocal: reciprocal.args for reciprocal in args[1].terms}
        found[symbol] = args
    return found


def _less_constant(limit: float, body: Affine) -> float:
    """Return the limit on a row's terms, with its constant moved over exactly."""
    return -folded([*body.constants(), -limit])


def _covariance_parts(
    program: Program, affines: list[Affine]
) -> tuple[list[Block], Array, list[Linear]]:
    """Split each expression's matrices into a PSD, an NSD and an indefinite part.

    Parts that are multiples of each other share one entry of z.

    Returns:
        The covariances' blocks, which entries are definite, and each expression in those entries.
    """
    known: dict[object, list[tuple[int, Array]]] = {}
    held: list[dict[int, Array]] = [{} for _ in program.matrices]
    definite: list[bool] = []
    parts: list[Linear] = [{} for _ in affines]
    for (affine, sign), piece in _by_sign(program, affines).items():
        flat = np.concatenate([matrix.ravel() for matrix in piece.values()])
        factor = float(abs(flat).max()) * (sign or 1)
        flat = flat / factor
        check_time()
        similar = known.setdefault((abs(sign), (flat != 0).tobytes(), *piece), [])
        slot = next((s for s, f in similar if (abs(f - flat) <= 8 * EPS * abs(f)).all()), None)
        if slot is None:
            slot = len(definite)
            similar.append((slot, flat))
            definite.append(sign != 0)
            for j, matrix in piece.items():
                held[j][slot] = matrix / factor
        parts[affine][slot] = factor
    blocks = [
        Block(
            m.name,
            np.array(list(own), dtype=int),
            np.array(list(own.values()), dtype=complex).reshape(-1, m.size, m.size),
            np.eye(m.size),
            np.zeros(len(own)),
        )
        for m, own in zip(program.matrices, held, strict=True)
    ]
    return blocks, np.array(definite, dtype=bool), parts


def _by_sign(program: Program, affines: list[Affine]) -> dict[tuple[int, int], dict[int, Array]]:
    """Return the matrices by the expression's place and their sign, and then by covariance."""
    entries: list[tuple[int, int, int, Array]] = []
    terms = LinearTerms.of(affines, program.matrices)
    for affine, matrix, table in dense_terms(terms, program.matrices):
        signs = np.where(semidefinite(table), 1, np.where(semidefinite(-table), -1, 0))
        entries += zip(matrix.tolist(), affine.tolist(), signs.tolist(), table, strict=True)
    found: dict[tuple[int, int], dict[int, Array]] = {}
    for j, place, sign, own in sorted(entries, key=lambda entry: entry[:2]):
        found.setdefault((place, sign), {})[j] = own
    return found
