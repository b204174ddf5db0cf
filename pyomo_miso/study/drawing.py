"""Figures, drawn without pyplot so that no display or global state is involved."""

import io
import math
from os import PathLike, fspath
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_miso.arrays import Array
from pyomo_miso.errors import InputError
from pyomo_miso.whole_files import draft_of

COLOURS = ("#000000", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#777777")
"""Told apart by colour-blind readers too."""
MARKERS = "osD^vPX*<>hp"
LINES = ("-", "--", "-.", ":", (0, (7, 2)), (0, (4, 1.5, 1, 1.5, 1, 1.5)), (0, (2, 3)))
"""The three lists have no common period, so that curves stay apart in greyscale too."""
_DPI = 200
_LEGEND_ROW_INCHES = 0.18


def style_of(number: int) -> dict[str, Any]:
    """Return the colour, the line and the marker of a figure's curve."""
    return {
        "color": COLOURS[number % len(COLOURS)],
        "linestyle": LINES[number % len(LINES)],
        "marker": MARKERS[number % len(MARKERS)],
        "markersize": 5,
        "fillstyle": "none",
        "linewidth": 1.2,
    }


def new_figure(width: float = 4.8, height: float = 3.6) -> Any:
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def figure_of(axes: Any) -> Any:
    """Return the whole figure that some matplotlib axes are in."""
    if not hasattr(axes, "plot"):
        raise InputError(f"ax must be matplotlib axes, as from plt.subplots(); got {axes!r}.")
    return axes.figure.figure  # the axes may be in a subfigure


def add_legends(panels: list[Any], may_grow: bool) -> None:
    """Give each of a figure's axes a legend.

    If one would hide a curve and the figure `may_grow`, they all go below their axes.
    """
    looks = {"fontsize": 8, "handlelength": 3.2}
    legends = [axes.legend(**looks) for axes in panels]
    if not may_grow:
        return
    figure = figure_of(panels[0])
    figure.draw_without_rendering()
    if not any(map(_hides_a_curve, legends)):
        return
    rows = 0
    for axes, legend in zip(panels, legends, strict=True):
        columns = max(int(axes.bbox.width // legend.get_window_extent().width), 1)
        rows = max(rows, math.ceil(len(legend.texts) / columns))
        below = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.18), "frameon": False}
        axes.legend(ncols=columns, columnspacing=1.2, **below, **looks)
    figure.set_figheight(figure.get_figheight() + 0.1 + _LEGEND_ROW_INCHES * rows)


def _hides_a_curve(legend: Any) -> bool:
    box = legend.get_window_extent()
    paths = (line.get_transform().transform_path(line.get_path()) for line in legend.axes.lines)
    return any(path.intersects_bbox(box, filled=False) for path in paths if len(path))


def save(figure: Any, path: str | PathLike[str] | None) -> Any:
    """Write the figure whole, if a path is given, with fonts that publishers accept."""
    from matplotlib import rc_context

    if path is None:
        return figure
    try:
        with rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):
            if isinstance(path, str | PathLike):
                _write(figure, Path(path) if Path(path).suffix else Path(f"{fspath(path)}.png"))
            else:  # an open file
                figure.savefig(path, dpi=_DPI)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot write the figure {path}: {error}.") from None
    return figure


def _write(figure: Any, path: Path) -> None:
    """It is drawn in memory first, because matplotlib's PDF writer garbles the error of a disk."""
    content = io.BytesIO()
    figure.savefig(content, format=path.suffix[1:].lower(), dpi=_DPI)
    with draft_of(path) as draft:
        draft.write_bytes(content.getvalue())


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
