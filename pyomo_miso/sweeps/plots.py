"""The figures of a sweep: the means, the distances from the bound, and the feasible shares."""

import textwrap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.ticker import LogLocator, NullFormatter, PercentFormatter

from pyomo_miso.analysis.drawing import (
    LINES,
    add_legends,
    as_typed,
    figure_of,
    new_figure,
    save,
    style_of,
)
from pyomo_miso.base.arrays import Array
from pyomo_miso.errors import InputError
from pyomo_miso.solving.log import LOGGER
from pyomo_miso.sweeps.cases import cases_at, hashable, plain
from pyomo_miso.sweeps.means import MethodSolves, groups_of, ratio
from pyomo_miso.sweeps.store import read_only
from pyomo_miso.sweeps.tables import axis_text, percent, places_table
from pyomo_miso.sweeps.tasks import NOT_RUN

POWER = "power_db"
_KINDS = ("mean", "distance", "both", "feasible")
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
    common_samples: bool


class Tables(NamedTuple):
    """What a figure is drawn from. It is read first, so that drawing keeps no sweep waiting."""

    inputs: dict[str, Any]
    groups: list[MethodSolves]

    @classmethod
    def of(cls, path: Path) -> "Tables":
        with read_only(path) as store:
            return cls(store.inputs, groups_of(store))


