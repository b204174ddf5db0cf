"""Lay a Form out as a general Problem."""

from dataclasses import dataclass

import numpy as np

from pyomo_miso.arrays import EPS, ONE, Array, Factored, Linear, adjoint, dense, semidefinite
from pyomo_miso.general.atoms import FUNCTIONS
from pyomo_miso.general.problem import Atom, Block, Point, Problem
from pyomo_miso.general.structure import Structure
from pyomo_miso.reading.algebra import Affine, folded
from pyomo_miso.reading.checks import check
from pyomo_miso.reading.denominators import Assumptions
from pyomo_miso.reading.form import Form, Solution
from pyomo_miso.reading.lifting import lifted
from pyomo_miso.reading.refusal import ModelError


@dataclass(frozen=True)
class GeneralModel:
    """A checked problem, with the way between its points and the model's variables."""

    form: Form
    lifted: Form
    structure: Structure
    fallback: str = ""  # why it is not of the link form

    @property
    def relaxed_nulls(self) -> list[str]:
        """The covariances that may use directions which their nulls receive faintly."""
        return [block.name for block in self.structure.problem.blocks if block.relaxed_nulls]

    def solution(self, point: Point) -> Solution:
        pairs = zip(self.structure.problem.blocks, point.matrices, strict=True)
        return self.form.own_part(
            Solution(
                [block.basis @ Factored.of(matrix).columns() for block, matrix in pairs],
                dict(zip(self.lifted.scalars, point.scalars.tolist(), strict=True)),
            )
        )

    def point(self, solution: Solution) -> Point:
        solution = self.lifted.padded(solution)
        pairs = zip(self.structure.problem.blocks, solution.factors, strict=True)
        factors = [adjoint(block.basis) @ factor for block, factor in pairs]
        return Point(
            [factor @ adjoint(factor) for factor in factors],
            np.array([solution.scalars[symbol] for symbol in self.lifted.scalars]),
        )


def general(stated: Form, fallback: str = "") -> GeneralModel:
    """Raises ModelError unless A1-A3 can be proved. `fallback` is why it is no link problem."""
    form, algebra = lifted(stated), stated.algebra
    for name in (algebra.symbols[s].name for s, scalar in form.scalars.items() if scalar.binary):
        if fallback:
            raise ModelError(
                f"This model is not of the link form, because {fallback}. Only that form can have "
                f"integer variables such as the binary '{name}'."
            )
        raise ModelError(
            f"'{name}' is an integer variable, and only misobb branches on binary ones. Use that "
            "solver, or fix the variable and solve once for each value."
        )
    above, below = form.fraction()
    bodies = [algebra.expanded(row.body) for row in form.rows]
    tops = [algebra.expanded(a) for a in (above, below or Affine())]
    positive = [a for a, _ in algebra.positive]
    live = algebra.under([*bodies, *tops, *positive])
    atoms = [s for s in sorted(live) if s not in form.scalars]
    affines = [*bodies, *tops, *positive, *(a for s in atoms for a in algebra.symbols[s].args)]
    blocks, definite, parts = _forms(form, affines)
    slots = {s: slot for slot, s in enumerate([*form.scalars, *atoms], len(definite))}
    width = len(definite) + len(slots)
    linears = iter(
        part
        | {slots[s]: c for s, c in a.terms.items() if s >= 0}
        | ({ONE: a.constant} if a.constant else {})
        for a, part in zip(affines, parts, strict=True)
    )
    rows = np.array([dense(next(linears), width) for _ in bodies]).reshape(len(bodies), width)
    objective, denominator = next(linears), next(linears)
    assumed = [(next(linears), name) for _, name in algebra.positive]
    chain, helpers = [], []
    for symbol in (algebra.symbols[s] for s in atoms):
        args = tuple(next(linears) for _ in symbol.args)
        if symbol.kind == "abs":
            helpers.append((next(iter(args[0])), args[1]))
            args = args[:1]
        function = FUNCTIONS[symbol.kind](symbol.exponent)
        chain.append(Atom(symbol.kind, function, args, symbol.name, symbol.parametric))
    limits = [
        _limits(row.lower, row.upper, body) for row, body in zip(form.rows, bodies, strict=True)
    ]
    problem = Problem(
        blocks=blocks,
        definite=definite,
        lower=np.array([s.lower for s in form.scalars.values()]),
        upper=np.array([s.upper for s in form.scalars.values()]),
        atoms=chain,
        rows=rows,
        row_lower=np.array([lower for lower, _ in limits]),
        row_upper=np.array([upper for _, upper in limits]),
        row_names=[row.name for row in form.rows],
        objective=objective,
        denominator=denominator if below else None,
        offset=form.objective.constant,
        helpers=helpers,
    )
    assumptions = Assumptions(assumed, [row.assumes for row in form.rows], form.objective_assumes)
    return GeneralModel(stated, form, check(problem, form.objective_name, assumptions), fallback)


def _limits(lower: float, upper: float, body: Affine) -> tuple[float, float]:
    """Return the limits on a row's terms, with its constant moved over exactly."""
    return -folded([*body.constants(), -lower]), -folded([*body.constants(), -upper])


def _forms(form: Form, affines: list[Affine]) -> tuple[list[Block], Array, list[Linear]]:
    """Split each affine's matrices into a PSD, an NSD and an indefinite form; share equal ones."""
    pieces: dict[tuple[int, int], dict[int, Array]] = {}
    for index, (holders, matrices) in enumerate(form.coefficients(affines)):
        signs = np.where(semidefinite(matrices), 1, np.where(semidefinite(-matrices), -1, 0))
        for holder, sign, matrix in zip(holders.tolist(), signs.tolist(), matrices, strict=True):
            pieces.setdefault((holder, sign), {})[index] = matrix
    known: dict[object, list[tuple[int, Array]]] = {}
    held: list[dict[int, Array]] = [{} for _ in form.matrices]
    definite: list[bool] = []
    parts: list[Linear] = [{} for _ in affines]
    for (holder, sign), piece in pieces.items():
        flat = np.concatenate([matrix.ravel() for matrix in piece.values()])
        factor = float(abs(flat).max()) * (sign or 1)
        flat, similar = flat / factor, known.setdefault((abs(sign), *piece), [])
        slot = next((s for s, f in similar if (abs(f - flat) <= 8 * EPS * abs(f)).all()), None)
        if slot is None:
            slot = len(definite)
            similar.append((slot, flat))
            definite.append(sign != 0)
            for index, matrix in piece.items():
                held[index][slot] = matrix / factor
        parts[holder][slot] = factor
    blocks = [
        Block(
            m.name,
            np.array(list(own), dtype=int),
            np.array(list(own.values()), dtype=complex).reshape(-1, m.size, m.size),
            np.eye(m.size),
            np.zeros(len(own)),
        )
        for m, own in zip(form.matrices, held, strict=True)
    ]
    return blocks, np.array(definite, dtype=bool), parts
