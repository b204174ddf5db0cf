"""Check the arguments of `sweep` and `optima`, before any work is done."""

import copy
from collections.abc import Callable, Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pyomo_miso.baselines.steps import with_hardware
from pyomo_miso.errors import InputError
from pyomo_miso.files.beamformers import Beamformers
from pyomo_miso.modeling.builders import model_of
from pyomo_miso.scenarios.limits import check_size_beside_surface
from pyomo_miso.scenarios.scenario import MIMO_KINDS, MimoScenario, Scenario
from pyomo_miso.scenarios.surface import SURFACE_KINDS, check_surface
from pyomo_miso.scenarios.uplink import UPLINK
from pyomo_miso.sweeps.cases import Case, demand_of
from pyomo_miso.sweeps.job import (
    BLOCK_DIAGONAL,
    CAPACITY,
    FULL_POWER,
    NAMES,
    NO_SURFACE,
    PHASED,
    PRECODERS,
    SOLVERS,
    WITH_PHASES,
    Recipe,
)

Method = str | Callable[..., ArrayLike] | Beamformers
_BESIDE_CAPACITY = {"noise", "weights", "unit", "min_rate", "serving", "rate_splitting", "streams"}
"""The keywords that the capacity honours, or under which it still bounds the objective."""
_OF_SURFACES = {NO_SURFACE, *WITH_PHASES} - {PHASED}


def labelled(methods: Method | Iterable[Method] | Mapping[str, Method]) -> dict[str, Method]:
    """Return methods by their labels. Without a mapping, each is labelled by its own name."""
    if isinstance(methods, str | Beamformers) or callable(methods):
        methods = [methods]
    if not isinstance(methods, Mapping):
        listed = list(methods)
        labels = [m if isinstance(m, str) else getattr(m, "__name__", "own") for m in listed]
        if len(set(labels)) < len(labels):
            raise InputError(f"Two methods have one label in {labels}; give a mapping of labels.")
        methods = dict(zip(labels, listed, strict=True))
    for method in methods.values() or [None]:
        known = method in NAMES if isinstance(method, str) else callable(method)
        if not (known or isinstance(method, Beamformers)):
            raise InputError(
                f"Unknown method {str(method)[:60]!r}. Give {', '.join(NAMES)}, a function "
                "(H, power) or a miso.Beamformers."
            )
    return {str(label): method for label, method in methods.items()}


def rescaled(methods: dict[str, Method], rescale: bool | str | Iterable[str]) -> dict[str, Method]:
    """Return the methods that `rescale` picks, by label. Stored beamformers are marked for it."""
    own = [label for label, method in methods.items() if not isinstance(method, str)]
    if isinstance(rescale, bool | np.bool_):
        labels = own if rescale else []
    else:
        labels = [rescale] if isinstance(rescale, str) else list(rescale)
    picked = {}
    for label in labels:
        if label not in own:
            raise InputError(f"rescale names {label!r}, but your own methods are {own}.")
        method = methods[label]
        if isinstance(method, Beamformers):
            method = copy.copy(method)
            method.rescale = True
        picked[label] = method
    return picked


def check_sizes(case: Case, has_own_model: bool, has_solver: bool = True) -> None:
    """Raise InputError if a case is past a limit on its size. No sample is drawn for that."""
    if case.channels is None:
        return
    demand = demand_of({}, case.keywords.get("serving"), has_own_model, has_solver=has_solver)
    demand.check(case.channels._sizes)
    if case.kind in SURFACE_KINDS and not has_own_model:
        check_surface(case.channels._sizes["element"], case.keywords.get("phase_levels"))


def check_problem(recipe: Recipe, item: Any, powers: list[Any]) -> Scenario | None:
    """Build a builder's model once, and return its scenario. The user's own model gives None."""
    if recipe.function is not None:
        return None
    for power in powers:
        scenario = Scenario.of_sample(recipe.kind, item, power, recipe.keywords)
        scenario.check_snr()
    model_of(scenario)
    return scenario


def check_covered(scenario: Scenario | None) -> None:
    """Raise InputError if misobb would refuse every sample for its size or its objective."""
    if scenario and scenario.demands.chains:
        check_size_beside_surface(len(scenario.channel), scenario.demands.chains)
    if isinstance(scenario, MimoScenario) and scenario.receive > 1 and scenario.demands.alpha:
        raise InputError(
            "misobb has no bound for alpha with several receive antennas. Leave alpha out, and "
            "give weights or min_rate for fairness."
        )


