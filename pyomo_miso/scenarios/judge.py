"""Judge beams on a builder's problem, as `reading/judge.py` does on its model."""

import math

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.base.tolerances import NULL_DEPTH, TOLERANCE
from pyomo_miso.scenarios.network import Network
from pyomo_miso.scenarios.parameters import Parameters


def judge_beams(
    network: Network, parameters: Parameters, beams: Array
) -> tuple[float, dict[str, float]]:
    """Return the objective at `beams` [user, carrier, antenna], and the constraints they break.

    Each broken constraint has the builder's name for it, and the amount by which it is missed.
    """
    with np.errstate(all="ignore"):
        rates = np.log1p(network.sinr(beams, parameters.noise)).sum(1) / parameters.nats
        spent = network.spent(beams)  # [transmitter, antenna]
        total = spent.sum(1)
        violations = _broken("power", total - parameters.budgets, total)
        if parameters.antenna_budgets is not None:
            size = spent + NULL_DEPTH * total[:, None]  # an antenna may have a budget of zero
            violations |= _broken("antenna_power", spent - parameters.antenna_budgets, size)
        violations |= _broken("min_rate", parameters.min_rate - rates, rates)
        return _objective(parameters, rates, total.sum()), violations


def _broken(name: str, excess: Array, size: Array) -> dict[str, float]:
    """Return the constraints whose `excess` is over the tolerance, relative to their `size`."""
    holds = (excess <= TOLERANCE * size) & (excess < math.inf)
    if holds.all():
        return {}
    if excess.shape == (1,) and name == "power":
        return {name: float(excess[0])}
    places = np.argwhere(~holds).tolist()
    return {f"{name}[{','.join(map(str, at))}]": float(excess[tuple(at)]) for at in places}


def _objective(parameters: Parameters, rates: Array, power: float) -> float:
    counted = parameters.weights > 0
    weights = parameters.weights[counted]
    rates = rates[counted]
    alpha = parameters.alpha
    if alpha == math.inf:
        return float(rates.min()) if len(rates) else 0.0
    utility = weights @ (np.log(rates) if alpha == 1 else rates ** (1 - alpha) / (1 - alpha))
    if parameters.circuit_power is not None:
        utility /= parameters.circuit_power + power / parameters.amplifier_efficiency
    return float(utility)
