"""The beams beside some hardware, while its phases stay as they are.

They need a scenario from `with_hardware`, `at_phases`. Beams are [user, 1, antenna or chain].
"""

from dataclasses import replace

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.base.tolerances import TOLERANCE
from pyomo_miso.baselines.linear import regularized_beams
from pyomo_miso.baselines.precoding import Precoding
from pyomo_miso.baselines.wmmse import best_beams, errors, iterated, updated
from pyomo_miso.errors import InputError
from pyomo_miso.scenarios.hardware import Hardware
from pyomo_miso.scenarios.scenario import Scenario

_PRICE_STEPS = 30
_RANK_TOLERANCE = 1e-6
"""A direction that the shifters reach only by this part of the strongest one is not used."""


def with_hardware(scenario: Scenario) -> tuple[Scenario, Hardware]:
    """Return a scenario with a noise of 1 and its hardware, if the baselines can work on them."""
    scenario = scenario.at_unit_noise()
    if scenario.hardware is None:
        raise InputError(
            "This baseline is for a surface or a hybrid array; give its cascade, hops or chains."
        )
    if scenario.demands.antenna_power is not None:
        raise InputError("The baselines cannot honour antenna_power. Leave it out.")
    return scenario, scenario.hardware


def first_beams(scenario: Scenario) -> Array:
    """Return the beams of regularised zero forcing."""
    if scenario.demands.chains:
        digital, _, inverse = _digital(scenario)
        return np.asarray(regularized_beams(digital) @ inverse)
    if scenario.serving is not None:
        return regularized_beams(scenario)
    root = np.sqrt(scenario.demands.power).repeat(scenario.antennas)
    pooled = _alone(scenario, scenario.channel * root, scenario.transmitters)
    return at_full_load(scenario, root * regularized_beams(pooled))


def at_full_load(scenario: Scenario, beams: Array) -> Array:
    """Return the largest multiple of some `beams` that keeps within all budgets."""
    return np.asarray(beams / np.sqrt(_loads(scenario, beams).max() or 1.0))


def next_beams(scenario: Scenario, beams: Array) -> Array:
    """Return `beams` after one WMMSE step."""
    if scenario.demands.chains:
        digital, matrix, inverse = _digital(scenario)
        return np.asarray(updated(digital, beams @ matrix) @ inverse)
    if scenario.serving is not None:
        return updated(scenario, beams)
    return _jointly_updated(scenario, beams)


def wmmse_at(scenario: Scenario, phases: Array) -> Precoding:
    """Return what WMMSE finds at some `phases`."""
    scenario = scenario.at_phases(phases)
    return iterated(scenario, first_beams(scenario), step=next_beams)


def _loads(scenario: Scenario, beams: Array) -> Array:
    """Return [transmitter] the part of its budget that the `beams` take."""
    power = scenario.demands.power
    return np.asarray(scenario.spent(beams).sum(1) / np.where(power > 0, power, 1.0))


def _digital(scenario: Scenario) -> tuple[Scenario, Array, Array]:
    """Return a hybrid array as a digital one whose channels lie in the span that it can send.

    The two matrices take beams from the chains to the antennas, and back.
    """
    assert scenario.hardware is not None and scenario.phases is not None
    matrix = scenario.hardware.sent(scenario.phases, np.eye(scenario.channel.shape[3]))
    inverse = np.linalg.pinv(matrix, rcond=_RANK_TOLERANCE)
    return replace(scenario, channel=scenario.channel @ inverse.T, hardware=None), matrix, inverse


def _alone(scenario: Scenario, channel: Array, power: float) -> Scenario:
    """Return the scenario of one transmitter with this channel and this power."""
    serving = np.zeros(len(channel), dtype=int)
    demands = replace(scenario.demands, power=np.array([power]), serving=serving)
    return replace(scenario, channel=channel, demands=demands, hardware=None)


def _jointly_updated(scenario: Scenario, beams: Array) -> Array:
    """Join the transmitters' limits into one, with prices that rise where a limit is broken."""
    rows, targets = errors(scenario, beams)
    power = scenario.demands.power
    prices = np.ones(len(power))
    for _ in range(_PRICE_STEPS):
        root = np.sqrt(power / prices).repeat(scenario.antennas)
        pooled = _alone(scenario, scenario.channel, prices[power > 0].sum())
        beams = root * best_beams(pooled, rows * root, targets * root)
        loads = _loads(scenario, beams)
        if loads.max() < 1 + TOLERANCE:
            break
        prices *= loads.clip(0.1) ** 0.6  # a load falls at most with the square of its price
    return at_full_load(scenario, beams)
