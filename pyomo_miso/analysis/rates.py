"""The rates beside a point, and their unit."""

import math

import numpy as np
import pyomo.core as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.expr import DivisionExpression

from pyomo_miso.analysis.expressions import operations_in, value_or_nan
from pyomo_miso.base.arrays import Array
from pyomo_miso.base.inputs import nats_in
from pyomo_miso.modeling.components import BuilderCovariance


def nats_of(sinr: Array) -> Array:
    """Return the rates [user] in nats for `sinr` [user, ...]."""
    return np.log1p(np.maximum(sinr, 0.0)).reshape(len(sinr), -1).sum(1)


def unit_of(model: BlockData, nats: Array) -> str:
    """Return a builder's unit. That of any other model is the bit, unless its `rate` is in nats."""
    beams, rates = model.component("Q"), model.component("rate")
    if isinstance(beams, BuilderCovariance):
        return vars(beams).get("_unit") or _unit_of_old_pickle(model)
    if rates is not None and rates.ctype is pyo.Expression and nats.any():
        if math.isclose(sum(map(value_or_nan, rates.values())), nats.sum(), rel_tol=1e-6):
            return "nat"
    return "bit"


def _unit_of_old_pickle(model: BlockData) -> str:
    """A pickled model may lack `_unit`. Its rates are in bits if they are divided by log(2)."""
    rates = model.component("decoded" if common_rates(model) else "rate") or {}
    nodes = operations_in(rate.expr for rate in rates.values())
    divisors = [node.args[1] for node in nodes if isinstance(node, DivisionExpression)]
    in_bits = any(isinstance(own, float) and own == nats_in("bit") for own in divisors)
    return "bit" if in_bits else "nat"


def common_rates(model: BlockData) -> list[float]:
    """Return each user's part of the common rate, for a builder's model with rate splitting."""
    parts = [model.component(name) for name in ("Q", "Qc", "common", "decoded")]
    if not isinstance(parts[0], BuilderCovariance) or any(part is None for part in parts):
        return []
    return [pyo.value(sum(model.common[k, :])) for k in model.K]
