"""Show a program as text, for those who write a rewriting."""

from pyomo_miso.reading.affine import Affine
from pyomo_miso.reading.linear import matrices_in
from pyomo_miso.reading.program import Program
from pyomo_miso.reading.symbols import Scalar, Symbol


def as_text(program: Program) -> str:
    """Return the objective, the rows and the bounds, and then each function with its arguments.

    A part that is linear in the covariances is shown only by the names of those.
    """
    functions = [symbol for symbol in program.symbols if not isinstance(symbol, Scalar)]
    names: dict[Symbol, str] = {symbol: f"f{n}" for n, symbol in enumerate(functions, 1)}

    def text(affine: Affine) -> str:
        parts = [f"{affine.constant:g}"] if affine.constant else []
        parts += [f"{c:g} {names.get(symbol, symbol.name)}" for symbol, c in affine.terms.items()]
        if affine.linear:
            parts.append(f"linear({', '.join(matrix.name for matrix in matrices_in([affine]))})")
        return " + ".join(parts) or "0"

    lines = [f"maximise {text(program.objective)}"]
    if program.denominator is not None:
        lines.append(f"over {text(program.denominator)}")
    for row in program.rows:
        lines.append(f"{row.name}: {row.lower:g} <= {text(row.body)} <= {row.upper:g}")
    for scalar, (lower, upper) in program.bounds.items():
        lines.append(f"{lower:g} <= {scalar.name} <= {upper:g}")
    for symbol in functions:
        parameters = [str(getattr(own, "__name__", own)) for own in symbol.parameters]
        inside = "; ".join([*map(text, symbol.args), *parameters])
        lines.append(f"{names[symbol]} = {type(symbol).__name__}({inside})")
    return "\n".join(lines)
