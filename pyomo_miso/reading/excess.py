"""Give users' covariances rank one, by handing their excess to a covariance such as a radar's.

A user with the channel h keeps the beam Q h^H / sqrt(h Q h^H). The rest of Q is a covariance that
this user does not hear. If another covariance sends it instead, the sum of all covariances and the
user's signal stay as they are. Whether that suits the whole model is left to the judge.
"""

import numpy as np

from pyomo_miso.base.arrays import Array, adjoint
from pyomo_miso.base.clock import OutOfTime
from pyomo_miso.base.rank import ONE_BEAM, RANK_LOSS, strongest
from pyomo_miso.reading import chains
from pyomo_miso.reading.affine import Affine
from pyomo_miso.reading.factoring import factored_terms
from pyomo_miso.reading.judge import judge
from pyomo_miso.reading.program import Program, Solution
from pyomo_miso.reading.refusal import Unfit
from pyomo_miso.reading.rewriting import Rewritten
from pyomo_miso.reading.sinr import Receiver
from pyomo_miso.reading.symbols import Matrix


@np.errstate(all="ignore")
def with_excess_moved(program: Program, solution: Solution) -> Solution | None:
    """Return an equally good point in which the users have single beams, or None."""
    takers = [matrix for matrix in program.matrices if not matrix.streams and matrix.size > 1]
    has_several = [m for m in program.matrices if _rank(solution.factors[m]) > 1]
    if not (takers and has_several and len(program.matrices) > 1):
        return None
    channels = _own_channels(program)
    before = None
    for taker in sorted(takers, key=channels.__contains__):
        givers = [m for m in has_several if len(channels.get(m, ())) == 1 and m.size == taker.size]
        if taker in channels:  # it has an SINR too, so only its own component sets it apart
            givers = [m for m in givers if _component(m) is not _component(taker)]
        if not givers:
            continue
        before = before or judge(program, solution, any_rank=True)
        moved = _moved(solution, {giver: channels[giver][0] for giver in givers}, taker)
        value, violations, _ = judge(program, moved, any_rank=True)
        if not violations and value >= before.value - RANK_LOSS * before.size:
            return moved
    return None


def _component(matrix: Matrix) -> object:
    return None if matrix.block is None else matrix.block.parent_component()


def _rank(factor: Array) -> int:
    return strongest(factor, ONE_BEAM).shape[1] if factor.shape[1] > 1 else factor.shape[1]


def _own_channels(program: Program) -> dict[Matrix, Array]:
    """Return orthogonal rows [row, antenna] through which each matrix is some SINR's signal."""
    try:
        last = Rewritten(program).through(*chains.DESIGNED).program
    except (Unfit, OutOfTime):
        return {}
    signals = [Affine(linear=receiver.signal.linear) for receiver in last.all_of(Receiver)]
    terms = factored_terms(signals, last.matrices)
    # A signal that sums several covariances, like an echo's power, belongs to none of them.
    is_own = np.bincount(terms.affine, minlength=len(signals))[terms.affine] == 1
    terms = terms.where(is_own & ~terms.is_trace)
    return {
        last.matrices[j]: adjoint(strongest(adjoint(terms.vectors[terms.matrix == j]), ONE_BEAM))[
            :, : last.matrices[j].size
        ]
        for j in np.unique(terms.matrix)
    }


def _moved(solution: Solution, channels: dict[Matrix, Array], taker: Matrix) -> Solution:
    factors = dict(solution.factors)
    taken = [factors[taker]]
    for giver, channel in channels.items():
        amplitudes = channel @ factors[giver]
        heard = amplitudes.conj() / (np.linalg.norm(amplitudes) or 1.0)
        beam = factors[giver] @ heard
        taken.append(factors[giver] - np.outer(beam, heard.conj()))
        factors[giver] = beam[:, None]
    factors[taker] = strongest(np.hstack(taken))
    return Solution(factors, solution.scalars)
