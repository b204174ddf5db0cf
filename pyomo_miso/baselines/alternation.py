"""Improve the phases and the beams in turn, for the weighted sum rate.

A scenario here has a noise of 1. Each function returns a point that is no worse than its start.
"""

import cmath
import math

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.baselines.precoding import Precoding, precoding
from pyomo_miso.baselines.steps import at_full_load, next_beams
from pyomo_miso.scenarios.hardware import Surface
from pyomo_miso.scenarios.scenario import Scenario

_LONGEST_STEP, _TRIALS = 1024.0, 16


def alternated(scenario: Scenario, start: Precoding, max_iter: int, tol: float) -> Precoding:
    """Return the end of the alternation from `start`, by the method for the scenario's hardware."""
    method = _by_elements if is_classic(scenario) else _by_slopes
    assert start.phases is not None
    return method(scenario.at_phases(start.phases), start, max_iter, tol)


def is_classic(scenario: Scenario) -> bool:
    """Return whether one transmitter has a surface with one phase of modulus 1 for each element."""
    surface = scenario.hardware
    return (
        isinstance(surface, Surface)
        and scenario.transmitters == surface.panel.sides == 1
        and not surface.panel.absorbing
    )


def _by_elements(scenario: Scenario, best: Precoding, max_iter: int, tol: float) -> Precoding:
    for _ in range(max_iter):
        beams = best.beamformers[:, None]
        scenario = scenario.at_phases(_turned(scenario, beams))
        found = precoding(scenario, next_beams(scenario, beams))
        if not found.value > best.value * (1 + tol):
            return found if found.value > best.value else best
        best = found
    return best


def _turned(scenario: Scenario, beams: Array) -> Array:
    """Return the scenario's phases [element] after one pass over the elements.

    The `beams` [user, 1, antenna] and their receivers stay fixed.
    """
    surface = scenario.hardware
    assert isinstance(surface, Surface) and scenario.phases is not None
    cascade = surface.cascade.reshape(surface.cascade.shape[-3:])
    own, base = (part[:, 0] for part in scenario.received(beams))
    total = base + abs(own) ** 2
    root_weight = np.sqrt(scenario.demands.weights * total / base)
    receiver = root_weight * own.conj() / total
    # The weighted mean square error is the squared norm of `error`, plus a constant.
    error = receiver[:, None] * (scenario.direct[:, 0] @ beams[:, 0].T) - np.diag(root_weight)
    effects = np.einsum("k,kmn,jn->mkj", receiver, cascade, beams[:, 0])
    phases, levels = scenario.phases.copy(), surface.panel.levels
    for m, effect in enumerate(effects):
        error -= phases[m] * effect
        pull = -np.vdot(effect, error)
        if pull:
            turn = cmath.phase(pull) / math.tau  # as `nearest_phases`, which is slow for one
            phases[m] = cmath.rect(
                1, math.tau * (round(turn * levels) / levels if levels else turn)
            )
        error += phases[m] * effect
    return phases


def _by_slopes(scenario: Scenario, best: Precoding, max_iter: int, tol: float) -> Precoding:
    """Step along the slope, and back onto the panel. A step counts with the beams' answer to it."""
    hardware = scenario.hardware
    assert hardware is not None
    length = _LONGEST_STEP
    for _ in range(max_iter):
        beams = best.beamformers[:, None]
        slope = hardware.phases(_slope(scenario, beams))
        slope /= abs(slope).max() or 1.0
        for _ in range(_TRIALS):
            trial = scenario.at_phases(hardware.nearest(np.asarray(best.phases) + length * slope))
            found = precoding(trial, at_full_load(trial, next_beams(trial, beams)))
            if found.value > best.value:
                break
            length /= 4
        if not found.value > best.value * (1 + tol):
            return found if found.value > best.value else best
        scenario, best, length = trial, found, min(2 * length, _LONGEST_STEP)
    return best


def _slope(scenario: Scenario, beams: Array) -> Array:
    """Return [coefficient] the derivative of the weighted sum rate by the conjugate coefficients.

    The `beams` keep their directions and their transmit power.
    """
    hardware, phases = scenario.hardware, scenario.phases
    assert hardware is not None and phases is not None
    own, base = scenario.received(beams)
    amplitudes = np.einsum("jkca,jca->kj", scenario.channel, beams)
    is_leak = 1 - np.eye(len(beams))
    pulls = (1 / (base + abs(own) ** 2) - is_leak / base) * scenario.demands.weights[:, None]
    pulls = pulls * amplitudes  # [receiver, stream] the derivative by each conjugate amplitude
    price = np.vdot(amplitudes, pulls).real / (scenario.spent(beams).sum() or 1.0)
    slope = -price * hardware.power_slope(phases, beams[:, 0])
    for transmitters, streams in scenario.senders:
        for k, row in enumerate(pulls[:, streams].conj() @ beams[streams, 0]):
            slope = slope + (hardware.paths(transmitters, k)[1:] @ row).conj()
    return np.asarray(slope)
