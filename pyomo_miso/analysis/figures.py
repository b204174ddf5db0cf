"""The figures of one model: a solution's beam patterns, its search's course, and a rate region."""

from collections.abc import Callable
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pyomo_miso.analysis.drawing import (
    COLOURS,
    add_legends,
    as_typed,
    figure_of,
    new_figure,
    save,
    style_of,
)
from pyomo_miso.base.arrays import Array
from pyomo_miso.base.inputs import finite_array
from pyomo_miso.errors import InputError
from pyomo_miso.plugin.progress import Progress

_RANGE_DB = 45.0
_ANGLES_PER_ANTENNA = 24
_MARKERS = 9


def draw_patterns(
    factors: dict[str, Array],
    spacing: float,
    steering: Callable[[float], ArrayLike] | None,
    axes: Any,
    path: str | PathLike[str] | None,
) -> Any:
    """Draw |h V|^2 against the angle of h, for each of the named `factors` [antenna, column]."""
    most = max(map(len, factors.values()))
    if most == 1:
        raise InputError("A single antenna has no beam pattern.")
    degrees = np.linspace(-90, 90, 1 + max(720, _ANGLES_PER_ANTENNA * most))
    radians = np.radians(degrees)
    if steering is None:
        channels = np.exp(2j * np.pi * spacing * np.outer(np.sin(radians), np.arange(most)))
    else:
        rows = finite_array([steering(angle) for angle in radians], "What steering returns")
        channels = rows.reshape(len(radians), -1)
        if channels.shape[1] != most:
            raise InputError(f"steering must return one number for each of the {most} antennas.")
    patterns = {name: (abs(channels[:, : len(V)] @ V) ** 2).sum(1) for name, V in factors.items()}
    peak = max(pattern.max() for pattern in patterns.values())
    if not peak > 0:
        raise InputError("All beams are zero. Solve the model first.")
    top = 10 * np.log10(peak)
    is_own = axes is None
    axes = new_figure(5.6, 3.4).add_subplot() if is_own else axes
    figure = figure_of(axes)
    step = len(degrees) // _MARKERS
    for number, (name, pattern) in enumerate(patterns.items()):
        decibels = 10 * np.log10(np.maximum(pattern, 1e-12 * peak))
        label = as_typed(name) + " (off)" * bool(decibels.max() < top - _RANGE_DB)
        staggered = step * (2 * number + 1) // (2 * len(patterns)), step
        axes.plot(degrees, decibels, label=label, markevery=staggered, **style_of(number))
    axes.set(xlim=(-90, 90), xticks=range(-90, 91, 30), ylim=(top - _RANGE_DB, top + 3))
    axes.set(xlabel="Angle from broadside (degrees)", ylabel="Received power (dB)")
    axes.grid(alpha=0.3)
    add_legends([axes], may_grow=is_own)
    return save(figure, path)


def draw_course(course: list[Progress], axes: Any, path: str | PathLike[str] | None) -> Any:
    """Draw the value and the bound as steps against the nodes."""
    is_own = axes is None
    axes = new_figure(4.6, 3.4).add_subplot() if is_own else axes
    figure = figure_of(axes)
    nodes = [max(entry.nodes, 1) for entry in course]
    curves = {
        "proven bound": [entry.bound for entry in course],
        "best value found": [entry.value for entry in course],
    }
    for number, (label, heights) in enumerate(curves.items()):
        finite = np.where(np.isfinite(heights), heights, np.nan)
        style = style_of(number) | {"drawstyle": "steps-post", "markevery": [len(nodes) - 1]}
        axes.plot(nodes, finite, label=label, **style)
    if nodes[-1] >= 100:
        axes.set_xscale("log")
    else:
        axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    axes.set(xlabel="Nodes searched", ylabel="Objective")
    axes.grid(alpha=0.3)
    add_legends([axes], may_grow=is_own)
    return save(figure, path)


def draw_region(rates: Array, unit: str, path: str | PathLike[str] | None, axes: Any) -> Any:
    figure = new_figure(4.8, 4.2) if axes is None else figure_of(axes)
    if rates.shape[1] == 2:
        axes = axes or figure.add_subplot()
        axes.fill(*np.vstack([rates, [0, 0]]).T, color=COLOURS[1], alpha=0.2, linewidth=0)
        axes.plot(*rates.T, ".-", color=COLOURS[1], label="boundary")
        axes.plot(*_upper_hull(rates).T, "--", color=COLOURS[2], label="with time sharing")
        axes.set(xlim=(0, None), ylim=(0, None))
        axes.grid(alpha=0.3)
        axes.legend()
    else:
        from matplotlib.tri import Triangulation

        if not rates.any(0).all():
            raise InputError("A user has no rate at all; plot the region of the other two.")
        shares = rates / rates.max(0)
        shares = np.round(shares / shares.sum(1, keepdims=True), 9)
        mesh = Triangulation(shares[:, 0] + shares[:, 1] / 2, shares[:, 1]).triangles
        axes = axes or figure.add_subplot(projection="3d")
        if axes.name != "3d":
            raise InputError('A region of three users needs axes with projection="3d".')
        axes.plot_trisurf(*rates.T, triangles=mesh, cmap="viridis", edgecolor="k", linewidth=0.2)
        axes.view_init(25, 30)
        axes.set_box_aspect(None, zoom=0.85)
    names = zip("xyz", range(rates.shape[1]), strict=False)
    axes.set(**{f"{axis}label": f"Rate of user {user} ({unit}/s/Hz)" for axis, user in names})
    return save(figure, path)


def _upper_hull(points: Array) -> Array:
    """Of points that come in clockwise order."""
    hull: list[Array] = []
    for point in points:
        while len(hull) > 1 and np.linalg.det([hull[-1] - hull[-2], point - hull[-1]]) >= 0:
            hull.pop()
        hull.append(point)
    return np.array(hull)
