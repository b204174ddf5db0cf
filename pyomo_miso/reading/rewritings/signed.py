"""Links whose signal can be negative, such as trace((h^H h - e I) Q) in a worst-case rate."""

import math
from dataclasses import replace
from enum import Enum
from typing import NamedTuple

from pyomo_miso.functions import Rate, Scaled, Sinr, Utility
from pyomo_miso.reading.affine import Affine
from pyomo_miso.reading.editing import Editor
from pyomo_miso.reading.extent import extent_of
from pyomo_miso.reading.factoring import factored_terms
from pyomo_miso.reading.judge import evaluate
from pyomo_miso.reading.linear import is_semidefinite, matrices_in
from pyomo_miso.reading.program import Program, Solution
from pyomo_miso.reading.pushes import (
    DOWN,
    UP,
    Occurrence,
    Pushes,
    pushed_expressions,
    pushes_of,
    rises_on_whole_domain,
)
from pyomo_miso.reading.rewriting import Rewriting, Step
from pyomo_miso.reading.rewritings.auxiliary import add_numerator, rising_links
from pyomo_miso.reading.sinr import Level, Link, Receiver, link_for, single_link
from pyomo_miso.reading.symbols import Mark, Matrix, expanded


class _Way(Enum):
    """Why a link's signal may be replaced by one that is never negative."""

    DEMANDED = "a floor or a logarithm rules a negative signal out"
    SWITCHED_OFF = "its covariance could be switched off in place of a negative signal"
    SHIFTED = "a multiple of the noise and the interference is added to it"


class _Signed(NamedTuple):
    link: Link
    way: _Way


class SignedSignals(Rewriting[list[_Signed]]):
    """In a link that is pushed up, a signal s of either sign gets a new power 0 <= p <= s.

    That needs a reason why s >= 0 loses nothing. Failing one, a rate becomes the logarithm of
    (1 + i + s) / (1 + i), and an SINR becomes (s + L (1 + i)) / (1 + i) - L.
    """

    name = "signal that can be negative"

    def __init__(self, of_covariances: bool = False) -> None:
        """Signals that are linear in the covariances take time, and are examined only if asked."""
        self._of_covariances = of_covariances

    def find(self, program: Program) -> list[_Signed]:
        links = [link for link in rising_links(program) if self._is_signed(program, link.receiver)]
        links = list(filter(rises_on_whole_domain, links))
        if not links:
            return []
        demanded = {link.receiver for link in links if link.f not in (Rate, Sinr)}
        demanded |= _with_positive_floors(program)
        # Less interference harms a link whose signal is negative, so none may stay negative.
        signed = [r for r in program.all_of(Receiver) if self._is_signed(program, r)]
        pushes = pushes_of(program)
        switchable = all(r in demanded or _can_switch_off(program, pushes, r) for r in signed)
        found = []
        for link in links:
            if link.receiver in demanded:
                found.append(_Signed(link, _Way.DEMANDED))
            elif switchable:
                found.append(_Signed(link, _Way.SWITCHED_OFF))
            elif _shift(program, link) < math.inf and not link.receiver.interference.terms:
                found.append(_Signed(link, _Way.SHIFTED))
        return found

    def _is_signed(self, program: Program, receiver: Receiver) -> bool:
        if not receiver.has_linear_signal:
            return extent_of(program).of(receiver.signal).lower < 0
        if not self._of_covariances:
            return False
        return bool((factored_terms([receiver.signal], program.matrices).weight < 0).any())

    def apply(self, program: Program, found: list[_Signed]) -> Step:
        editor = Editor(program)
        sinrs: dict[tuple[Receiver, float], Affine] = {}
        images = {}
        for link, way in found:
            algebra = editor.at(link.name)
            receiver = link.receiver
            shift = _shift(program, link) if way is _Way.SHIFTED else 0.0
            if (receiver, shift) not in sinrs:
                signal = receiver.signal + (receiver.interference + 1) * shift
                power = add_numerator(editor, signal, receiver.name)
                sinrs[receiver, shift] = receiver.rebuilt(algebra, power, receiver.args[1])
            argument = sinrs[receiver, shift] * link.gain
            top = link.top + shift * link.gain
            if not shift:
                image = link.rebuilt(algebra, argument)
            elif link.f is Rate:
                image = link_for(algebra, argument, Scaled(Utility, 1.0), top)
            else:
                image = link_for(algebra, argument, Scaled(Sinr, shift=-shift * link.gain), top)
            images[Occurrence(link, UP)] = image
        editor.replace_terms(images)
        step = editor.step()
        signals = [link.receiver.signal for link, way in found if way is _Way.SWITCHED_OFF]

        def forward(solution: Solution) -> Solution:
            factors = dict(solution.factors)
            for signal, value in zip(signals, evaluate(program, solution, signals), strict=True):
                (matrix,) = matrices_in([signal])
                factors[matrix] = factors[matrix] * (value >= 0)
            return step.forward(Solution(factors, solution.scalars))

        return replace(step, forward=forward)


def _shift(program: Program, link: Link) -> float:
    """Return an L with SINR + L >= 0. For a rate, its logarithm's domain gives one."""
    if link.f is Rate:
        return 1 / link.gain
    return -extent_of(program).of(link.receiver.signal).lower * (1 + 1e-6)


def _with_positive_floors(program: Program) -> set[Receiver]:
    found = set()
    for row in program.rows:
        term = single_link(row.body)
        if term and term[1] > 0 and rises_on_whole_domain(term[0]):
            if -row.body.constant / term[1] >= term[0].value(0.0) > -math.inf:
                found.add(term[0].receiver)
    return found


def _can_switch_off(program: Program, pushes: Pushes, receiver: Receiver) -> bool:
    """Whether the receiver's signal is that of one covariance, which only costs elsewhere."""
    matrices = matrices_in([receiver.signal])
    if len(matrices) != 1 or not receiver.has_linear_signal or pushes.on(receiver) != {UP}:
        return False
    if not all(rises_on_whole_domain(t) for t in program.all_of(Link) if t.receiver is receiver):
        return False
    for affine, push in pushed_expressions(program):
        part = _part_in(matrices[0], affine)
        if part.count and not (push and is_semidefinite(part * -push)):
            return False
    for symbol in program.symbols:
        if symbol is not receiver and not isinstance(symbol, Mark):
            for part in (_part_in(matrices[0], arg) for arg in symbol.args):
                harms = isinstance(symbol, Level) and pushes.on(symbol) == {DOWN}
                if part.count and not (harms and is_semidefinite(part)):
                    return False
    return True


def _part_in(matrix: Matrix, affine: Affine) -> Affine:
    return Affine(linear={s: c for s, c in expanded(affine).linear.items() if s.matrix is matrix})
