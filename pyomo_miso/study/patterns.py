"""The figures of one solution: its beam patterns, and the course of its search."""

from collections.abc import Callable
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pyomo_miso.arrays import Array
from pyomo_miso.errors import InputError
from pyomo_miso.inputs import finite_array
from pyomo_miso.plugin.progress import Progress
from pyomo_miso.study.drawing import add_legends, figure_of, new_figure, save, style_of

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
        label = name.replace("$", r"\$") + " (off)" * bool(decibels.max() < top - _RANGE_DB)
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
