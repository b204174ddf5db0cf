"""Mark the interference that the model's author has not marked."""

from pyomo_miso.reading.affine import Affine, factor_between, multiple_of, same
from pyomo_miso.reading.algebra import Algebra
from pyomo_miso.reading.editing import Editor
from pyomo_miso.reading.linear import traces
from pyomo_miso.reading.program import Program
from pyomo_miso.reading.rewriting import Rewriting, Step
from pyomo_miso.reading.symbols import (
    Log,
    Quotient,
    Scalar,
    Symbol,
    expanded,
    has_only_marks,
    is_linear,
)


class MarkedDenominators(Rewriting[dict[Symbol, Affine]]):
    """A positive noise plus received power gets a mark where it is the base of an SINR.

    That is so under a linear numerator, and in log(d + s) - log(d). The denominator of a whole
    objective stays as it is, because one ratio needs no branching.
    """

    name = "denominator marked as interference"
    once = True  # a quotient can hold a mark and still look unmarked

    def find(self, program: Program) -> dict[Symbol, Affine]:
        """Return each symbol with the part of its arguments that is to be marked."""
        quotients = [q for q in program.all_of(Quotient) if _unmarked(q)]
        logs = [log for log in program.all_of(Log) if not log.only_of_marks]
        if not quotients and len(logs) < 2:
            return {}
        in_logs = {symbol for log in logs for symbol in log.args[0].terms}
        whole = program.objective.terms if program.fraction()[1] else {}
        tied = {s for row in program.rows if not is_linear(row.body) for s in row.body.terms}
        found: dict[Symbol, Affine] = {}
        for quotient in quotients:
            above = quotient.args[0]
            if (
                quotient not in whole
                and is_linear(above)
                and tied.isdisjoint(expanded(above).terms)
            ):
                found[quotient] = _base(quotient, quotient in in_logs)
        affines = [affine for affine, _ in program.expressions()]
        for affine in affines + program.arguments:
            found |= {log: expanded(log.args[0]) for log in _subtracted_logs(affine)}
        return {symbol: base for symbol, base in found.items() if _is_noisy_power(program, base)}

    def apply(self, program: Program, found: dict[Symbol, Affine]) -> Step:
        editor = Editor(program)
        marks: list[tuple[Affine, Affine]] = []  # each sum of received power, and its level
        images = {}
        for symbol, base in found.items():
            algebra = editor.algebra
            level = _level(editor, marks, base, symbol.name)
            algebra.where = symbol.name
            images[symbol] = _with_mark(algebra, symbol, base, level + base.constant)
        editor.substitute(images)
        return editor.step()


def _unmarked(quotient: Quotient) -> bool:
    return is_linear(quotient.args[1]) and not has_only_marks(quotient.args[1])


def _base(quotient: Quotient, in_log: bool) -> Affine:
    """In an MSE, d / (d + s), and in s / (d + s), the base is d. Otherwise it is the divisor."""
    above, below = map(expanded, quotient.args)
    factor = factor_between(above, below)
    if factor and factor > 0 and above.constant > 0:
        return above
    if factor and factor > 0 and not (above.constant or in_log):
        return below - above * factor
    return below


def _subtracted_logs(affine: Affine) -> list[Log]:
    """Return each unmarked log(d) beside which a log(d + s) stands with the other sign."""
    logs = [s for s in affine.terms if isinstance(s, Log) and is_linear(s.args[0])]
    arguments = {log: expanded(log.args[0]) for log in logs if not log.only_of_marks}
    return [
        base
        for base, part in arguments.items()
        if any(
            affine.terms[base] * affine.terms[other] < 0
            and part.count < whole.count
            and factor_between(part, whole)
            for other, whole in arguments.items()
        )
    ]


def _is_noisy_power(program: Program, base: Affine) -> bool:
    scalars = [s for s, c in base.terms.items() if isinstance(s, Scalar) and c > 0]
    binaries = sum(scalar.binary for scalar in scalars)
    is_schedule = binaries == base.count and not program.matrices
    powers = len(scalars) == len(base.terms) and (is_schedule or not binaries)
    powers &= all(program.bounds[scalar].lower >= 0 for scalar in scalars)
    received = all(trace > 0 for trace in traces(base).values())
    return base.constant > 0 and base.count > 0 and powers and received


def _level(editor: Editor, marks: list[tuple[Affine, Affine]], base: Affine, name: str) -> Affine:
    """Return the terms of the base as a multiple of a level, which is new only if it must be."""
    for body, level in marks:
        multiple = multiple_of(body, base)
        if multiple:
            return level * multiple
    label = f"interference {len(marks) + 1} in {name}"
    marks.append((base, editor.at(label).mark(base.without_constant(), label)))
    return marks[-1][1]


def _with_mark(algebra: Algebra, symbol: Symbol, base: Affine, marked: Affine) -> Affine:
    if isinstance(symbol, Log):
        return algebra.log(marked)
    above, below = map(expanded, symbol.args)
    if base.key() == above.key() and same(base, above):
        return algebra.divide(marked, below)
    return algebra.divide(above, below - base + marked)
