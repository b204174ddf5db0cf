"""A sweep's solves and their means, as pandas tables and as text."""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyomo_miso.sweeps.cases import at_case, hashable, name_of, sorted_cases
from pyomo_miso.sweeps.means import MethodSolves, groups_of, solve_arrays_of
from pyomo_miso.sweeps.store import SolveRecord, Store
from pyomo_miso.sweeps.tasks import COUNTED

_OF_A_SOLVE = "sample power_db method status value bound distance seconds nodes message".split()
_OWN_MEAN = {"counted": "samples", "mean": "mean", "half_width": "95% +-"}
_BOTH_MEANS = {
    "feasible_share": "feasible",
    "common_samples": "common samples",
    "common_mean": "mean",
    "common_half_width": "95% +-",
    "counted": "own samples",
    "mean": "own mean",
}
_FROM_THE_OPTIMUM = {
    "mean_distance": "distance from the bound",
    "distance_half_width": "95% +-",
    "share": "share of the optimum",
}
"""The printed columns, with their headings."""
_ON_COMMON_SAMPLES = (
    "Compare methods by the first mean, whose samples are the same for all. The later columns "
    "cover each method's own samples."
)


def solves_table(store: Store) -> pd.DataFrame:
    """Return the table that `SweepResults.dataframe` describes."""
    arrays = solve_arrays_of(store)
    cases = sorted_cases(store.inputs["over"])
    by_case: dict[str, list[tuple[Any, ...]]] = {name_of(case): [] for case in cases}
    for row in store.listed_rows():
        own = arrays[row.case, row.power_db]
        distance = own.distance[own.place[row.method], row.sample]
        result = row.status, row.value, row.bound, distance, row.seconds, row.nodes, row.message
        by_case[row.case].append((row.sample, row.power_db, row.method, *result))
    table = pd.DataFrame([row for rows in by_case.values() for row in rows], columns=_OF_A_SOLVE)
    numbers = dict.fromkeys(("value", "bound", "distance", "seconds"), float)
    table = table.astype(numbers | {"nodes": "Int64"})
    own_cases = [case for case in cases for _ in by_case[name_of(case)]]
    return _with_axes(table, list(cases[0]), own_cases)


def places_table(groups: list[MethodSolves]) -> pd.DataFrame:
    """Return each group's method, power and values of the named axes."""
    table = pd.DataFrame([(g.method, g.power_db) for g in groups], columns=["method", "power_db"])
    return _with_axes(table, list(groups[0].case), [group.case for group in groups])


def summary_table(store: Store) -> pd.DataFrame:
    """Return the table that `SweepResults.summary` describes."""
    groups = groups_of(store)
    places = places_table(groups)
    numbers = pd.DataFrame([group.arrays.summary(group.method) for group in groups])
    others = {axis: f"{axis}_" for axis in groups[0].case}  # a named axis keeps its name
    return places.join(numbers.rename(columns=others))


def _with_axes(table: pd.DataFrame, axes: list[str], cases: list[dict[str, Any]]) -> pd.DataFrame:
    """Give a table a column for each named axis, after its first two. `cases` is [row]."""
    for place, axis in enumerate(axes, start=2):
        values = [hashable(case[axis]) for case in cases]
        # pandas would make None a NaN, and the integers beside it floats.
        table.insert(place, axis, pd.Series(values, dtype=object if None in values else None))
    return table


def summary_text(store: Store) -> str:
    """Return the summary for printing, with notes on all that its means do not cover."""
    inputs = store.inputs
    groups = groups_of(store)
    rows = [group.arrays.summary(group.method) for group in groups]
    is_uneven = any(row["left_out"] for row in rows)
    headings = (_BOTH_MEANS if is_uneven else _OWN_MEAN) | _FROM_THE_OPTIMUM
    places = places_table(groups)
    table = pd.concat([places, pd.DataFrame(rows)[list(headings)]], axis=1, ignore_index=True)
    shares = {"feasible_share": percent, "share": "{:.2%}".format}
    text = table.to_string(
        index=False,
        header=["method", f"power ({inputs['power_unit']})", *groups[0].case, *headings.values()],
        na_rep="-",
        float_format="{:.4f}".format,
        formatters=[None, *[axis_text] * (places.shape[1] - 1), *map(shares.get, headings)],
    )
    has_bounds = any(row["compared"] for row in rows)
    notes = [_ON_COMMON_SAMPLES] if is_uneven and len(inputs["methods"]) > 1 else []
    for group, row in zip(groups, rows, strict=True):
        notes += _notes(_place(group, inputs["power_unit"]), row, has_bounds)
    return "\n".join([inputs["objective"], text, *notes, *(_examples(store) if is_uneven else ())])


def axis_text(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def percent(share: float) -> str:
    """Return a share as text. It is rounded down, so that only the whole is 100%."""
    return f"{math.floor(round(1000 * share, 6)) / 10:g}%"


def _place(group: MethodSolves, unit: str) -> str:
    values = (f", {axis}={axis_text(hashable(value))}" for axis, value in group.case.items())
    return f"{group.method} at {group.power_db:g} {unit}{''.join(values)}"


def _notes(place: str, row: Mapping[str, Any], has_bounds: bool) -> list[str]:
    notes = []
    if row["left_out"]:
        notes.append(f"{place} leaves out {row['left_out']}")
    if row["left_out"] and not np.isnan(row["mean_bound"]):
        notes[-1] += f"; over all samples, its mean bound is {row['mean_bound']:.4f}"
        if not np.isnan(row["mean_found"]):
            notes[-1] += f" and its mean value {row['mean_found']:.4f}"
    if row["open"]:
        notes.append(
            f"{place} is compared with the bound of an open solve on {row['open']} samples, so it "
            "may be closer to the optimum than it seems"
        )
    if has_bounds and row["compared"] < row["counted"]:
        missing = row["counted"] - row["compared"]
        notes.append(f"{place} has no bound to be compared with on {missing} samples")
    return notes


def _examples(store: Store) -> list[str]:
    """Return for each method why one of its solves is left out, and for a failed one if any."""
    chosen: dict[str, SolveRecord] = {}
    for row in store.listed_rows():
        if row.status not in COUNTED:
            earlier = chosen.setdefault(row.method, row)
            if row.status == "failed" and earlier.status != "failed":
                chosen[row.method] = row
    return [
        f"For example {method} on sample {row.sample}{at_case(json.loads(row.case))}: {row.message}"
        for method, row in sorted(chosen.items())
    ]
