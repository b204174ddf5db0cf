"""How far a given precoder is from the optimum."""

import math
from copy import deepcopy
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
from pyomo.core.base.block import BlockData

from pyomo_miso.analysis.copying import check_copyable
from pyomo_miso.analysis.evaluation import Evaluation, evaluate_in_place, worth_of
from pyomo_miso.analysis.orientation import better_orientation, warning_of
from pyomo_miso.analysis.precoders import Given, match, targets_of
from pyomo_miso.analysis.printing import DASH_NOTE, MOST_LISTED_CARRIERS, sinr_text
from pyomo_miso.analysis.rates import nats_of, unit_of
from pyomo_miso.analysis.settings import GivenPhases
from pyomo_miso.analysis.sinrs import named_sinrs, sinrs_of
from pyomo_miso.analysis.streams import streams_of
from pyomo_miso.base.arrays import Array
from pyomo_miso.base.inputs import nats_in
from pyomo_miso.baselines.precoding import Precoding
from pyomo_miso.errors import InputError
from pyomo_miso.plugin.registration import LegacyMisoBB
from pyomo_miso.reading.components import check_model
from pyomo_miso.solving.log import LOGGER
from pyomo_miso.solving.route import read


@dataclass(frozen=True)
class Score(Evaluation):
    """A precoder's worth beside the optimum, which lies between `best` and `bound`."""

    sinr: Array  # shaped like the covariances' index, less trailing axes of length one, and streams
    rates: Array  # [user] log(1 + sinr), summed over the other indices
    unit: str  # of `rates`
    best: float
    bound: float
    distance: tuple[float, float] | None  # proven least and most; None unless feasible
    status: str  # misobb's termination condition
    _axis: str = field(default="carriers", repr=False)  # what a user's several SINRs belong to

    def __str__(self) -> str:
        broken = ", ".join(f"{name} by {by:.3g}" for name, by in self.violations.items())
        lines = [f"{'feasible' if self.feasible else f'NOT feasible: breaks {broken}'}"]
        lines.append(f"objective {self.value:.6g}; optimum {self.best:.6g}, bound {self.bound:.6g}")
        if self.distance:
            lines.append(
                "proven distance from the optimum: {:.4g} to {:.4g}".format(*self.distance)
            )
        for user, (sinr, rate) in enumerate(zip(self.sinr, self.rates, strict=True)):
            ratios = " ".join(map(_text, np.ravel(sinr)))
            if np.size(sinr) > MOST_LISTED_CARRIERS:
                ratios = f"in dB {sinr_text(sinr, self._axis)}"
            lines.append(f"user {user}: rate {_text(rate)} {self.unit}, SINR {ratios}")
        if np.isnan(self.sinr).any():
            lines.append(DASH_NOTE)
        return "\n".join(lines)


def _text(number: float) -> str:
    return "-" if math.isnan(number) else f"{number:.5g}"


def score(
    model: BlockData,
    beamformers: Given | None = None,
    *,
    covariances: Given | None = None,
    phases: GivenPhases | None = None,
    tolerance: float = 1e-6,
    unit: str | None = None,
    sinr: Any = None,
    **options: Any,
) -> Score:
    """Judge beamformers [user, (carrier,) antenna] or covariances on a model, left unchanged.

    For users with several antennas, `beamformers` are precoders [user, antenna, stream], and for a
    hybrid array they are [user, chain]. A surface or a hybrid array also needs its complex
    `phases`, which a `Precoding` brings along. They have the component's shape; for several, give a
    mapping from the components or their names. A constraint may be broken by `tolerance`, relative
    to its terms. `unit` is that of the per-user rates, and `sinr` names the SINRs, both as for
    `solution`. Other keywords are options of misobb.
    """
    check_model(model)
    if not (isinstance(tolerance, Real) and 0 <= tolerance < math.inf):
        raise InputError(f"tolerance must be a finite number of at least 0; got {tolerance!r}.")
    if unit is not None:
        nats_in(unit)
    check_copyable(model)
    copies: dict[Any, Any] = {}
    reading = read(copy := model.clone(copies))
    named = {} if sinr is None else named_sinrs(model, targets_of(model, None)[0], sinr)
    if phases is None and isinstance(beamformers, Precoding):
        phases = beamformers.phases
    precoder, sense = match(copy, reading, beamformers, covariances, phases), reading.program.sense

    def worth(beams: Array) -> float:
        other = evaluate_in_place(reading, match(copy, reading, beams, None, phases), tolerance)
        return worth_of(other.feasible, other.value, sense)

    better = "" if beamformers is None else better_orientation(beamformers, worth)
    if better:
        LOGGER.warning(warning_of(better, "your precoder"))
    found = evaluate_in_place(reading, precoder, tolerance)
    named = deepcopy(named, copies)
    if precoder.has_streams:
        streams = streams_of(copy, reading.program, precoder.targets, named)
        sinrs = np.reshape([own.sinr for own in streams], (*precoder.shape, -1))
    else:
        sinrs = sinrs_of(copy, precoder.targets, named).reshape(precoder.shape)
    unit = unit or unit_of(copy, nats_of(sinrs))
    results = LegacyMisoBB().solve(
        copy, **{"warmstart": found.feasible} | options, load_solutions=False
    )
    best, bound = (results.problem.lower_bound, results.problem.upper_bound)[::sense]
    distance = None
    if found.feasible and not math.isnan(found.value):
        least, most = (sense * (end - found.value) for end in (best, bound))
        distance = max(0.0, least), max(0.0, most)
    status = str(results.solver.termination_condition)
    return Score(
        **vars(found),
        sinr=sinrs,
        rates=nats_of(sinrs) / nats_in(unit),
        unit=unit,
        best=best,
        bound=bound,
        distance=distance,
        status=status,
        _axis="streams" if precoder.has_streams else "carriers",
    )
