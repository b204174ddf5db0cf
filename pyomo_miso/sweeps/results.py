"""A stored sweep as tables, labels and figures."""

import re
from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from pyomo_miso.base.whole_files import draft_of
from pyomo_miso.certificate.misocheck.verdict import Verdict
from pyomo_miso.errors import InputError
from pyomo_miso.files.cascades import with_surface
from pyomo_miso.files.channels import Channels, as_channels
from pyomo_miso.files.saving import check_target, save_arrays
from pyomo_miso.scenarios.surface import HOPS
from pyomo_miso.sweeps.cases import cases_at, in_words
from pyomo_miso.sweeps.labels import labels_of
from pyomo_miso.sweeps.store import read_only
from pyomo_miso.sweeps.verification import verify_study

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from pandas import DataFrame

_NOT_PLAIN_TEXT = re.compile(
    r"[\W\d]|(true|false)$|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\W*\d", re.I
)


class SweepResults:
    """The sweep in a file, finished or not. Print it to see its means.

    The file is read anew for every table.
    """

    def __init__(self, path: str | PathLike[str]) -> None:
        self.path = Path(path)
        with read_only(self.path):
            pass  # a wrong path is refused now

    @property
    def inputs(self) -> dict[str, Any]:
        """The sweep's samples, powers and methods, which may have grown since it was opened."""
        with read_only(self.path) as store:
            return store.inputs

    def dataframe(self) -> "DataFrame":
        """Return a pandas table with a row for each solve, and a column for each named axis.

        `distance` runs from a solve's value to misobb's bound, so it is the most that the value can
        lie from the optimum. The bound of a solve that is still open counts too.
        """
        from pyomo_miso.sweeps.tables import solves_table

        with read_only(self.path) as store:
            return solves_table(store)

    def summary(self) -> "DataFrame":
        """Return a pandas table with a row for each method, power and value of the named axes.

        Only finished, feasible solves are `counted`; `left_out` says what became of the others.
        `mean` and `mean_distance` each have the half width of their 95% interval beside them.

        `share` is the mean value over the mean optimum, if no optimum is negative. It and the
        distance cover the `compared` samples, which are those that misobb has bounded. On the
        `open` ones among them, the bound stands in for the optimum.

        `mean_found` and `mean_bound` are misobb's means over all samples, closed or open, if each
        sample has one. The mean optimum lies between them.

        Where solves are left out, each `mean` covers other samples. Compare it with `mean_optimum`,
        which covers the `compared` samples, or compare the methods by `common_mean` and its
        `common_half_width`. Those cover the `common_samples`, on which every method has a feasible
        result.
        `feasible_share` is the part of the solves that were run which gave a feasible value.
        """
        from pyomo_miso.sweeps.tables import summary_table

        with read_only(self.path) as store:
            return summary_table(store)

    def to_csv(self, path: str | PathLike[str]) -> None:
        """Write `dataframe()`. Text that a spreadsheet would convert gets a leading quote."""
        import pandas as pd

        self._check_other_file(path, "the CSV")
        table = self.dataframe()
        letters = set("".join(table.columns))
        for name in table.select_dtypes(exclude=["number", "bool"]):
            letters.update(*map(str, set(table[name])))
            table[name] = pd.Series(map(_quoted, table[name]), dtype=object)
        layout = {
            "header": list(map(_quoted, table.columns)),
            # Excel takes a file for UTF-8 only if it is marked.
            "encoding": "utf-8" if "".join(letters).isascii() else "utf-8-sig",
            # A cell is put in quotes for a carriage return only if lines end in one.
            "lineterminator": "\r\n" if "\r" in letters else None,
        }
        try:
            with draft_of(path) as draft:
                table.to_csv(draft, index=False, **layout)
        except OSError as error:
            raise InputError(f"Cannot write {path}: {error}.") from None

    def export(
        self,
        path: str | PathLike[str] | None = None,
        method: str = "misobb",
        *,
        at: Mapping[str, Any] | None = None,
    ) -> dict[str, Any]:
        """Return a method's results as arrays, such as optimal labels for training.

        Args:
            path: A file to save them in, which ends in .npz, .mat or .h5.
            method: Its label, or its name if only one label stands for that method.
            at: One value for each named axis, as in `{"users": 3}`.

        Returns:
            The `beamformers` [sample, power, user, (carrier,) antenna], the `value`, `bound` and
                `status` [sample, power], and the powers in rising order as `power_db`. Each user's
                amplitude `h @ v` is real and nonnegative. A surface or a hybrid array adds its
                `phases` [sample, power, ...]. With a receive axis, the beamformers are
                [sample, power, user, antenna, stream], and there are also the `combiners`.
        """
        if path is not None:
            check_target(Path(path), "The file for the labels")
            self._check_other_file(path, "the labels")
        with read_only(self.path) as store:
            cases = cases_at(store.inputs["over"], at)
            if len(cases) > 1:
                raise InputError(
                    "Labels are for one value of each named axis. Choose one with `at` (--at), "
                    f"such as {in_words(cases[0])}."
                )
            labels = labels_of(store, method, cases[0], None if path is None else Path(path))
        if path is not None:
            save_arrays(Path(path), labels)
        return labels

    def plot(
        self,
        path: str | PathLike[str] | None = None,
        kind: str = "both",
        power_db: float | None = None,
        *,
        x: str | None = None,
        at: Mapping[str, Any] | None = None,
        methods: Sequence[str] | None = None,
        labels: Mapping[str, str] | None = None,
        title: str | None = None,
        xlabel: str | None = None,
        ylabel: str | None = None,
        intervals: bool = True,
        common_samples: bool = True,
        ax: "Axes | Sequence[Axes] | None" = None,
    ) -> "Figure":
        """Draw the methods' means, or the distribution of their distances from the bound.

        Args:
            path: A file to save the figure in, such as a .pdf or a .png.
            kind: "mean", "distance", "both", or "feasible" for each method's feasible share.
                Curves of means get that panel beside them too, if some share is under 100%.
            power_db: Show only this power. Means that are drawn against the power keep them all.
            x: The axis that the means are drawn against: a named one, or "power_db". The default is
                the first named axis with several values, and otherwise the power.
            at: Show only these values of named axes, as in `{"antennas": 4}`. An axis that is left
                with several values gives each method several curves of means, and its solves are
                pooled in the distances.
            methods: The labels of those to show, in the order of the legend.
            labels: Each method's text in the legend. It may hold mathematics between dollar signs.
            title: It replaces the titles, and an empty one removes them.
            xlabel: It replaces that of the first panel.
            ylabel: Likewise.
            intervals: Whether the means have bars for their 95% intervals.
            common_samples: Whether the means cover only the samples on which all the methods shown
                have a value. Otherwise each covers its own, and they cannot be compared.
            ax: Matplotlib axes to draw in. With "both", give two, or one for the means alone.
        """
        from pyomo_miso.sweeps.plots import Choices, Tables, draw_sweep

        if path is not None and isinstance(path, str | PathLike):
            self._check_other_file(path, "the figure")
        texts = labels, title, xlabel, ylabel
        choices = Choices(kind, power_db, x, at, methods, *texts, intervals, common_samples)
        return draw_sweep(Tables.of(self.path), choices, ax, path)

    def verify(
        self,
        against: Channels | None = None,
        *,
        cascade: ArrayLike | None = None,
        hops: tuple[ArrayLike, ArrayLike] | None = None,
        model: Callable[..., Any] | None = None,
        progress: bool = False,
    ) -> Verdict:
        """Check every value, bound and status of a study that was run with `certificates=True`.

        Each certificate is checked against the problem of its own sample, and each stored set of
        beamformers is judged again.

        Args:
            against: Your own channels, which the study's must then equal.
            cascade: Your own cascade beside those, if the study has a surface.
            hops: Your own two hops, in place of the cascade.
            model: The study's model function, if it was run with one.
            progress: Whether to show a progress bar.

        Returns:
            A verdict that is true only if all of it holds. Print it to read why, and what it
                takes on trust.
        """
        if cascade is not None or hops is not None:
            direct = None if against is None else as_channels(against, None)
            against = with_surface(direct, cascade, hops, keeps_hops=self._has_hops())
        return verify_study(self.path, against, model, progress)

    def __str__(self) -> str:
        from pyomo_miso.sweeps.tables import summary_text

        with read_only(self.path) as store:
            return summary_text(store)

    def _has_hops(self) -> bool:
        """Return whether the stored channels hold two hops, and not only their cascade."""
        with read_only(self.path) as store:
            return store.has_kind(HOPS)

    def _check_other_file(self, path: str | PathLike[str], what: str) -> None:
        target = Path(path).expanduser()
        if target.exists() and target.samefile(self.path):
            raise InputError(f"{path} is the sweep's own file; name another for {what}.")


def _quoted(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and _NOT_PLAIN_TEXT.match(cell) else cell
