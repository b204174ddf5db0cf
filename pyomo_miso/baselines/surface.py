"""The baselines that choose the phases of any surface or hybrid array."""

from collections.abc import Sequence
from dataclasses import replace
from operator import attrgetter

import numpy as np
from numpy.typing import ArrayLike

from pyomo_miso.base.inputs import whole_number
from pyomo_miso.base.threads import one_blas_thread
from pyomo_miso.baselines.alternation import alternated, is_classic
from pyomo_miso.baselines.hybrid import phased_zero_forcing_of
from pyomo_miso.baselines.precoding import Precoding, precoding, stated_scenario
from pyomo_miso.baselines.steps import first_beams, with_hardware, wmmse_at
from pyomo_miso.scenarios.panels import nearest_phases
from pyomo_miso.scenarios.scenario import Scenario, arguments_of

_MAX_ITER = 500
_TOL = 1e-6
_VALUE = attrgetter("value")


def random_phases(
    H: ArrayLike,
    power: ArrayLike,
    cascade: ArrayLike | None = None,
    *,
    axes: str | Sequence[str] | None = None,
    channel: str = "bc",
    serving: Sequence[int] | str | None = None,
    hops: tuple[ArrayLike, ArrayLike] | None = None,
    phase_levels: int | None = None,
    sides: ArrayLike | None = None,
    absorbing: bool = False,
    fully_connected: bool = False,
    group_size: int | None = None,
    symmetric: bool = False,
    chains: int | None = None,
    noise: ArrayLike = 1,
    weights: ArrayLike | None = None,
    unit: str = "bit",
    seed: int = 0,
) -> Precoding:
    """Draw seeded random phases, and return the beams that WMMSE finds for them.

    A STAR surface splits its energy evenly, and a connected one gets a random unitary matrix.

    Args:
        H: The direct channel [user, antenna]. With `channel="ic"` or with `serving`, it is
            [transmitter, user, antenna].
        power: The limit on each transmitter's power, in linear units: one number, or one for each.
        cascade: The paths [(transmitter,) user, element, antenna] through a surface, in this order
            whatever `axes` is. At the phases t, user k's channel is `H[k] + t @ cascade[k]`.
        axes: The names of the axes of `H` if they are others, as for `broadcast_channel`.
        channel: With "bc" one transmitter serves all users, and with "ic" each has its own.
        serving: For cells, each user's transmitter, or "all" for a joint transmission.
        hops: In place of `cascade`, the pair of to_users [user, element] and to_surface
            [(transmitter,) element, antenna].
        phase_levels: The number of equally spaced phases that an element or a phase shifter can
            take. By default it can take any.
        sides: Each user's side of a STAR surface.
        absorbing: Lets an element pass on less energy than it gets.
        fully_connected: Connects all elements of a surface, or each chain to all antennas.
        group_size: Connects the elements in groups of this size.
        symmetric: Makes the matrix of a connected surface equal to its transpose.
        chains: In place of a surface, the number of radio chains of a hybrid array.
        noise: The noise power: one number, or one for each user.
        weights: The users' weights [user] in the sum rate.
        unit: That of the rates, "bit" or "nat".
        seed: That of the random phases.

    Returns:
        The beamformers [user, antenna or chain], the rates [user], their weighted sum, and the
        phases in the shape that `broadcast_channel` gives for this hardware.
    """
    arguments = arguments_of(random_phases, locals())
    del arguments["seed"]
    return random_phases_of(stated_scenario(**arguments), seed)


def random_phases_of(scenario: Scenario, seed: int) -> Precoding:
    """Do as `random_phases`, for a scenario."""
    scenario, hardware = with_hardware(scenario)
    turns = np.random.default_rng(whole_number(seed, "seed", 0)).random(hardware.shape)
    drawn = nearest_phases(np.exp(2j * np.pi * turns), scenario.demands.phase_levels)
    with one_blas_thread():
        return wmmse_at(scenario, hardware.nearest(drawn))


