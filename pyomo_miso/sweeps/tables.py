"""A sweep's solves and their means, as pandas tables and as text."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyomo_miso.arrays import Array
from pyomo_miso.sweeps.cases import at_case, hashable, name_of, sorted_cases
from pyomo_miso.sweeps.store import Store
from pyomo_miso.sweeps.tasks import COUNTED

# In these queries, `own` is a solve, and `best` runs over the solves of the same problem.
_RIVALS = (
    "FROM solves best WHERE best.axes = own.axes AND best.sample = own.sample "
    "AND best.power_db = own.power_db"
)
_BOUND = f"(SELECT best.sense * min(best.sense * best.bound) {_RIVALS} AND abs(best.bound) < 9e999)"
"""The tightest finite bound, be it that of a closed or of an open solve."""
_OPTIMUM = (
    f"(SELECT best.sense * max(best.sense * best.value) {_RIVALS} AND best.status = 'optimal')"
)
_DISTANCE = (
    f"CASE WHEN own.status IN ('optimal', 'feasible') "
    f"THEN max(0, own.sense * ({_BOUND} - own.value)) END"
)


def solves_table(store: Store) -> pd.DataFrame:
    """Return the table that `SweepResults.dataframe` describes."""
    query = (
        f"SELECT sample, power_db, method, status, value, bound, {_DISTANCE} AS distance, seconds, "
        "nodes, message FROM solves own WHERE axes = ? ORDER BY sample, power_db, method"
    )
    rows = []
    cases = sorted_cases(store.inputs["over"])
    for case in cases:
        values = [hashable(value) for value in case.values()]
        found = store.execute(query, (name_of(case),))
        rows += [(*row[:2], *values, *row[2:]) for row in found]
    names = [column[0] for column in found.description]
    table = pd.DataFrame(rows, columns=[*names[:2], *cases[0], *names[2:]])
    table = _with_exact_axes(
        table, {axis: [row[2 + k] for row in rows] for k, axis in enumerate(cases[0])}
    )
    numbers = dict.fromkeys(("value", "bound", "distance", "seconds"), float)
    return table.astype(numbers | {"nodes": "Int64"})


def summary_table(store: Store) -> pd.DataFrame:
    """Return the table that `SweepResults.summary` describes."""
    inputs = store.inputs
    rows = [
        {"method": method, "power_db": power_db}
        | {axis: hashable(value) for axis, value in case.items()}
        | _means(store, (name_of(case), power_db, method))
        for method in inputs["methods"]
        for case in sorted_cases(inputs["over"])
        for power_db in sorted(inputs["powers"])
    ]
    columns = {axis: [row[axis] for row in rows] for axis in inputs["over"][0]}
    return _with_exact_axes(pd.DataFrame(rows), columns)


def _with_exact_axes(table: pd.DataFrame, columns: dict[str, list[Any]]) -> pd.DataFrame:
    """Keep None on a named axis. pandas would make it NaN, and the integers beside it floats."""
    exact = {axis: pd.Series(own, dtype=object) for axis, own in columns.items() if None in own}
    return table.assign(**exact)


def _means(store: Store, group: tuple[str, float, str]) -> dict[str, Any]:
    """Return the summary of one case, power and method."""
    solves = "FROM solves own WHERE axes = ? AND power_db = ? AND method = ?"
    query = f"SELECT value, {_DISTANCE}, {_OPTIMUM}, {_BOUND} {solves} AND status IN {COUNTED}"
    values, distances, optima, bounds = np.fromiter(
        store.execute(query, group), np.dtype((float, 4))
    ).T
    distances = distances[~np.isnan(distances)]
    is_open = np.isnan(optima) & ~np.isnan(bounds)
    statuses = dict(store.execute(f"SELECT status, count(*) {solves} GROUP BY status", group))
    statuses["not run"] = store.inputs["samples"] - sum(statuses.values())
    left_out = [
        f"{count} {name}" for name, count in statuses.items() if count and name not in COUNTED
    ]
    query = f"SELECT value, bound {solves} AND abs(bound) < 9e999"
    found, own_bounds = np.fromiter(store.execute(query, group), np.dtype((float, 2))).T
    if len(found) < store.inputs["samples"]:
        found = own_bounds = found[:0]
    return {
        "counted": len(values),
        "mean": _mean(values),
        "half_width": _half_width(values),
        "mean_distance": _mean(distances),
        "left_out": ", ".join(left_out),
        "distance_half_width": _half_width(distances),
        "share": _share(values, np.asarray(np.where(is_open, bounds, optima))),
        "compared": int((~np.isnan(bounds)).sum()),
        "open": int(is_open.sum()),
        "mean_found": _mean(found),
        "found_half_width": _half_width(found),
        "mean_bound": _mean(own_bounds),
    }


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
    """Return the mean value over the mean optimum, on the samples that have both."""
    both = ~np.isnan(optima)
    meaningful = both.any() and (optima[both] >= 0).all() and optima[both].any()
    return float(values[both].sum() / optima[both].sum()) if meaningful else np.nan


def summary_text(store: Store) -> str:
    """Return the summary for printing, with notes on all that its means do not cover."""
    inputs = store.inputs
    table = summary_table(store)
    axes = list(inputs["over"][0])
    headings = {"method": "method", "power_db": f"power ({inputs['power_unit']})"}
    headings |= {axis: axis for axis in axes}
    headings |= {
        "counted": "samples",
        "mean": "mean",
        "half_width": "95% +-",
        "mean_distance": "distance from the bound",
        "distance_half_width": "95% +-",
        "share": "share of the optimum",
    }
    formatters: dict[str, Any] = {axis: axis_text for axis in ("power_db", *axes)}
    text = table[list(headings)].to_string(
        index=False,
        header=list(headings.values()),
        na_rep="-",
        float_format="{:.4f}".format,
        formatters=formatters | {"share": "{:.2%}".format},
    )
    has_bounds = table.compared.any()
    notes = [note for row in table.to_dict("records") for note in _notes(row, inputs, has_bounds)]
    return "\n".join([inputs["objective"], text, *notes, *_examples(store)])


def axis_text(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def _notes(row: Mapping[str, Any], inputs: dict[str, Any], has_bounds: bool) -> list[str]:
    place = f"{row['method']} at {row['power_db']:g} {inputs['power_unit']}"
    place += "".join(f", {axis}={axis_text(row[axis])}" for axis in inputs["over"][0])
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
    query = (
        "SELECT method, sample, axes, message, max(status = 'failed') FROM solves "
        f"WHERE status NOT IN {COUNTED} GROUP BY method"
    )
    return [
        f"For example {method} on sample {sample}{at_case(json.loads(case))}: {message}"
        for method, sample, case, message, _ in store.execute(query)
    ]
