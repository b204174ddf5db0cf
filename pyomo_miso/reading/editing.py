"""The edits that rewritings make to a program, with the maps of points that go with them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from pyomo_miso.reading.affine import Affine, total
from pyomo_miso.reading.algebra import Algebra
from pyomo_miso.reading.judge import evaluate
from pyomo_miso.reading.program import Bounds, Program, Row, Solution
from pyomo_miso.reading.pushes import Occurrence, pushed_expressions
from pyomo_miso.reading.refusal import Unfit
from pyomo_miso.reading.rewriting import Step
from pyomo_miso.reading.symbols import Matrix, Scalar, Symbol

Finish = Callable[[Affine], Affine]


class Editor:
    """Collects the edits of one rewriting, and makes its `Step`.

    A new unknown comes with the expression that gives its value on the way forward. A scalar that
    is removed comes with the expression that gives its value on the way back.
    """

    def __init__(self, program: Program) -> None:
        self._old = program
        self._program = program
        self.rows = list(program.rows)
        """The rows of the new program. A rewriting may replace, add and remove them."""
        self._bounds = dict(program.bounds)
        self._matrices = list(program.matrices)
        self._new_values: dict[Scalar | Matrix, Affine] = {}
        self._old_values: dict[Scalar, Affine] = {}
        self._components: list[str] = []

    @cached_property
    def algebra(self) -> Algebra:
        """It knows the old program's symbols."""
        return self._old.algebra()

    def at(self, name: str) -> Algebra:
        """Note that this component is being rewritten, and return the algebra for doing so."""
        self._components.append(name)
        self.algebra.where = name
        return self.algebra

    def add_scalar(self, scalar: Scalar, bounds: Bounds, value: Affine) -> Affine:
        """Add a scalar within bounds. `value` is an expression in the old unknowns."""
        self._bounds[scalar] = bounds
        self._new_values[scalar] = value
        return Affine.of(scalar)

    def add_matrix(self, matrix: Matrix) -> None:
        """Add a matrix. The rewriting itself has to give it a value on the way forward."""
        self._matrices.append(matrix)

    def replace_matrix(self, old: Matrix, new: Matrix) -> None:
        """Put one matrix in the place of another. The rewriting itself has to map their values."""
        self._matrices[self._matrices.index(old)] = new

    def add_power(self, matrix: Matrix, value: Affine) -> Affine:
        """Add a 1 x 1 matrix. `value` is an expression in the old unknowns."""
        self.add_matrix(matrix)
        self._new_values[matrix] = value
        return matrix.entry()

    def remove_scalar(self, scalar: Scalar, value: Affine) -> None:
        """Remove a scalar. `value` is an expression in the new unknowns."""
        del self._bounds[scalar]
        self._old_values[scalar] = value

    def set_bounds(self, scalar: Scalar, bounds: Bounds) -> None:
        """Give a scalar other bounds."""
        self._bounds[scalar] = bounds

    def add_row(self, body: Affine, name: str, of_bound: bool = False) -> None:
        """Add the constraint body >= 0. `name` is for messages, and `of_bound` is as in `Row`."""
        self.rows.append(Row(body, name, of_bound=of_bound))

    def set_objective(self, objective: Affine, denominator: Affine | None) -> None:
        """Give the program another objective, with or without a denominator."""
        self._program = replace(self._program, objective=objective, denominator=denominator)

    def set_body(self, r: int, body: Affine) -> None:
        """Give row r another body."""
        self.rows[r] = self.rows[r]._replace(body=body)

    def remove_rows(self, places: Iterable[int]) -> None:
        """Remove the rows at these places."""
        gone = set(places)
        self.rows = [row for r, row in enumerate(self.rows) if r not in gone]

    def replace_terms(self, images: Mapping[Occurrence, Affine]) -> None:
        """Replace terms where they are pushed in the given way, but not inside other symbols."""

        def replaced(affine: Affine, push: int) -> Affine:
            found = {}
            for symbol, c in affine.terms.items():
                image = images.get(Occurrence(symbol, push if c > 0 else -push))
                if image is not None:
                    found[symbol] = image * c
            return total([affine.without(found), *found.values()]) if found else affine

        program = replace(self._program, rows=tuple(self.rows))
        self._set_expressions([replaced(*pair) for pair in pushed_expressions(program)])

    def substitute(self, images: Mapping[Symbol, Affine], finish: Finish | None = None) -> None:
        """Replace symbols at every depth, and rebuild the functions that hold them.

        The arguments are those of `Substitution`.
        """
        image_of = Substitution(self.algebra, images, finish)
        program = replace(self._program, rows=tuple(self.rows))
        self._set_expressions([image_of(affine) for affine, _ in program.expressions()])
        positive = [own._replace(denominator=image_of(own.denominator)) for own in program.positive]
        self._program = replace(self._program, positive=tuple(positive))

    def _set_expressions(self, affines: Sequence[Affine]) -> None:
        objective, *bodies = affines
        denominator = None if self._program.denominator is None else bodies.pop(0)
        self.set_objective(objective, denominator)
        for r, body in enumerate(bodies):
            if body is not self.rows[r].body:
                self.set_body(r, body)

    def step(self, looseness: Callable[[Solution], str] = lambda solution: "") -> Step:
        """Return the step that the edits amount to. `looseness` is as in `Step`."""
        old = self._old
        new = replace(
            self._with_new_assumptions(), bounds=self._bounds, matrices=tuple(self._matrices)
        )

        def forward(solution: Solution) -> Solution:
            return _with_values(old, solution, self._new_values, new.bounds)

        def backward(solution: Solution) -> Solution:
            return _with_values(new, solution, self._old_values, old.bounds)

        return Step(new, forward, backward, self._components, looseness)

    def _with_new_assumptions(self) -> Program:
        """Return the program with the denominators that the edits have taken to be positive.

        The objective and each row that has changed are taken to rest on all of those.
        """
        program = self._program
        assumed = self.algebra.positive if "algebra" in vars(self) else []
        if not assumed:
            return replace(program, rows=tuple(self.rows))
        places = tuple(range(len(program.positive), len(program.positive) + len(assumed)))
        unchanged = {row.body for row in self._old.rows}
        rows = [
            row if row.body in unchanged else row._replace(assumes=row.assumes + places)
            for row in self.rows
        ]
        return replace(
            program,
            rows=tuple(rows),
            positive=(*program.positive, *assumed),
            objective_assumes=program.objective_assumes + places,
        )