def alternating_optimization(
    H: ArrayLike,
    power: ArrayLike,
    cascade: ArrayLike | None = None,
    *,
    axes: str | Sequence[str] | None = None,
    channel: str = "bc",
    serving: Sequence[int] | str | None = None,
    hops: tuple[ArrayLike, ArrayLike] | None = None,
    phase_levels: int | None = None,
    sides: ArrayLike | None = None,
    absorbing: bool = False,
    fully_connected: bool = False,
    group_size: int | None = None,
    symmetric: bool = False,
    chains: int | None = None,
    noise: ArrayLike = 1,
    weights: ArrayLike | None = None,
    unit: str = "bit",
    seed: int = 0,
    max_iter: int = _MAX_ITER,
    tol: float = _TOL,
) -> Precoding:
    """From `random_phases`, improve the phases and the beams in turn, for the weighted sum rate.

    Each iteration changes the phases, and then makes one WMMSE step in the beams. With one
    transmitter and a surface of plain phases, it sets one element after the other to its best phase
    for the weighted mean square error. With all other hardware, it makes a projected gradient step,
    which is shortened until the sum rate rises. That gets further at a high SNR, so compare kinds
    of hardware by their optima and not by this baseline. A hybrid array also starts from
    `phased_zero_forcing`. Discrete phases are first treated as continuous and then rounded, because
    a single element seldom gains from a whole phase level.

    Args:
        H: The direct channel [user, antenna]. With `channel="ic"` or with `serving`, it is
            [transmitter, user, antenna].
        power: The limit on each transmitter's power, in linear units: one number, or one for each.
        cascade: The paths [(transmitter,) user, element, antenna] through a surface, in this order
            whatever `axes` is. At the phases t, user k's channel is `H[k] + t @ cascade[k]`.
        axes: The names of the axes of `H` if they are others, as for `broadcast_channel`.
        channel: With "bc" one transmitter serves all users, and with "ic" each has its own.
        serving: For cells, each user's transmitter, or "all" for a joint transmission.
        hops: In place of `cascade`, the pair of to_users [user, element] and to_surface
            [(transmitter,) element, antenna].
        phase_levels: The number of equally spaced phases that an element or a phase shifter can
            take. By default it can take any.
        sides: Each user's side of a STAR surface.
        absorbing: Lets an element pass on less energy than it gets.
        fully_connected: Connects all elements of a surface, or each chain to all antennas.
        group_size: Connects the elements in groups of this size.
        symmetric: Makes the matrix of a connected surface equal to its transpose.
        chains: In place of a surface, the number of radio chains of a hybrid array.
        noise: The noise power: one number, or one for each user.
        weights: The users' weights [user] in the sum rate.
        unit: That of the rates, "bit" or "nat".
        seed: That of the random phases.
        max_iter: The most iterations of a run.
        tol: A run ends when an iteration raises the weighted sum rate by less than this part.

    Returns:
        The beamformers [user, antenna or chain], the rates [user], their weighted sum, and the
        phases in the shape that `broadcast_channel` gives for this hardware.
    """
    arguments = arguments_of(alternating_optimization, locals())
    del arguments["seed"], arguments["max_iter"], arguments["tol"]
    scenario = stated_scenario(**arguments)
    return alternating_optimization_of(scenario, seed, whole_number(max_iter, "max_iter", 0), tol)


def alternating_optimization_of(
    scenario: Scenario, seed: int, max_iter: int = _MAX_ITER, tol: float = _TOL
) -> Precoding:
    """Do as `alternating_optimization`, for a scenario."""
    scenario, hardware = with_hardware(scenario)
    relaxed = replace(scenario, hardware=hardware.relaxed())
    with one_blas_thread():
        starts = _starts(scenario, seed)
        best = max((alternated(relaxed, start, max_iter, tol) for start in starts), key=_VALUE)
        if scenario.demands.phase_levels is None:
            return best
        rounded = wmmse_at(scenario, hardware.nearest(np.asarray(best.phases)))
        return alternated(scenario, max([*starts, rounded], key=_VALUE), max_iter, tol)


def _starts(scenario: Scenario, seed: int) -> list[Precoding]:
    drawn = random_phases_of(scenario, seed)
    if is_classic(scenario):
        return [drawn]
    if scenario.demands.chains:
        return [drawn, phased_zero_forcing_of(scenario)]
    # At random phases WMMSE may silence a user, whom no later step brings back.
    scenario = scenario.at_phases(np.asarray(drawn.phases))
    return [drawn, precoding(scenario, first_beams(scenario))]
