"""A study's solves as arrays, and the means and distances that its tables and figures show."""

import sys
from collections import Counter
from collections.abc import Iterable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.sweeps.cases import name_of, sorted_cases
from pyomo_miso.sweeps.store import SolveRecord, Store
from pyomo_miso.sweeps.tasks import COUNTED, NOT_RUN, STOPPED


class CommonMean(NamedTuple):
    """A method's mean over the samples that it has in common with the methods beside it."""

    samples: int
    mean: float
    half_width: float
    bound: float  # the mean of the method's own bounds on those samples


class SolveArrays:
    """What all methods gave in one case at one power. Its arrays are [method, sample]."""

    def __init__(self, methods: Iterable[str], samples: int) -> None:
        self.place = {method: place for place, method in enumerate(methods)}
        shape = len(self.place), samples
        self.status = np.empty(shape, dtype=object)
        self.status.fill(NOT_RUN)
        self.value = np.full(shape, np.nan)
        self.bound = np.full(shape, np.nan)
        self._sense = np.ones(samples)

    def add(self, row: SolveRecord) -> None:
        """Enter a solve. All must be entered before anything is computed."""
        at = self.place[row.method], row.sample
        self.status[at] = sys.intern(row.status)
        self.value[at] = row.value  # NumPy takes None for NaN
        self.bound[at] = row.bound
        if row.bound is not None:
            self._sense[row.sample] = row.sense

    @cached_property
    def counted(self) -> Array:
        """Whether a solve has finished with a value that enters the method's own mean."""
        return np.isin(self.status, COUNTED)

    @cached_property
    def has_feasible_value(self) -> Array:
        """Whether a solve has a feasible point, even if its solver has stopped early."""
        return np.asarray(~np.isnan(self.value) & np.isin(self.status, (*COUNTED, *STOPPED)))

    @cached_property
    def tightest(self) -> Array:
        """[sample] The tightest finite bound, be it that of a closed or of an open solve."""
        finite = np.where(np.isfinite(self.bound), self.bound, np.nan)
        return np.asarray(self._sense * np.fmin.reduce(self._sense * finite))

    @cached_property
    def optimum(self) -> Array:
        """[sample] The best value of a closed solve."""
        closed = np.where(self.status == "optimal", self.value, np.nan)
        return np.asarray(self._sense * np.fmax.reduce(self._sense * closed))

    @cached_property
    def distance(self) -> Array:
        """From the value of a finished, feasible solve to the tightest bound."""
        return np.where(self.counted, self.distance_of_point, np.nan)

    @cached_property
    def distance_of_point(self) -> Array:
        """The same, also where pricing has not converged. misobb's open solves have none."""
        distance = np.maximum(self._sense * (self.tightest - self.value), 0.0) + 0.0  # never -0.0
        is_unconverged = np.isin(self.status, STOPPED) & np.isnan(self.bound)
        is_finished = np.isin(self.status, ("optimal", "feasible"))
        return np.where(is_finished | is_unconverged, distance, np.nan)

    def common_mean(self, method: str, beside: Iterable[str]) -> CommonMean:
        """Return a method's mean over the samples on which all those `beside` it have a value.

        A method that has no value at all is passed over, as it would leave no sample to the rest.
        """
        others = self.has_feasible_value[[self.place[other] for other in beside]]
        common = others[others.any(1)].all(0)
        own = self.place[method]
        values = self.value[own, common & self.has_feasible_value[own]]
        bounds = self.bound[own, common]
        bound = _mean(bounds) if np.isfinite(bounds).all() else np.nan
        return CommonMean(len(values), _mean(values), _half_width(values), bound)

    def feasible_counts(self, method: str) -> tuple[int, int]:
        """Return how many of a method's solves have a feasible value, and how many were run.

        A capacity is in neither count, as it ignores the floors on rates.
        """
        own = self.place[method]
        was_run = ~np.isin(self.status[own], (NOT_RUN, "capacity"))
        return int((self.has_feasible_value[own] & was_run).sum()), int(was_run.sum())

    def summary(self, method: str) -> dict[str, Any]:
        """Return the numbers in a method's row of `SweepResults.summary`."""
        own = self.place[method]
        counted = self.counted[own]
        values = self.value[own, counted]
        distances = self.distance[own, ~np.isnan(self.distance[own])]
        compared = counted & ~np.isnan(self.tightest)
        is_open = compared & np.isnan(self.optimum)
        optima = np.where(is_open, self.tightest, self.optimum)[compared]
        left_out = Counter(self.status[own, ~counted])
        statuses = sorted(left_out, key=lambda status: (status == NOT_RUN, status))
        whole = np.full(len(counted), np.isfinite(self.bound[own]).all())  # all samples or none
        common = self.common_mean(method, beside=self.place)
        return {
            "counted": len(values),
            "mean": _mean(values),
            "half_width": _half_width(values),
            "mean_distance": _mean(distances),
            "left_out": ", ".join(f"{left_out[status]} {status}" for status in statuses),
            "distance_half_width": _half_width(distances),
            "share": _share(self.value[own, compared], optima),
            "compared": int(compared.sum()),
            "open": int(is_open.sum()),
            "mean_found": _mean(self.value[own, whole]),
            "found_half_width": _half_width(self.value[own, whole]),
            "mean_bound": _mean(self.bound[own, whole]),
            "mean_optimum": _mean(optima),
            "feasible_share": ratio(*self.feasible_counts(method)),
            "common_samples": common.samples,
            "common_mean": common.mean,
            "common_half_width": common.half_width,
        }


class MethodSolves(NamedTuple):
    """The solves of one method in one case at one power, which make a row of the summary."""

    method: str
    case: dict[str, Any]
    power_db: float
    arrays: SolveArrays

    def of(self, array: Array) -> Array:
        """Return the method's part [sample] of one of the arrays of its `arrays`."""
        return np.asarray(array[self.arrays.place[self.method]])


def solve_arrays_of(store: Store) -> dict[tuple[str, float], SolveArrays]:
    """Return a study's solves by case and power."""
    inputs = store.inputs
    found = {
        (name_of(case), power_db): SolveArrays(inputs["methods"], inputs["samples"])
        for case in inputs["over"]
        for power_db in inputs["powers"]
    }
    for row in store.listed_rows():
        found[row.case, row.power_db].add(row)
    return found


def groups_of(store: Store) -> list[MethodSolves]:
    """Return a study's groups, in the order of its summary."""
    inputs = store.inputs
    arrays = solve_arrays_of(store)
    return [
        MethodSolves(method, case, power_db, arrays[name_of(case), power_db])
        for method in inputs["methods"]
        for case in sorted_cases(inputs["over"])
        for power_db in sorted(inputs["powers"])
    ]


def ratio(part: int, whole: int) -> float:
    return part / whole if whole else np.nan


def _mean(values: Array) -> float:
    return float(values.mean()) if len(values) else np.nan


def _half_width(values: Array) -> float:
    """Return half the width of Student's 95% interval on the mean."""
    from scipy.special import stdtrit

    if len(values) < 2:
        return np.nan
    with np.errstate(invalid="ignore"):
        return float(values.std(ddof=1) / np.sqrt(len(values)) * stdtrit(len(values) - 1, 0.975))


def _share(values: Array, optima: Array) -> float:
    """Return the mean value over the mean optimum, where that has a meaning."""
    return float(values.sum() / optima.sum()) if (optima >= 0).all() and optima.any() else np.nan
