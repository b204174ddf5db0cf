"""The analog matrices [antenna, chain] through which a hybrid array sends its beams."""

from collections import defaultdict

import numpy as np
from pyomo.core.base.block import BlockData

from pyomo_miso.analysis.expressions import active_operations
from pyomo_miso.analysis.settings import tunables_of
from pyomo_miso.base.arrays import Array
from pyomo_miso.modeling.components import CovarianceData
from pyomo_miso.modeling.nodes import PhasedGain
from pyomo_miso.modeling.phases import Shifters


def analog_matrices(model: BlockData) -> dict[int, Array]:
    """Return the present matrix of each covariance that is on chains, by the covariance's id."""
    blocks = tunables_of(model)
    for block in blocks:
        if block._feeds is not None:  # a builder's blocks of antennas
            matrix = block.vector()[:, None] * block._feeds
            return dict.fromkeys(map(id, block.parent_block().Q.values()), matrix)
    if not any(isinstance(block, Shifters) for block in blocks):
        return {}
    gains: dict[CovarianceData, dict[int, PhasedGain]] = defaultdict(dict)  # one for each channel
    for node in active_operations(model):
        if isinstance(node, PhasedGain) and isinstance(node.args[1].parent_block(), Shifters):
            gains[node.args[0].parent_block()][id(node.paths)] = node
    found = {id(q): _through_shifters(list(own.values())) for q, own in gains.items()}
    return {key: matrix for key, matrix in found.items() if matrix is not None}


def _through_shifters(gains: list[PhasedGain]) -> Array | None:
    """Return the matrix A in a beam's power norm(A @ w)**2, which may be scaled or a slice of F.

    Its rows are the channels with just one path to each chain. Without such a power it is F.
    """
    shifters, is_conjugated = next(iter(gains[0].held().items()))
    chains, coefficients = gains[0].paths.shape[1], shifters._coefficients()
    rows = [own for own in gains if np.count_nonzero(own.paths) == chains]
    if len(rows) == shifters.antennas and all(own.held().keys() == {shifters} for own in rows):
        rows.sort(key=lambda own: np.flatnonzero(own.paths)[0])
        return np.vstack([own.channel(lambda _: coefficients).rows for own in rows])
    matrix: Array = shifters.matrix().conj() if is_conjugated else shifters.matrix()
    return matrix if chains == shifters.chains else None
