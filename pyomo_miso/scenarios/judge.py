"""Judge beams on a scenario, as `reading/judge.py` does on its model."""

import math

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.base.tolerances import NULL_DEPTH, TOLERANCE
from pyomo_miso.scenarios.keywords import HARDWARE_KEYWORDS, Demands
from pyomo_miso.scenarios.scenario import Scenario

_JUDGED = {
    "noise",
    "weights",
    "alpha",
    "min_rate",
    "unit",
    "serving",
    "antenna_power",
    "circuit_power",
    "amplifier_efficiency",
    "streams",
    *HARDWARE_KEYWORDS,
}


def can_judge(scenario: Scenario) -> bool:
    """Return whether `judge_beams` knows all that a scenario demands.

    A scenario with hardware must first be put `at_phases`.
    """
    is_set = scenario.hardware is None or scenario.phases is not None
    return is_set and scenario.demands.changed <= _JUDGED


def judge_beams(scenario: Scenario, beams: Array) -> tuple[float, dict[str, float]]:
    """Return the objective at a scenario's `beams`, and the constraints they break.

    Each broken constraint has the builder's name for it, and the amount by which it is missed.
    """
    demands = scenario.demands
    with np.errstate(all="ignore"):
        violations: dict[str, float] = {}
        if demands.streams is not None and np.isfinite(beams).all():
            beams, violations = _within_streams(beams, demands.streams)
        if scenario.hardware and scenario.phases is not None:
            miss = abs(scenario.phases - scenario.hardware.nearest(scenario.phases)).max()
            if miss > TOLERANCE:
                violations["the values of phases"] = float(miss)
        rates = scenario.rates(beams)
        spent = scenario.spent(beams)  # [transmitter, antenna]
        total = spent.sum(1)
        violations |= _broken("power", total - demands.power, total)
        if demands.antenna_power is not None:
            size = spent + NULL_DEPTH * total[:, None]  # an antenna may have a budget of zero
            violations |= _broken("antenna_power", spent - demands.antenna_power, size)
        violations |= _broken("min_rate", demands.min_rate - rates, rates)
        return _objective(demands, rates, total.sum()), violations


def _within_streams(precoders: Array, streams: Array) -> tuple[Array, dict[str, float]]:
    """Return each user's strongest `streams` directions, and the users who have more.

    Only those count, because a direction of little power can still be received strongly.
    """
    left, values, _ = np.linalg.svd(precoders, full_matrices=False)
    is_spare = np.arange(values.shape[1]) >= streams[:, None]
    broken = _broken("streams", (values**2 * is_spare).max(1), values[:, 0] ** 2)
    return left * (values * ~is_spare)[:, None], broken


def _broken(name: str, excess: Array, size: Array) -> dict[str, float]:
    """Return the constraints whose `excess` is over the tolerance, relative to their `size`."""
    holds = (excess <= TOLERANCE * size) & (excess < math.inf)
    if holds.all():
        return {}
    if excess.shape == (1,) and name == "power":
        return {name: float(excess[0])}
    places = np.argwhere(~holds).tolist()
    return {f"{name}[{','.join(map(str, at))}]": float(excess[tuple(at)]) for at in places}


def _objective(demands: Demands, rates: Array, power: float) -> float:
    counted = demands.weights > 0
    weights = demands.weights[counted]
    rates = rates[counted]
    alpha = demands.alpha
    if alpha == math.inf:
        return float(rates.min()) if len(rates) else 0.0
    utility = weights @ (np.log(rates) if alpha == 1 else rates ** (1 - alpha) / (1 - alpha))
    if demands.circuit_power is not None:
        utility /= demands.circuit_power + power / demands.amplifier_efficiency
    return float(utility)
