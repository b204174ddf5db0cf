"""The two figures of a sweep: the means against one axis, and the distances from the bound."""

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.ticker import LogLocator, NullFormatter

from pyomo_miso.errors import InputError
from pyomo_miso.study.drawing import LINES, add_legends, figure_of, new_figure, save, style_of
from pyomo_miso.sweeps.cases import cases_at, hashable, plain
from pyomo_miso.sweeps.store import reading
from pyomo_miso.sweeps.tables import axis_text, solves_table, summary_table

POWER = "power_db"
_AXIS_NAMES = {
    "users": "Number of users",
    "antennas": "Number of antennas",
    "elements": "Number of elements",
}
_LOGARITHMIC_FROM = 50
"""A named axis whose ends have this ratio gets a logarithmic scale."""
_MOST_TICKS = 10
_TITLE_WIDTH = 58
_MARKERS_ON_A_DISTRIBUTION = 8


@dataclass(frozen=True)
class Choices:
    """The arguments of `SweepResults.plot`."""

    kind: str
    power_db: float | None
    x: str | None
    at: Mapping[str, Any] | None
    methods: Sequence[str] | None
    labels: Mapping[str, str] | None
    title: str | None
    xlabel: str | None
    ylabel: str | None
    intervals: bool


class Tables(NamedTuple):
    """What a figure is drawn from. It is read first, so that drawing keeps no sweep waiting."""

    inputs: dict[str, Any]
    summary: pd.DataFrame
    solves: pd.DataFrame

    @classmethod
    def of(cls, path: Path) -> "Tables":
        with reading(path) as store:
            return cls(store.inputs, summary_table(store), solves_table(store))


def draw_sweep(tables: Tables, choices: Choices, ax: Any, path: str | PathLike[str] | None) -> Any:
    """Return the figure, which is also saved if there is a path."""
    if choices.kind not in ("mean", "distance", "both"):
        raise InputError(f"kind must be 'mean', 'distance' or 'both', not {choices.kind!r}.")
    panels = _Panels(tables, choices)
    given = None if ax is None else list(np.ravel(np.array(ax, dtype=object)))
    drawn = [panels.means] if choices.kind != "distance" else []
    has_room = choices.kind == "distance" or given is None or len(given) > 1
    if choices.kind != "mean" and has_room and not panels.compared.empty:
        drawn.append(panels.distances)
    if not drawn:
        raise InputError("Distances need misobb and another method in the same sweep.")
    if given is None:
        given = list(new_figure(4.2 * len(drawn), 3.4).subplots(1, len(drawn), squeeze=False)[0])
    figure = figure_of(given[0])
    for draw, panel in zip(drawn, given, strict=False):
        title = draw(panel)
        if choices.title is None:
            panel.set_title(textwrap.fill(title, _TITLE_WIDTH), fontsize=9)
        panel.grid(alpha=0.3)
    if choices.title and ax is None and len(drawn) > 1:
        figure.suptitle(choices.title)
    elif choices.title:
        given[0].set_title(choices.title)
    texts = {"xlabel": choices.xlabel, "ylabel": choices.ylabel}
    given[0].set(**{name: text for name, text in texts.items() if text is not None})
    add_legends(given[: len(drawn)], may_grow=ax is None)
    return save(figure, path)


