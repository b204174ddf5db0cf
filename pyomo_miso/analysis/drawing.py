"""What all figures share. They are drawn without pyplot, so they need no display."""

import io
import math
from os import PathLike, fspath
from pathlib import Path
from typing import Any

from pyomo_miso.base.whole_files import draft_of
from pyomo_miso.errors import InputError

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
    try:
        figure.draw_without_rendering()
    except ValueError as error:
        cure = "Text between dollar signs is mathematics; write a plain dollar sign as \\$."
        raise InputError(f"A text of the figure cannot be drawn. {cure}\n{error}") from None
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


def as_typed(text: str) -> str:
    """Return a user's text so that matplotlib does not take any of it for mathematics."""
    return text.replace("$", r"\$")
