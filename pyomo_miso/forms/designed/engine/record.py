"""A search as the arrays of a certificate."""

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.certificate.misocheck.tree import DESIGNED
from pyomo_miso.forms.designed.engine.bound.dual import Proof
from pyomo_miso.forms.designed.engine.bound.region import Region
from pyomo_miso.forms.designed.engine.problem import Problem
from pyomo_miso.search.preorder import Trees
from pyomo_miso.search.tree import Steps


def search_arrays(problem: Problem, steps: Steps) -> dict[str, Array]:
    """Return the tree of a search, and the multipliers that its leaves cite."""
    region, trees = Region(problem), Trees()
    trees.add(steps, kind=DESIGNED)
    axis, point, proof = zip(*trees.entries, strict=True)
    W, y, lifts, of_supply = Proof.of(
        region, np.reshape(trees.proofs, (-1, sum(Proof.sizes(region))))
    )
    none = np.zeros((len(y), 0))
    arrays = {
        "budget": region.budget,
        "upper": region.top,
        "axis": np.array(axis, dtype=np.int32),
        "point": np.array(point),
        "proof": np.array(proof),
        "weights": W,
        "multipliers": y,
        "lifts": lifts if region.supplier.has_lifts else np.zeros((len(y), problem.users)),
        "prices": none,
        "shares": np.ones((len(y), 1)),
        "centres": none + 0j,
        "group_prices": none + 0j,
        "bases": np.zeros(0, dtype=complex),
        "ranks": np.zeros(0, dtype=int),
        "symmetrised": np.zeros(0, dtype=int),
    } | region.supplier.stored(of_supply)
    return arrays | {"ranks": arrays["ranks"].reshape(-1, 2)}
