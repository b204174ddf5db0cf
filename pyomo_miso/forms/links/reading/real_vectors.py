"""Tell the author of a model in real and imaginary variables about `Beamformer`."""

from collections import Counter

from pyomo_miso.reading.program import Program
from pyomo_miso.reading.refusal import Unfit
from pyomo_miso.reading.symbols import Power, Scalar


def refuse_real_vectors(program: Program) -> None:
    """Raise Unfit if some expression has |h w|^2, written as squares of sums of scalars.

    Tables could bound each square, but no search would close over that many.
    """
    squares = {s for s in program.all_of(Power) if s.exponent == 2 and _is_amplitude(program, s)}
    if not squares:
        return
    inner = [(arg, symbol.name) for symbol in program.symbols for arg in symbol.args]
    for affine, name in [*program.expressions(), *inner]:
        by_vector = Counter(s.args[0].key() for s in affine.terms if s in squares)
        if max(by_vector.values(), default=0) > 1:
            raise Unfit(
                f"'{name}' has a received power in the real and imaginary parts of a beamformer",
                "Declare that with m.w = miso.Beamformer(m.K, antennas=N), and write the power as "
                "abs(h @ m.w[k])**2 and the transmit power as miso.norm(m.w[k])**2.",
            )


def _is_amplitude(program: Program, square: Power) -> bool:
    base = square.args[0]
    signed = [s for s in base.terms if isinstance(s, Scalar) and program.bounds[s].lower < 0]
    return len(signed) == base.count > 1