def _with_values(
    program: Program,
    solution: Solution,
    definitions: Mapping[Scalar | Matrix, Affine] | Mapping[Scalar, Affine],
    bounds: Mapping[Scalar, Bounds],
) -> Solution:
    """Return a point of the program with values for further unknowns, within their bounds."""
    if not definitions:
        return solution
    factors = dict(solution.factors)
    scalars = dict(solution.scalars)
    numbers = evaluate(program, solution, list(definitions.values()))
    for unknown, number in zip(definitions, numbers, strict=True):
        if isinstance(unknown, Matrix):
            factors[unknown] = np.sqrt([[number if number > 0 else 0.0]]) + 0j
        else:
            scalars[unknown] = bounds[unknown].clip(number)
    return Solution(factors, scalars)


class Substitution:
    """A function that replaces some symbols in any expression, at every depth."""

    def __init__(
        self, algebra: Algebra, images: Mapping[Symbol, Affine], finish: Finish | None = None
    ) -> None:
        """Prepare the substitution.

        Args:
            algebra: It rebuilds the functions whose arguments change.
            images: What some symbols become. The symbols inside these are not replaced.
            finish: It is applied to each expression, from the inside out. It returns the very same
                object if it changes nothing.
        """
        self._algebra = algebra
        self._images: dict[Symbol, Affine | None] = dict(images)  # None for an unchanged symbol
        self._finish = finish

    def __call__(self, affine: Affine) -> Affine:
        """Return the expression with the images in it; the very same object if it has none."""
        parts = {}
        for symbol in affine.terms:
            image = self._image(symbol)
            if image is not None:
                parts[symbol] = [_times(image, c, affine) for c in affine.coefficients(symbol)]
        if parts:
            summands = (part for own in parts.values() for part in own)
            affine = self._algebra.with_rates(total([affine.without(parts), *summands]))
        return self._finish(affine) if self._finish else affine

    def _image(self, symbol: Symbol) -> Affine | None:
        if symbol not in self._images:
            args = tuple(map(self, symbol.args))
            self._algebra.where = symbol.name
            changed = args != symbol.args
            try:
                self._images[symbol] = symbol.rebuilt(self._algebra, *args) if changed else None
            except (ArithmeticError, ValueError):  # an argument has become a constant
                raise Unfit(f"'{symbol.name}' has no value where its variables are best") from None
        return self._images[symbol]


def _times(image: Affine, coefficient: float, source: Affine) -> Affine:
    """Return image * coefficient, which is to replace a term of `source`.

    If M in M - M z is inexact, then so is the -M that z = 1 - w gives, and the two cancel.
    """
    product = image * coefficient
    if product.constant and -product.constant in source.rounding.inexact:
        rounding = product.rounding._replace(
            inexact=(product.constant,), mass=abs(product.constant)
        )
        return replace(product, rounding=rounding)
    return product