def check_baselines(scenario: Scenario | None, kind: str, named: set[str]) -> None:
    """Raise InputError if one of the `named` methods would ignore a part of the problem.

    The user's own model has no scenario. `kind` is that of the channels.
    """
    precoders = ", ".join(sorted(named & {*PRECODERS, NO_SURFACE}))
    if kind != UPLINK and FULL_POWER in named:
        raise InputError(
            f"{FULL_POWER} is for an uplink; give channel='uplink' (--channel uplink)."
        )
    if kind == UPLINK and (unfit := named - {FULL_POWER, *(["misobb"] if scenario else SOLVERS)}):
        raise InputError(
            f"{', '.join(sorted(unfit))} cannot choose the powers of an uplink with MMSE "
            f"receivers. Its baseline is {FULL_POWER}."
        )
    _check_fit_hardware(named, kind in SURFACE_KINDS, bool(scenario and scenario.demands.chains))
    if kind in MIMO_KINDS and scenario and "pricing" in named:
        raise InputError("pricing is only for users with one antenna. Take wmmse in its place.")
    if scenario is None:
        if blind := named & {*PRECODERS, CAPACITY, *_OF_SURFACES}:
            example = FULL_POWER if kind == UPLINK else "wmmse"
            raise InputError(
                f"{', '.join(sorted(blind))} would not know the noise and limits of your model. "
                f"Pass a function instead, such as lambda H, power: miso.{example}(H, power, "
                "noise=...)."
            )
        return
    is_joint = scenario.serving is None
    if precoders and (is_joint or scenario.demands.antenna_power is not None):
        limit = "the transmitters' limits in a joint transmission" if is_joint else "antenna_power"
        raise InputError(
            f"{precoders} cannot honour {limit}. Leave it out, or pass a function that does."
        )
    if named & WITH_PHASES.keys():
        with_hardware(scenario)
    if BLOCK_DIAGONAL in named:
        try:
            PRECODERS[BLOCK_DIAGONAL](scenario)
        except InputError as error:
            raise InputError(f"{BLOCK_DIAGONAL} does not apply. {error}") from None
    is_broadcast = MIMO_KINDS.get(kind, kind) == "bc"
    if CAPACITY in named and (not is_broadcast or scenario.demands.changed - _BESIDE_CAPACITY):
        raise InputError(
            "dpc is the weighted sum capacity of a broadcast channel under a total power, and "
            "cannot honour anything else; leave it out."
        )


def _check_fit_hardware(named: set[str], has_surface: bool, has_chains: bool) -> None:
    """Raise InputError if a method is for other hardware than there is."""
    own = _OF_SURFACES if has_surface else set(WITH_PHASES) if has_chains else set()
    if own and (unfit := named & {*PRECODERS, CAPACITY, "pricing"}):
        raise InputError(
            f"{', '.join(sorted(unfit))} cannot choose the phases of a "
            f"{'surface' if has_surface else 'hybrid array'}. Its baselines are "
            f"{', '.join(sorted(own))}."
        )
    if PHASED in named - own:
        raise InputError(f"{PHASED} is for a builder's hybrid array; give its chains too.")
    if unfit := (named - own) & _OF_SURFACES:
        raise InputError(
            f"{', '.join(sorted(unfit))} is for a surface; give its cascade or its hops too."
        )


def default_methods(cases: Iterable[Case]) -> list[str]:
    """Return the methods of a builder's sweep that names none. Each applies in all its cases."""
    baselines = ["wmmse", BLOCK_DIAGONAL, CAPACITY]
    for case in cases:
        if case.kind not in MIMO_KINDS:
            return ["misobb", FULL_POWER] if case.kind == UPLINK else ["misobb"]
        baselines = [name for name in baselines if _applies(name, case)]
    return ["misobb", *baselines]


def _applies(baseline: str, case: Case) -> bool:
    assert case.channels is not None
    try:  # a fault of the case itself is reported later
        scenario = Scenario.of_sample(case.kind, case.channels[0], 1.0, case.keywords)
        check_baselines(scenario, case.kind, {baseline})
    except InputError:
        return False
    return True


def check_options(options: Mapping[str, Mapping[str, Any]]) -> None:
    """Raise an error for options [solver] that are wrong, or whose backend is missing."""
    for name, own in options.items():
        if "certificate" in own:
            raise InputError(
                "Every solve would overwrite the one certificate. To keep one for each solve, run "
                "miso.sweep with certificates=True (--certificates)."
            )
        if "logfile" in own:
            raise InputError("Every solve would overwrite the one logfile; leave it out.")
        solver = SOLVERS[name](**own)
        solver._module().require(solver.config)


def check_time_limit(time_limit: Any) -> None:
    if time_limit is not None and not (isinstance(time_limit, Real) and float(time_limit) >= 0):
        raise InputError(f"time_limit must be zero or positive, not {time_limit!r}.")
