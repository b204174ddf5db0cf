"""The two figures of a sweep: mean against power, and distance from the optimum."""

from os import PathLike
from typing import Any

import numpy as np

from pyomo_miso.errors import InputError
from pyomo_miso.study.drawing import COLOURS, MARKERS, new_figure, save

_LINES = ("-", "--", "-.", ":")


def draw_sweep(
    inputs: dict[str, Any],
    summary: Any,
    solves: Any,
    kind: str,
    power_db: float | None,
    path: str | PathLike[str] | None,
) -> Any:
    if kind not in ("mean", "distance", "both"):
        raise InputError(f"kind must be 'mean', 'distance' or 'both', not {kind!r}.")
    if power_db is not None:
        if not np.isclose(inputs["powers"], power_db).any():
            raise InputError(f"The sweep has no power {power_db:g}; it has {inputs['powers']}.")
        solves = solves[np.isclose(solves.power_db, power_db)]
    if not summary.counted.any():
        raise InputError("The sweep has no finished solve to plot yet.")
    compared = solves[solves.distance.notna() & (solves.status != "optimal")]
    if kind == "distance" and compared.empty:
        raise InputError("Distances need misobb and another method in the same sweep.")
    panels = [p for p in ("mean", "distance")[: 2 - compared.empty] if kind in (p, "both")]
    figure = new_figure(4.2 * len(panels), 3.4)
    styles = {
        method: {"color": COLOURS[k % len(COLOURS)], "linestyle": _LINES[k % len(_LINES)]}
        for k, method in enumerate(inputs["methods"])
    }
    for panel, axes in zip(panels, figure.subplots(1, len(panels), squeeze=False)[0], strict=True):
        if panel == "mean" and len(inputs["powers"]) == 1:
            labels = _means_at_one_power(axes, inputs, summary, styles)
        elif panel == "mean":
            labels = _means(axes, inputs, summary, styles)
        else:
            labels = _distances(axes, inputs, compared, solves, styles)
        axes.grid(alpha=0.3)
        axes.legend(axes.lines, [label.replace("$", r"\$") for label in labels], fontsize=8)
    return save(figure, path)


def _label(method: str, shown: int, total: int) -> str:
    return f" {method}" + f" ({total - shown} of {total} left out)" * bool(shown < total)


def _means(axes: Any, inputs: dict[str, Any], summary: Any, styles: dict[str, Any]) -> list[str]:
    labels = []
    for k, (method, style) in enumerate(styles.items()):
        rows = summary[summary.method == method].sort_values("power_db")
        power, mean = rows.power_db.to_numpy(), rows["mean"].to_numpy()
        marker = MARKERS[k % len(MARKERS)]
        axes.plot(power, mean, marker=marker, markersize=4, fillstyle="none", lw=1.2, **style)
        band = mean - rows.half_width.to_numpy(), mean + rows.half_width.to_numpy()
        axes.fill_between(power, *band, color=style["color"], alpha=0.15, linewidth=0)
        label = _label(method, rows.counted.sum(), inputs["samples"] * len(rows))
        labels.append(label + " (infinite at some powers)" * bool(np.isinf(mean).any()))
    axes.set(xlabel=f"Power ({inputs['power_unit']})", ylabel=inputs["objective"])
    axes.set_title(f"Mean of {inputs['samples']} samples, with 95% bands", fontsize=9)
    return labels


def _means_at_one_power(
    axes: Any, inputs: dict[str, Any], summary: Any, styles: dict[str, Any]
) -> list[str]:
    """A row for each method."""
    rows, labels = summary.set_index("method").loc[list(styles)], []
    for k, (method, row) in enumerate(rows.iterrows()):
        marker = MARKERS[k % len(MARKERS)]
        axes.plot(row["mean"], k, marker=marker, linestyle="none", color=styles[method]["color"])
        axes.hlines(
            k, row["mean"] - row.half_width, row["mean"] + row.half_width, styles[method]["color"]
        )
        labels.append(
            _label(method, row.counted, inputs["samples"])
            + " (infinite)" * bool(np.isinf(row["mean"]))
        )
    axes.set_yticks(range(len(rows)), [method.replace("$", r"\$") for method in styles], fontsize=8)
    axes.set(xlabel=inputs["objective"], ylim=(len(rows) - 0.5, -0.5))
    axes.locator_params(axis="x", nbins=5)
    at = f"{inputs['powers'][0]:g} {inputs['power_unit']}"
    axes.set_title(f"Mean of {inputs['samples']} samples at {at}, with 95% intervals", fontsize=9)
    return labels


def _distances(
    axes: Any, inputs: dict[str, Any], compared: Any, solves: Any, styles: dict[str, Any]
) -> list[str]:
    from matplotlib.ticker import LogLocator, NullFormatter

    labels, powers = [], sorted(set(solves.power_db))
    known = compared.distance[np.isfinite(compared.distance) & (compared.distance > 0)]
    least, most = (known.min(), known.max()) if len(known) else (1e-3, 1.0)
    ends = max(least / 2, 1e-6 * most), 2 * most
    for method in (method for method in styles if (compared.method == method).any()):
        distances = np.sort(compared.distance[compared.method == method].to_numpy())
        steps = np.clip(distances[np.isfinite(distances)], *ends)
        shares = np.append(np.arange(len(steps) + 1), len(steps)) / len(distances)
        axes.step([ends[0], *steps, ends[1]], shares, where="post", lw=1.4, **styles[method])
        labels.append(_label(method, len(distances), inputs["samples"] * len(powers)))
    unit = inputs["objective"].partition(" (")[2]
    axes.set(xscale="log", xlim=ends, ylim=(0, 1.02), ylabel="Share of solves within it")
    # Over less than a decade or two, the default labels of the minor ticks would overprint.
    axes.xaxis.set_minor_formatter(NullFormatter())
    if ends[1] < 100 * ends[0]:
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter("{x:g}")
    axes.set_xlabel("Distance from the proven bound" + f" ({unit}" * bool(unit))
    span = f"{powers[0]:g}" + f" to {powers[-1]:g}" * (len(powers) > 1)
    axes.set_title(f"At {span} {inputs['power_unit']}", fontsize=9)
    return labels
