"""A stored sweep as tables and figures."""

import re
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_miso.arrays import Array
from pyomo_miso.errors import InputError
from pyomo_miso.files.saving import check_target, save_arrays
from pyomo_miso.sweeps.job import COUNTED
from pyomo_miso.sweeps.labels import labels_of
from pyomo_miso.sweeps.plots import draw_sweep
from pyomo_miso.sweeps.store import open_store

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

_COUNTS = f"own.status IN {COUNTED}"
_DISTANCE = f"""CASE WHEN {_COUNTS} AND own.status != 'capacity' THEN (
    SELECT max(0, min(best.sense * (best.bound - own.value))) FROM solves best
    WHERE best.sample = own.sample AND best.power_db = own.power_db AND best.status = 'optimal'
) END"""
_OPTIMUM = """(
    SELECT best.sense * max(best.sense * best.value) FROM solves best
    WHERE best.sample = own.sample AND best.power_db = own.power_db AND best.status = 'optimal'
)"""
_NOT_PLAIN_TEXT = re.compile(
    r"[\W\d]|(true|false)$|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\W*\d", re.I
)


def _half_width(values: Array) -> float:
    """Of Student's 95% interval on the mean."""
    from scipy.special import stdtrit

    if len(values) < 2:
        return np.nan
    with np.errstate(invalid="ignore"):
        return float(values.std(ddof=1) / np.sqrt(len(values)) * stdtrit(len(values) - 1, 0.975))


def _share(values: Array, optima: Array) -> float:
    """The mean value over the mean optimum, on the samples that have both."""
    both = ~np.isnan(optima)
    meaningful = both.any() and (optima[both] >= 0).all() and optima[both].any()
    return float(values[both].sum() / optima[both].sum()) if meaningful else np.nan


class SweepResults:
    """The sweep in a file, finished or not. It is read anew for every table."""

    def __init__(self, path: str | PathLike[str]) -> None:
        self.path = Path(path)
        with open_store(self.path):
            pass  # a wrong path is refused now

    @property
    def inputs(self) -> dict[str, Any]:
        """The sweep's samples, powers and methods, which may have grown since it was opened."""
        with open_store(self.path) as store:
            return store.inputs

    def dataframe(self) -> "DataFrame":
        """A pandas row for each solve. `distance` is the most that it lies from the optimum."""
        import pandas as pd

        query = (
            f"SELECT sample, power_db, method, status, value, bound, {_DISTANCE} AS distance, "
            "seconds, nodes, message FROM solves own ORDER BY sample, power_db, method"
        )
        with open_store(self.path) as store:
            rows = store.rows(query)
            table = pd.DataFrame(rows.fetchall(), columns=[c[0] for c in rows.description])
        numbers = dict.fromkeys(("value", "bound", "distance", "seconds"), float)
        return table.astype(numbers | {"nodes": "Int64"})

    def summary(self) -> "DataFrame":
        """A pandas row for each method and power; each half width is that of a 95% interval.

        `share` is the mean over the mean optimum of the same samples, where no optimum is negative.

        Only finished, feasible solves are `counted`; `left_out` says what became of the others.
        """
        import pandas as pd

        rows, where = [], "FROM solves own WHERE method = ? AND power_db = ?"
        with open_store(self.path) as store:
            for key in (
                (m, p) for m in store.inputs["methods"] for p in sorted(store.inputs["powers"])
            ):
                found = store.rows(
                    f"SELECT value, {_DISTANCE}, {_OPTIMUM} {where} AND {_COUNTS}", key
                )
                values, distances, optima = np.fromiter(found, np.dtype((float, 3))).T
                others = dict(store.rows(f"SELECT status, count(*) {where} GROUP BY status", key))
                others["not run"] = store.inputs["samples"] - sum(others.values())
                left_out = [
                    f"{n} {name}" for name, n in others.items() if n and name not in COUNTED
                ]
                count, distances = len(values), distances[~np.isnan(distances)]
                rows.append(
                    {
                        "method": key[0],
                        "power_db": key[1],
                        "counted": count,
                        "mean": values.mean() if count else np.nan,
                        "half_width": _half_width(values),
                        "mean_distance": distances.mean() if len(distances) else np.nan,
                        "left_out": ", ".join(left_out),
                        "distance_half_width": _half_width(distances),
                        "share": _share(values, optima),
                    }
                )
        return pd.DataFrame(rows)

    def to_csv(self, path: str | PathLike[str]) -> None:
        """Write `dataframe()`. Text that a spreadsheet would convert gets a leading quote."""
        if Path(path).resolve() == self.path.resolve():
            raise InputError(f"{path} is the sweep's own file; name another for the CSV.")
        table, plain = self.dataframe(), True
        for name in ("method", "message"):
            table[name] = ["'" * bool(_NOT_PLAIN_TEXT.match(text)) + text for text in table[name]]
            plain &= all(text.isascii() for text in table[name])
        try:  # Excel takes a file for UTF-8 only if it is marked
            table.to_csv(path, index=False, encoding="utf-8" if plain else "utf-8-sig")
        except OSError as error:
            raise InputError(f"Cannot write {path}: {error}.") from None

    def export(
        self, path: str | PathLike[str] | None = None, method: str = "misobb"
    ) -> dict[str, Any]:
        """A method's `beamformers` [sample, power, user, (carrier,) antenna] and more, as arrays.

        `value`, `bound` and `status` are [sample, power], and `power_db` lists the powers in rising
        order. Each user's amplitude `h @ v` is real and nonnegative. With a path that ends in .npz,
        .mat or .h5, they are saved too.
        """
        if path is not None:
            check_target(Path(path), "The file for the labels")
            if Path(path).resolve() == self.path.resolve():
                raise InputError(f"{path} is the sweep's own file; name another for the labels.")
        with open_store(self.path) as store:
            labels = labels_of(store, method)
        if path is not None:
            save_arrays(Path(path), labels)
        return labels

    def plot(
        self,
        path: str | PathLike[str] | None = None,
        kind: str = "both",
        power_db: float | None = None,
    ) -> "Figure":
        """A matplotlib Figure of "mean", "distance" or "both"; the latter at one power, or all."""
        return draw_sweep(self.inputs, self.summary(), self.dataframe(), kind, power_db, path)

    def __str__(self) -> str:
        table, unit = self.summary(), self.inputs["power_unit"]
        notes = [
            f"{row.method} at {row.power_db:g} {unit} leaves out {row.left_out}"
            for row in table.itertuples()
            if row.left_out
        ]
        headings = ["method", f"power ({unit})", "samples"]
        headings += ["mean", "95% +-", "distance from the bound", "95% +-", "share of the optimum"]
        text = table.drop(columns="left_out").to_string(
            index=False,
            header=headings,
            na_rep="-",
            float_format="{:.4f}".format,
            formatters={"power_db": "{:g}".format, "share": "{:.2%}".format},
        )
        return "\n".join([self.inputs["objective"], text, *notes])
