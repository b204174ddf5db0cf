"""An algebra that reads a model with each ratio left as the user wrote it.

The solver's reading multiplies limits out and moves factors about, which changes no optimum but
hides whose ratio is whose.
"""

from collections import defaultdict
from collections.abc import Iterable

from pyomo_miso.reading.affine import Affine, total
from pyomo_miso.reading.algebra import Algebra
from pyomo_miso.reading.linear import matrices_in, traces
from pyomo_miso.reading.symbols import Log, Power, Quotient, Scalar, Symbol, symbols_under

Beam = int
"""The id of a covariance or of a scalar power, since Pyomo's components cannot be keys."""


class AsWritten(Algebra):
    """Has no marks, multiplies nothing out, and spells each rate as log(1 + signal / base)."""

    def __init__(self, beams: set[Beam]) -> None:
        super().__init__()
        self._beams = beams
        self.factors: dict[Beam, set[float]] = defaultdict(set)
        """The numbers by which the model multiplies each beam's gains."""
        self.scaled: set[Affine] = set()
        """The results of those multiplications."""
        self._scalings: dict[tuple[Beam, str], int] = {}

    def heard(self, affine: Affine) -> dict[Beam, float]:
        """Return how strongly each beam counts in the linear part of an expression."""
        found = {id(matrix.block): trace for matrix, trace in traces(affine).items()}
        found |= {id(s.variable): c for s, c in affine.terms.items() if isinstance(s, Scalar)}
        return {beam: strength for beam, strength in found.items() if beam in self._beams}

    def beams_under(self, affine: Affine) -> set[Beam]:
        """Return the beams in an expression at any depth."""
        arguments = [arg for symbol in symbols_under([affine]) for arg in symbol.args]
        return {beam for part in (affine, *arguments) for beam in self.heard(part)}

    def scalars_among(self, symbols: Iterable[Symbol]) -> list[Scalar]:
        """Return those that are variables, and not the power of a beam."""
        return [s for s in symbols if isinstance(s, Scalar) and id(s.variable) not in self._beams]

    def is_received_power(self, affine: Affine) -> bool:
        """Return whether an expression is linear in one beam, and holds nothing else."""
        parts = len(matrices_in([affine])) + len(affine.terms)
        strengths = list(self.heard(affine).values())
        is_own = parts == len(strengths) == 1 and not affine.constant
        return is_own and (strengths[0] > 0 or len(affine.linear) > 1)

    def scalings(self, beam: Beam, strength: float) -> int:
        """Return by how many numbers in turn the model has multiplied a gain of this strength."""
        return self._scalings.get(_gain_key(beam, strength), 0)

    def mark(self, body: Affine, name: str) -> Affine:
        return body

    def fraction(self, a: Affine, in_log: bool = False) -> None:
        return None

    def multiply(self, a: Affine, b: Affine) -> Affine:
        product = super().multiply(a, b)
        for scaled, number in ((a, b), (b, a)):
            if not number.count:
                self._note_factor(product, scaled, number.constant)
        return product

    def divide(self, above: Affine, below: Affine) -> Affine:
        if not below.count:
            quotient = super().divide(above, below)
            self._note_factor(quotient, above, 1 / below.constant)
            return quotient
        if not above.count:
            return self.atom(Power, (below,), -1.0) * above.constant
        if max(self.heard(above).values(), default=0.0) < 0:
            return -self.divide(-above, below)
        if above.constant > 0 and below.constant > 0:
            factor = above.constant / below.constant
            if sinr := self._sinr_between(above / factor, below):
                return (1 + sinr) * factor
            if sinr := self._sinr_between(below * factor, above):  # an MSE
                return self.power(1 + sinr, -1) * factor
        if above.constant > 0 and self.is_received_power(below):
            return self.power(self.divide(below, above), -1)
        return self.atom(Quotient, (above, below))

    def log(self, a: Affine) -> Affine:
        term = None if a.constant else a.single()
        if term and isinstance(term[0], Quotient) and term[0].args[0].constant > 0:
            above, below = term[0].args
            return self.with_rates(self.log(above * term[1]) - self.log(below))
        return super().log(a)

    def with_rates(self, a: Affine) -> Affine:
        """Return it with each c log(d + s) that has a log(d) of the other sign as a rate."""
        logs = [s for s in a.terms if isinstance(s, Log) and self.heard(s.args[0])]
        logs.sort(key=lambda log: -log.args[0].count)
        for k, received in enumerate(logs):
            for base in logs[k + 1 :]:  # an eavesdropper's total serves the rates of all beams
                own, other = a.terms.get(received, 0.0), a.terms.get(base, 0.0)
                if own * other < 0 and (sinr := self._sinr_between(*received.args, *base.args)):
                    weight = min(own, -other, key=abs)
                    gone = Affine(0.0, {received: -weight, base: weight})
                    a = total([a, gone, self.log(1 + sinr) * weight])
        return a

    def _note_factor(self, result: Affine, scaled: Affine, number: float) -> None:
        """With one antenna a gain is itself a number times a power, so only whole bases count."""
        if abs(number) in (0, 1):
            return
        has_arrays = any(m.size > 1 for m in matrices_in([scaled]))
        if has_arrays or scaled.constant:
            self.scaled.add(result)
        if has_arrays:
            for beam, strength in self.heard(scaled).items():
                self.factors[beam].add(abs(number))
                count = 1 + self.scalings(beam, strength)
                self._scalings[_gain_key(beam, strength * number)] = count

    def _sinr_between(self, received: Affine, base: Affine) -> Affine | None:
        """Return s / base, if `received` is the base plus a signal s of other beams than its."""
        if not base.key() <= received.key():
            return None
        signal = received - base
        senders = self.heard(signal)
        is_signal = not signal.constant and min(senders.values(), default=0.0) > 0
        if is_signal and self.heard(base).keys() - senders.keys():
            return self.atom(Quotient, (signal, base))
        return None


def _gain_key(beam: Beam, strength: float) -> tuple[Beam, str]:
    """Return a key for one of a beam's gains that ignores its sign and rounding."""
    return beam, f"{abs(strength):.9e}"
