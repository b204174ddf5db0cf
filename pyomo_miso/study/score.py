"""How far a given precoder is from the optimum."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pyomo.core.base.block import BlockData

from pyomo_miso.arrays import Array
from pyomo_miso.baselines.scenario import Precoding
from pyomo_miso.errors import InputError
from pyomo_miso.plugin.log import LOGGER
from pyomo_miso.plugin.registration import LegacyMisoBB
from pyomo_miso.reading.components import check_model
from pyomo_miso.reading.reader import read
from pyomo_miso.study.evaluation import (
    MOST_LISTED_CARRIERS,
    Evaluation,
    evaluate_in_place,
    sinr_text,
    worth_of,
)
from pyomo_miso.study.orientation import better_reading, warning_of
from pyomo_miso.study.precoders import Given, match


@dataclass(frozen=True)
class Score(Evaluation):
    """A precoder's worth beside the optimum, which lies between `best` and `bound`."""

    best: float
    bound: float
    distance: tuple[float, float] | None  # proven least and most; None unless feasible
    status: str  # misobb's termination condition

    def __str__(self) -> str:
        broken = ", ".join(f"{name} by {by:.3g}" for name, by in self.violations.items())
        lines = [f"{'feasible' if self.feasible else f'NOT feasible: breaks {broken}'}"]
        lines.append(f"objective {self.value:.6g}; optimum {self.best:.6g}, bound {self.bound:.6g}")
        if self.distance:
            lines.append(
                "proven distance from the optimum: {:.4g} to {:.4g}".format(*self.distance)
            )
        for user, (sinr, rate) in enumerate(zip(self.sinr, self.rates, strict=True)):
            ratios = " ".join(f"{x:.5g}" for x in np.ravel(sinr))
            if np.size(sinr) > MOST_LISTED_CARRIERS:
                ratios = f"in dB {sinr_text(sinr)}"
            lines.append(f"user {user}: rate {rate:.5g} {self.unit}, SINR {ratios}")
        return "\n".join(lines)


def score(
    model: BlockData,
    beamformers: Given | None = None,
    *,
    covariances: Given | None = None,
    phases: ArrayLike | None = None,
    tolerance: float = 1e-6,
    unit: str | None = None,
    **options: Any,
) -> Score:
    """Judge beamformers [user, (carrier,) antenna] or covariances on a model, left unchanged.

    A model with a surface also needs its complex `phases` [element], which a `Precoding` brings
    along. A constraint may be broken by `tolerance`, relative to its terms. `unit` is that of
    the per-user rates. Other keywords are options of misobb.
    """
    check_model(model)
    if not (isinstance(tolerance, Real) and 0 <= tolerance < math.inf):
        raise InputError(f"tolerance must be a finite number of at least 0; got {tolerance!r}.")
    problem = read(copy := model.clone())
    if phases is None and isinstance(beamformers, Precoding):
        phases = beamformers.phases
    precoder, sense = match(copy, problem, beamformers, covariances, phases), problem.program.sense

    def worth(beams: Array) -> float:
        other = evaluate_in_place(
            copy, problem, match(copy, problem, beams, None, phases), tolerance, unit
        )
        return worth_of(other.feasible, other.value, sense)

    reading = "" if beamformers is None else better_reading(beamformers, worth)
    if reading:
        LOGGER.warning(warning_of(reading, "your precoder"))
    found = evaluate_in_place(copy, problem, precoder, tolerance, unit)
    results = LegacyMisoBB().solve(
        copy, **{"warmstart": found.feasible} | options, load_solutions=False
    )
    best, bound = (results.problem.lower_bound, results.problem.upper_bound)[::sense]
    distance = None
    if found.feasible and not math.isnan(found.value):
        least, most = (sense * (end - found.value) for end in (best, bound))
        distance = max(0.0, least), max(0.0, most)
    status = str(results.solver.termination_condition)
    return Score(**vars(found), best=best, bound=bound, distance=distance, status=status)
