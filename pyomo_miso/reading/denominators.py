"""The denominators that the reader has multiplied out, and that a form must prove positive."""

import math

from pyomo_miso.reading.affine import Affine
from pyomo_miso.reading.program import Program
from pyomo_miso.reading.refusal import Unfit
from pyomo_miso.reading.sinr import Level, Link
from pyomo_miso.reading.symbols import Scalar, expanded


def unproved_denominators(program: Program) -> list[Affine]:
    """Return the denominators that are positive if their terms in the covariances are.

    These are the ones that the reader has multiplied out. One that is the interference of a
    receiver is left out, because that is proved anyway.

    Raises:
        Unfit: One of them could be negative in another way.
    """
    proved = {s.marks[0] for s in program.all_of(Level) if len(s.marks) == 1}
    found = []
    for denominator, name, may_be_zero in dict.fromkeys(program.positive):
        term = denominator.single()
        if denominator.constant > 0 and term and term[0] in proved and term[1] > 0:
            continue
        written_out = expanded(denominator)
        least = written_out.constant
        for symbol, coefficient in written_out.terms.items():
            if isinstance(symbol, Scalar) and coefficient > 0:
                least += coefficient * program.bounds[symbol].lower
            elif isinstance(symbol, Link) and symbol.receiver.residual and coefficient > 0:
                least += coefficient * symbol.range((0.0, math.inf))[0]
            else:
                least = -math.inf
        if not (least > 0 or (least == 0 and may_be_zero)):
            raise Unfit(f"'{name}' has a denominator that may not be positive")
        found.append(written_out)
    return found
