"""What a search keeps for its certificate."""

from dataclasses import dataclass

import numpy as np

from pyomo_miso.base.arrays import Array, adjoint
from pyomo_miso.certificate.misocheck.tree import MATRIX_LEVELS, TreeEntry
from pyomo_miso.forms.mimo.engine.broadcast.bounds import WholeBound
from pyomo_miso.forms.mimo.engine.levels.boxes import frames_of
from pyomo_miso.forms.mimo.engine.levels.data import Proofs, matrices_of
from pyomo_miso.forms.mimo.engine.problem import Problem
from pyomo_miso.search.tree import Steps


@dataclass(frozen=True)
class Record:
    problem: Problem
    top: Array  # [user, axis] of the root box
    poles: Array
    steps: Steps
    whole: WholeBound | None = None  # if it is given, it stands in place of the tree

    def arrays(self) -> dict[str, Array]:
        """Return the search's arrays of a certificate."""
        problem = self.problem
        vectors = np.zeros((1, Proofs.size(problem)))
        if self.whole:
            entries = [TreeEntry(self.whole.kind, 0.0, 0)]
            vectors[0, : len(problem.constant)] = self.whole.multipliers
        elif self.steps:
            entries, vectors = _least_tree(self.steps)
        else:
            entries = [TreeEntry(MATRIX_LEVELS, 0.0, 0)]
        axis, point, proof = zip(*entries, strict=True)
        proofs = Proofs.of(problem, vectors)
        frames = frames_of(self.poles, problem.receive)
        return {
            "budget": problem.budget,
            "upper": self.top.ravel(),
            "poles": self.poles,
            "axis": np.array(axis, dtype=np.int32),
            "point": np.array(point),
            "proof": np.array(proof),
            "multipliers": proofs.multipliers,
            "level_prices": frames @ matrices_of(proofs.level_prices) @ adjoint(frames),
            "signal_prices": frames @ matrices_of(proofs.signal_prices) @ adjoint(frames),
            "slopes": proofs.line_slopes,
            "numbers": self.whole.numbers if self.whole else np.zeros(0),
        }


def _least_tree(steps: Steps) -> tuple[list[TreeEntry], Array]:
    """Return the smallest tree that proves the search's bound, in preorder, and its leaves' prices.

    A node's slopes fit only its own box. So where a child rests on an ancestor's bound, that
    ancestor becomes the leaf.
    """
    origin = np.concatenate([batch.origin for batch, _ in steps]).astype(int)
    bound, axis, split, vectors = (
        np.concatenate([getattr(result, name) for _, result in steps])
        for name in ("bound", "axis", "split", "multipliers")
    )
    children = np.full((len(origin), 2), -1)  # which stands for a node that was never expanded
    children.ravel()[origin[1:]] = np.arange(1, len(origin))
    proved = [*bound.tolist(), np.inf]
    for node, (below, above) in reversed(list(enumerate(children.tolist()))):
        proved[node] = min(proved[node], max(proved[below], proved[above]))

    entries: list[TreeEntry] = []
    leaves: list[int] = []
    stack = [0]
    while stack:
        node = stack.pop()
        if bound[node] <= proved[0]:
            entries.append(TreeEntry(MATRIX_LEVELS, 0.0, len(leaves)))
            leaves.append(node)
        else:
            entries.append(TreeEntry(axis[node], split[node, 0], -1))
            stack += children[node, ::-1].tolist()
    return entries, vectors[leaves]