def draw_sweep(tables: Tables, choices: Choices, ax: Any, path: str | PathLike[str] | None) -> Any:
    """Return the figure, which is also saved if there is a path."""
    if choices.kind not in _KINDS:
        raise InputError(f"kind must be one of {', '.join(_KINDS)}, not {choices.kind!r}.")
    panels = _Panels(tables, choices)
    given = None if ax is None else list(np.ravel(np.array(ax, dtype=object)))
    has_means = choices.kind in ("mean", "both")
    drawn = [panels.means] if has_means else []
    has_room = choices.kind == "distance" or given is None or len(given) > 1
    if choices.kind in ("distance", "both") and has_room and panels.has_distances:
        drawn.append(panels.distances)
    if choices.kind == "feasible" or (has_means and given is None and panels.needs_shares):
        drawn.append(panels.shares)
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
    """A study's chosen part. Each of `means`, `distances` and `shares` draws it as one panel.

    They return the panel's title. The index of each table here is the place in `_groups`.
    """

    def __init__(self, tables: Tables, choices: Choices) -> None:
        self._inputs = tables.inputs
        self._groups = tables.groups
        self._choices = choices
        self._methods = self._chosen_methods()
        self._axes = [*self._inputs["over"][0], POWER]
        self._fixed = self._fixed_values()
        places = places_table(tables.groups)
        self._x = self._x_axis(places)
        but_x = {axis: value for axis, value in self._fixed.items() if axis != self._x}
        self._points = self._chosen(places, but_x)  # those of the means and the shares
        self._pooled = self._chosen(places, self._fixed)  # those of the distances
        self._varied = [
            axis for axis in self._axes if axis != self._x and _varies(self._points[axis])
        ]
        self._has_curves = bool(self._varied) or _varies(self._points[self._x])
        index = self._points.index
        self._numbers = pd.DataFrame([self._numbers_of(self._groups[k]) for k in index], index)
        if not (self._numbers.with_result.any() or self._numbers.bound.notna().any()):
            raise InputError("The sweep has no finished solve with a feasible point to plot.")

    def _numbers_of(self, group: MethodSolves) -> dict[str, Any]:
        arrays = group.arrays
        beside = self._methods if self._choices.common_samples else [group.method]
        with_result = group.of(arrays.has_feasible_value).sum()
        feasible, run = arrays.feasible_counts(group.method)
        return arrays.common_mean(group.method, beside)._asdict() | {
            "with_result": with_result,
            "still_open": with_result - group.of(arrays.counted).sum(),
            "feasible": feasible,
            "run": run,
            "feasible_share": ratio(feasible, run),
        }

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

    def _x_axis(self, places: pd.DataFrame) -> str:
        x = POWER if self._choices.x == "power" else self._choices.x
        if x is None:
            varied = [axis for axis in self._axes if _varies(places[axis])]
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
        name = (self._choices.labels or {}).get(method, as_typed(method))
        return f" {name}" if name.startswith("_") else name  # matplotlib would hide it

    def _place(self, axis: str, values: list[Any]) -> str:
        """Return such a text as "10 dB" or "users=2 to 4"."""
        if len(values) > 1 and not all(isinstance(value, int | float) for value in values):
            return f"every {axis}"
        span = " to ".join(map(axis_text, dict.fromkeys([values[0], values[-1]])))
        return f"{span} {self._inputs['power_unit']}" if axis == POWER else f"{axis}={span}"

    def _places(self, table: pd.DataFrame, axes: list[str]) -> str:
        return as_typed(", ".join(self._place(axis, _distinct(table[axis])) for axis in axes))

    def _label(self, name: str, rows: pd.DataFrame) -> str:
        """Return a name with notes on the solves of some rows of `_numbers` that have not ended."""
        total = self._inputs["samples"] * len(rows)
        counts = {"left out": total - rows.with_result.sum(), "still open": rows.still_open.sum()}
        notes = [f"{count} of {total} {what}" for what, count in counts.items() if count]
        if rows.feasible.sum() < rows.run.sum():
            notes.append(f"{percent(rows.feasible.sum() / rows.run.sum())} feasible")
        return f"{name} ({', '.join(notes)})" if notes else name

    # The means and the feasible shares.

    def means(self, ax: Any) -> str:
        if self._has_curves:
            for x, rows, name, style in self._curves(ax):
                self._curve(ax, x, rows, name, style)
            ax.set_ylabel(self._inputs["objective"])
        else:
            self._rows(ax)
        has_bars = self._choices.intervals and bool(self._numbers.half_width.notna().any())
        return f"Mean of {self._samples()}{self._at()}" + ", with 95% intervals" * has_bars

    def _samples(self) -> str:
        """Return which samples the means cover, in words."""
        total = self._inputs["samples"]
        counts = self._numbers.samples[self._numbers.with_result > 0]
        if (counts == total).all():
            return f"{total} samples"
        if not counts.all():
            LOGGER.warning(
                "In places the methods have no feasible sample in common, so no mean is drawn "
                "there. Show fewer methods, or give common_samples=False (--own-samples)."
            )
        span = " to ".join(map(str, dict.fromkeys([counts.min(), counts.max()])))
        whose = "common to all methods" if self._choices.common_samples else "for each method"
        return f"{span} of {total} samples" + f" {whose}" * (len(self._methods) > 1)

    def _at(self) -> str:
        constant = [axis for axis in self._axes if axis not in self._varied]
        if self._has_curves:
            constant.remove(self._x)
        return f" at {self._places(self._points, constant)}" if constant else ""

    @property
    def needs_shares(self) -> bool:
        """Whether the legend's one share for each curve would hide where its solves are lost."""
        return self._has_curves and bool((self._numbers.feasible_share < 1).any())

    def shares(self, ax: Any) -> str:
        for x, rows, name, style in self._curves(ax):
            if rows.run.any():
                ax.plot(x, rows.feasible_share, label=name, **style)
        ax.set(ylim=(-0.03, 1.03), ylabel="Feasible share")
        ax.yaxis.set_major_formatter(PercentFormatter(1))
        return f"Samples with a feasible result{self._at()}"

    def _curves(self, ax: Any) -> Iterator[tuple[Array, pd.DataFrame, str, dict[str, Any]]]:
        """Lay out the x axis, and yield each curve's x, rows of `_numbers`, name and style.

        A method has a curve for each value of the other axes that vary.
        """
        points = self._points
        positions = self._lay_out_x(ax, _distinct(points[self._x]))
        curve_of = [tuple(row) for row in points[self._varied].to_numpy(dtype=object)]
        for method in self._methods:
            for number, curve in enumerate(dict.fromkeys(curve_of)):
                on_curve = np.array([own == curve for own in curve_of], dtype=bool)
                own_points = points[on_curve & (points.method == method).to_numpy()]
                style = self._style(method)
                name = self._name(method)
                if self._varied:
                    style["linestyle"] = LINES[number % len(LINES)]
                    name += f", {self._places(own_points, self._varied)}"
                x = np.array([positions[cell] for cell in own_points[self._x]])
                yield np.sort(x), self._numbers.loc[own_points.index[np.argsort(x)]], name, style

    def _curve(self, ax: Any, x: Any, rows: pd.DataFrame, name: str, style: dict[str, Any]) -> None:
        mean = rows["mean"].to_numpy()
        label = self._label(name, rows) + " (infinite in places)" * np.isinf(mean).any().item()
        ax.plot(x, mean, label=label, **style)
        if self._choices.intervals:
            bars = {"ecolor": style["color"], "elinewidth": 0.7, "capsize": 2, "capthick": 0.7}
            ax.errorbar(
                x, np.where(np.isinf(mean), np.nan, mean), rows.half_width, fmt="none", **bars
            )
        if _needs_bound(rows):
            own = style | {"marker": "_", "markersize": 9, "linestyle": ":", "linewidth": 0.8}
            ax.plot(x, rows.bound, label=f"{name}, bound", **own)

    def _lay_out_x(self, ax: Any, values: list[Any]) -> dict[Any, float]:
        """Label the x axis, and return the position of each of its values."""
        if self._x == POWER:
            ax.set_xlabel(f"Power ({self._inputs['power_unit']})")
        else:
            ax.set_xlabel(_AXIS_NAMES.get(self._x, as_typed(self._x)))
        if not all(_is_finite_number(value) for value in values):
            ax.set_xticks(range(len(values)), [as_typed(axis_text(value)) for value in values])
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
        for place, method in enumerate(self._methods):
            rows = self._numbers[self._points.method == method]
            row = rows.iloc[0]
            style = self._style(method) | {"linestyle": "none"}
            name = self._name(method)
            label = self._label(name, rows) + " (infinite)" * bool(np.isinf(row["mean"]))
            ax.plot(row["mean"], place, label=label, **style)
            if self._choices.intervals and np.isfinite(row.half_width):
                ends = row["mean"] - row.half_width, row["mean"] + row.half_width
                ax.hlines(place, *ends, style["color"], linewidth=1)
            if _needs_bound(rows):
                own = style | {"marker": "|", "markersize": 9}
                ax.plot(row.bound, place, label=f"{name}, bound", **own)
        ax.set_yticks(range(len(self._methods)), list(map(self._name, self._methods)), fontsize=8)
        ax.set(xlabel=self._inputs["objective"], ylim=(len(self._methods) - 0.5, -0.5))
        ax.locator_params(axis="x", nbins=5)

    # The distances.

    @cached_property
    def _distances(self) -> dict[str, Array]:
        """The sorted distances of each method that has some, apart from misobb's own.

        A solve that has a bound to be compared with, but has given no result, is NaN and last.
        """
        found: dict[str, list[Array]] = {method: [] for method in self._methods}
        for group in (self._groups[k] for k in self._pooled.index):
            arrays = group.arrays
            is_rival = ~np.isin(group.of(arrays.status), ("optimal", NOT_RUN))
            is_compared = is_rival & np.isfinite(arrays.tightest)
            found[group.method].append(group.of(arrays.distance_of_point)[is_compared])
        joined = {method: np.sort(np.concatenate(parts)) for method, parts in found.items()}
        return {method: own for method, own in joined.items() if not np.isnan(own).all()}

    @property
    def has_distances(self) -> bool:
        return bool(self._distances)

    def distances(self, ax: Any) -> str:
        """Draw for each method the share of its solves that lie within each distance.

        A solve without a feasible result lies within none, so a curve ends at that share.
        """
        known = np.concatenate(list(self._distances.values()))
        known = known[np.isfinite(known) & (known > 0)]
        least, most = (known.min(), known.max()) if len(known) else (1e-3, 1.0)
        ends = max(least / 2, 1e-6 * most), 2 * most
        for method, distances in self._distances.items():
            steps = np.clip(distances[np.isfinite(distances)], *ends)
            shares = np.append(np.arange(len(steps) + 1), len(steps)) / len(distances)
            total = self._inputs["samples"] * (self._pooled.method == method).sum()
            feasible = np.count_nonzero(~np.isnan(distances))
            note = f" ({len(distances)} of {total} compared, {feasible} of them feasible)"
            every = max(len(steps) // _MARKERS_ON_A_DISTRIBUTION, 1)
            ax.plot(
                [ends[0], *steps, ends[1]],
                shares,
                drawstyle="steps-post",
                markevery=slice(1 + every // 2, -1, every),
                label=self._name(method) + note * bool(feasible < total),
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
        is_pooled = any(_varies(self._pooled[axis]) for axis in self._axes)
        return f"{'All solves at' if is_pooled else 'At'} {self._places(self._pooled, self._axes)}"


def _needs_bound(rows: pd.DataFrame) -> bool:
    """Return whether a mean bound says more than the mean value, as some solves are open."""
    return bool((rows.bound.notna() & ((rows.still_open > 0) | (rows.with_result == 0))).any())


def _varies(column: Any) -> bool:
    return len(_distinct(column)) > 1


def _distinct(column: Any) -> list[Any]:
    values = list(dict.fromkeys(column.tolist()))
    return sorted(values) if all(isinstance(value, int | float) for value in values) else values


def _is_finite_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < np.inf