class _Panels:
    """A study's chosen part. Each of `means` and `distances` draws it and returns a title."""

    def __init__(self, tables: Tables, choices: Choices) -> None:
        self._inputs = tables.inputs
        self._choices = choices
        self._methods = self._chosen_methods()
        self._axes = [*self._inputs["over"][0], POWER]
        self._fixed = self._fixed_values()
        summary = tables.summary
        self._x = self._x_axis(summary)
        but_x = {axis: value for axis, value in self._fixed.items() if axis != self._x}
        self._summary = _with_open_solves(self._chosen(summary, but_x), self._inputs["samples"])
        if not (self._summary.counted.any() or self._summary.mean_bound.notna().any()):
            raise InputError("The sweep has no finished solve with a feasible point to plot.")
        self._groups = self._chosen(summary, self._fixed)  # those that the distances are from
        self._solves = tables.solves

    def _chosen_methods(self) -> list[str]:
        held = list(self._inputs["methods"])
        wanted = self._choices.methods
        wanted = held if wanted is None else [wanted] if isinstance(wanted, str) else list(wanted)
        for label in (*wanted, *(self._choices.labels or {})):
            if label not in held:
                raise InputError(f"The sweep has no method {label!r}; it has {', '.join(held)}.")
        if not wanted:
            raise InputError(f"Choose at least one of the methods {', '.join(held)}.")
        return wanted

    def _fixed_values(self) -> dict[str, Any]:
        at = dict(self._choices.at or {})
        power_db = at.pop(POWER, self._choices.power_db)
        cases_at(self._inputs["over"], at)
        fixed = {axis: hashable(plain(value)) for axis, value in at.items()}
        if power_db is not None:
            powers = self._inputs["powers"]
            matches = [power for power in powers if np.isclose(power, power_db)]
            if not matches:
                raise InputError(f"The sweep has no power {power_db:g}; it has {powers}.")
            fixed[POWER] = matches[0]
        return fixed

    def _x_axis(self, summary: pd.DataFrame) -> str:
        x = POWER if self._choices.x == "power" else self._choices.x
        if x is None:
            varied = [axis for axis in self._axes if len(_distinct(summary[axis])) > 1]
            return next((axis for axis in varied if axis not in self._fixed), POWER)
        if x not in self._axes:
            raise InputError(f"The sweep has no axis {x!r}; x can be {', '.join(self._axes)}.")
        return x

    def _chosen(self, table: pd.DataFrame, fixed: Mapping[str, Any]) -> pd.DataFrame:
        table = table[table.method.isin(self._methods)]
        for axis, value in fixed.items():
            table = table[np.array([cell == value for cell in table[axis]], dtype=bool)]
        return table

    # Names and styles.

    def _style(self, method: str) -> dict[str, Any]:
        """A method looks the same in all figures of its study."""
        return style_of(list(self._inputs["methods"]).index(method))

    def _name(self, method: str) -> str:
        name = (self._choices.labels or {}).get(method, method.replace("$", r"\$"))
        return f" {name}" if name.startswith("_") else name  # matplotlib would hide it

    def _place(self, axis: str, values: list[Any]) -> str:
        """Return such a text as "10 dB" or "users=2 to 4"."""
        if len(values) > 1 and not all(isinstance(value, int | float) for value in values):
            return f"every {axis}"
        span = " to ".join(map(axis_text, dict.fromkeys([values[0], values[-1]])))
        return f"{span} {self._inputs['power_unit']}" if axis == POWER else f"{axis}={span}"

    def _places(self, table: pd.DataFrame, axes: list[str]) -> str:
        return ", ".join(self._place(axis, _distinct(table[axis])) for axis in axes)

    # The means.

    def means(self, ax: Any) -> str:
        summary = self._summary
        others = [axis for axis in self._axes if axis != self._x]
        varied = [axis for axis in others if len(_distinct(summary[axis])) > 1]
        constant = [axis for axis in others if axis not in varied]
        if varied or len(_distinct(summary[self._x])) > 1:
            self._curves(ax, varied)
        else:
            self._rows(ax)
            constant = self._axes
        at = f" at {self._places(summary, constant)}" if constant else ""
        has_bars = self._choices.intervals and bool(summary.half_width.notna().any())
        return f"Mean of {self._inputs['samples']} samples{at}" + ", with 95% intervals" * has_bars

    def _curves(self, ax: Any, varied: list[str]) -> None:
        """Draw a curve for each method, and for each value of the other axes that are `varied`."""
        summary = self._summary
        positions = self._lay_out_x(ax, _distinct(summary[self._x]))
        group_of = [tuple(row) for row in summary[varied].to_numpy(dtype=object)]
        groups = list(dict.fromkeys(group_of))
        for method in self._methods:
            for number, group in enumerate(groups):
                in_group = np.array([own == group for own in group_of], dtype=bool)
                rows = summary[in_group & (summary.method == method).to_numpy()]
                style = self._style(method)
                name = self._name(method)
                if varied:
                    style["linestyle"] = LINES[number % len(LINES)]
                    name += f", {self._places(rows, varied)}"
                x = np.array([positions[cell] for cell in rows[self._x]])
                self._curve(ax, np.sort(x), rows.iloc[np.argsort(x)], name, style)
        ax.set_ylabel(self._inputs["objective"])

    def _curve(self, ax: Any, x: Any, rows: pd.DataFrame, name: str, style: dict[str, Any]) -> None:
        mean = rows["mean"].to_numpy()
        total = self._inputs["samples"] * len(rows)
        label = _with_count(name, rows.counted.sum(), total, rows.still_open.sum())
        ax.plot(
            x, mean, label=label + " (infinite in places)" * np.isinf(mean).any().item(), **style
        )
        if self._choices.intervals:
            bars = {"ecolor": style["color"], "elinewidth": 0.7, "capsize": 2, "capthick": 0.7}
            ax.errorbar(
                x, np.where(np.isinf(mean), np.nan, mean), rows.half_width, fmt="none", **bars
            )
        if rows.left_out.any() and rows.mean_bound.notna().any():
            own = style | {"marker": "_", "markersize": 9, "linestyle": ":", "linewidth": 0.8}
            ax.plot(x, rows.mean_bound, label=f"{name}, bound", **own)

    def _lay_out_x(self, ax: Any, values: list[Any]) -> dict[Any, float]:
        """Label the x axis, and return the position of each of its values."""
        if self._x == POWER:
            ax.set_xlabel(f"Power ({self._inputs['power_unit']})")
        else:
            ax.set_xlabel(_AXIS_NAMES.get(self._x, self._x))
        if not all(_is_finite_number(value) for value in values):
            ax.set_xticks(range(len(values)), [axis_text(value) for value in values])
            return {value: place for place, value in enumerate(values)}
        if self._x != POWER and 0 < _LOGARITHMIC_FROM * min(values) <= max(values):
            ax.set_xscale("log")
            ax.minorticks_off()
        if self._x != POWER and len(values) <= _MOST_TICKS:
            ax.set_xticks(values, [axis_text(value) for value in values])
        elif self._x in _AXIS_NAMES and ax.get_xscale() == "linear":
            ax.locator_params(axis="x", integer=True)
        return {value: value for value in values}

    def _rows(self, ax: Any) -> None:
        """Without an axis to draw against, each method gets a row."""
        rows = self._summary.set_index("method").loc[self._methods]
        for place, (method, row) in enumerate(rows.iterrows()):
            style = self._style(method) | {"linestyle": "none"}
            label = _with_count(
                self._name(method), row.counted, self._inputs["samples"], row.still_open
            )
            label += " (infinite)" * bool(np.isinf(row["mean"]))
            ax.plot(row["mean"], place, label=label, **style)
            if self._choices.intervals and np.isfinite(row.half_width):
                ends = row["mean"] - row.half_width, row["mean"] + row.half_width
                ax.hlines(place, *ends, style["color"], linewidth=1)
            if row.left_out and np.isfinite(row.mean_bound):
                label = f"{self._name(method)}, bound"
                ax.plot(
                    row.mean_bound, place, label=label, **style | {"marker": "|", "markersize": 9}
                )
        ax.set_yticks(range(len(rows)), list(map(self._name, self._methods)), fontsize=8)
        ax.set(xlabel=self._inputs["objective"], ylim=(len(rows) - 0.5, -0.5))
        ax.locator_params(axis="x", nbins=5)

    # The distances.

    @cached_property
    def compared(self) -> pd.DataFrame:
        """The solves that have a distance, apart from misobb's own."""
        solves = self._chosen(self._solves, self._fixed)
        return solves[solves.distance.notna() & (solves.status != "optimal")]

    def distances(self, ax: Any) -> str:
        """Draw for each method the share of its solves that lie within each distance."""
        compared = self.compared
        known = compared.distance[np.isfinite(compared.distance) & (compared.distance > 0)]
        least, most = (known.min(), known.max()) if len(known) else (1e-3, 1.0)
        ends = max(least / 2, 1e-6 * most), 2 * most
        for method in self._methods:
            distances = np.sort(compared.distance[compared.method == method].to_numpy())
            if not len(distances):
                continue
            steps = np.clip(distances[np.isfinite(distances)], *ends)
            shares = np.append(np.arange(len(steps) + 1), len(steps)) / len(distances)
            total = self._inputs["samples"] * (self._groups.method == method).sum()
            every = max(len(steps) // _MARKERS_ON_A_DISTRIBUTION, 1)
            ax.plot(
                [ends[0], *steps, ends[1]],
                shares,
                drawstyle="steps-post",
                markevery=slice(1 + every // 2, -1, every),
                label=_with_count(self._name(method), len(distances), total),
                **self._style(method),
            )
        ax.set(xscale="log", xlim=ends, ylim=(0, 1.02), ylabel="Share of solves within it")
        # Over less than a decade or two, the default labels of the minor ticks would overprint.
        ax.xaxis.set_minor_formatter(NullFormatter())
        if ends[1] < 100 * ends[0]:
            ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            ax.xaxis.set_major_formatter("{x:g}")
        unit = self._inputs["objective"].partition(" (")[2]
        ax.set_xlabel("Distance from the proven bound" + (f" ({unit}" if unit else ""))
        is_pooled = any(len(_distinct(self._groups[axis])) > 1 for axis in self._axes)
        return f"{'All solves at' if is_pooled else 'At'} {self._places(self._groups, self._axes)}"


def _with_open_solves(summary: pd.DataFrame, samples: int) -> pd.DataFrame:
    """Count misobb's open solves with their best points, wherever each sample has a point.

    The mean of the closed solves alone could lie above the bound on the mean of all.
    """
    whole = summary.mean_found.notna()
    return summary.assign(
        mean=summary.mean_found.where(whole, summary["mean"]),
        half_width=summary.found_half_width.where(whole, summary.half_width),
        counted=summary.counted.mask(whole, samples),
        still_open=(samples - summary.counted) * whole,
    )


def _with_count(name: str, shown: int, total: int, still_open: int = 0) -> str:
    counts = {"left out": total - shown, "still open": still_open}
    notes = ", ".join(f"{count} of {total} {what}" for what, count in counts.items() if count)
    return f"{name} ({notes})" if notes else name


def _distinct(column: Any) -> list[Any]:
    values = list(dict.fromkeys(column.tolist()))
    return sorted(values) if all(isinstance(value, int | float) for value in values) else values


def _is_finite_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < np.inf
