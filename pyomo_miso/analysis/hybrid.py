"""The analog matrices [antenna, chain] through which a hybrid array sends its beams."""

import warnings
from collections import defaultdict

import numpy as np
from pyomo.core.base.block import BlockData
from pyomo.core.expr.numeric_expr import SumExpression

from pyomo_miso.analysis.expressions import active_operations
from pyomo_miso.analysis.settings import tunables_of
from pyomo_miso.base.arrays import Array
from pyomo_miso.modeling.components import CovarianceData
from pyomo_miso.modeling.nodes import PhasedGain
from pyomo_miso.modeling.phases import Phases, Shifters

_Gains = list[PhasedGain]
_ROUNDING = 1e-9


def analog_matrices(model: BlockData) -> dict[int, Array]:
    """Return the present matrix of each covariance that is on chains, by the covariance's id.

    It is the A in the model's power norm(A @ w)**2. A warning says where that is not clear.
    """
    blocks = tunables_of(model)
    for block in blocks:
        if block._feeds is not None:  # a builder's blocks of antennas
            matrix = block.vector()[:, None] * block._feeds
            return dict.fromkeys(map(id, block.parent_block().Q.values()), matrix)
    found, unclear = {}, []
    for q, sums in _sums_of_gains(model).items() if blocks else ():
        powers = _likely_powers(sums)
        if len(powers) == 1:
            found[id(q)] = _matrix_of(powers[0])
        elif powers or any(isinstance(block, Shifters) for block in sums[0][0].held()):
            unclear.append(q.name)
    if unclear:
        warnings.warn(
            f"The model does not state the power of {', '.join(unclear[:3])} as one "
            "norm(A @ w)**2. So there is no analog matrix, and the powers and patterns are those "
            "on the chains.",
            stacklevel=3,
        )
    return found


def _sums_of_gains(model: BlockData) -> dict[CovarianceData, list[_Gains]]:
    """Return each covariance's gains through hardware, alone and in the sums that hold them."""
    found: dict[CovarianceData, dict[tuple[int, ...], _Gains]] = defaultdict(dict)
    for node in active_operations(model):
        summed = defaultdict(list)
        for term in node.args if isinstance(node, SumExpression) else [node]:
            if isinstance(term, PhasedGain):
                summed[term.args[0].parent_block()].append(term)
        for q, gains in summed.items():
            found[q][tuple(id(gain.paths) for gain in gains)] = gains
    return {q: list(sums.values()) for q, sums in found.items()}


def _likely_powers(sums: list[_Gains]) -> list[_Gains]:
    """Return the sums of one covariance's gains that may be what the antennas radiate."""
    gains = [own[0] for own in sums if len(own) == 1]
    block, *others = {block for gain in gains for block in gain.held()}
    is_plain = isinstance(block, Phases) and block._kinds == ("angle",)
    if others or not (is_plain or isinstance(block, Shifters)):
        return []
    if any(gain.paths[0].any() for gain in gains):
        return []
    antennas = {id(gain.paths): _antennas_of(gain, len(block)) for gain in gains}
    rows = [gain for gain in gains if len(antennas[id(gain.paths)]) == 1]
    if is_plain and len(rows) == len(gains):
        return []  # no channel combines the elements
    if is_plain and any(np.count_nonzero(gain.paths.any(0)) > 1 for gain in rows):
        return []  # an element that several chains reach belongs to a surface
    norms = [own for own in sums if len(own) > 1]
    unmixed = [own for own in norms if all(len(antennas[id(gain.paths)]) == 1 for gain in own)]
    rows.sort(key=lambda gain: antennas[id(gain.paths)])
    if [antennas[id(gain.paths)] for gain in rows] == [[n] for n in range(len(block))]:
        return [own for own in unmixed if len(own) == len(rows)][:1] or [rows]
    return [own for own in (unmixed if is_plain else unmixed or norms) if _spans(own, gains)]


def _antennas_of(gain: PhasedGain, antennas: int) -> list[int]:
    """Return the antennas whose phase shifters a gain's channel holds."""
    return np.flatnonzero(gain.paths[1:].reshape(antennas, -1).any(1)).tolist()


def _spans(rows: _Gains, gains: _Gains) -> bool:
    """Return whether each gain's channel is h @ A, for the matrix A with these rows."""
    basis, channels = (np.transpose([gain.paths.ravel() for gain in own]) for own in (rows, gains))
    is_used = channels.any(1)
    basis, channels = basis[is_used], channels[is_used]
    rest = channels - basis @ np.linalg.lstsq(basis, channels, rcond=None)[0]
    return bool((abs(rest).max(0) <= _ROUNDING * abs(channels).max(0)).all())


def _matrix_of(rows: _Gains) -> Array:
    (block,) = rows[0].held()
    coefficients = block._coefficients()
    return np.vstack([gain.channel(lambda _: coefficients).rows for gain in rows])
