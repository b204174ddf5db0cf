"""What a study's tables, figures and labels show: like beside like, and users' text as text."""

import csv
from functools import partial

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text

import pyomo_miso as miso
from pyomo_miso.cli.main import main
from tests.support.reference import rayleigh

H = rayleigh(0, 6, 1, 2)
BEST = np.log2(1 + np.multiply.outer([1, 10], (abs(H) ** 2).sum((1, 2))))  # [power, sample]
IS_STRONG = BEST[0] > np.median(BEST[0])
GAP = 1e-3
sweep = partial(miso.sweep, progress=False, workers=0, options={"backend": "native"})


def matched(H, power):
    return H.conj() / np.linalg.norm(H) * np.sqrt(power)


def is_strong(channel):
    return np.log2(1 + np.linalg.norm(channel) ** 2) > np.median(BEST[0])


def too_loud_if_strong(H, power):
    """It is optimal wherever it is feasible, which at 0 dB is on the weaker half."""
    return matched(H, power) * (2 if is_strong(H) and power < 2 else 1)


def failing_if_weak(H, power):
    assert is_strong(H)
    return matched(H, power)


def never_feasible(H, power):
    return 2 * matched(H, power)


@pytest.fixture(scope="module")
def uneven(tmp_path_factory):
    methods = {"misobb": "misobb", "loud": too_loud_if_strong, "never": never_feasible}
    return sweep(H, [0, 10], methods | {"dpc": "dpc"}, store=tmp_path_factory.mktemp("s") / "s.db")


def curves(axes):
    return {line.get_label().partition(" (")[0]: line for line in axes.lines}


def test_the_summary_compares_means_over_the_same_samples(uneven):
    rows = uneven.summary().query("power_db == 0").set_index("method")
    on_weak = BEST[0, ~IS_STRONG].mean()
    assert rows["mean"][["misobb", "loud"]].tolist() == pytest.approx(
        [BEST[0].mean(), on_weak], abs=GAP
    )
    assert rows.common_mean.drop("never").tolist() == pytest.approx([on_weak] * 3, abs=GAP)
    assert rows.mean_optimum["loud"] == pytest.approx(on_weak, abs=GAP)
    assert rows.common_samples.tolist() == [3, 3, 0, 3]
    assert rows.feasible_share.tolist() == pytest.approx([1, 0.5, 0, np.nan], nan_ok=True)


def test_the_printed_table_leads_with_the_feasible_share_and_the_common_mean(uneven):
    lines = [line.split()[:5] for line in str(uneven).splitlines()]
    on_weak = f"{BEST[0, ~IS_STRONG].mean():.4f}"
    assert ["misobb", "0", "100%", "3", on_weak] in lines
    assert ["loud", "0", "50%", "3", on_weak] in lines


def test_a_method_that_is_optimal_where_it_is_feasible_is_drawn_on_the_optimum(uneven):
    means, distances, shares = map(curves, uneven.plot().axes)
    for method in ("misobb", "loud"):
        assert means[method].get_ydata() == pytest.approx(
            [BEST[0, ~IS_STRONG].mean(), BEST[1].mean()], abs=GAP
        )
    assert "75% feasible" in means["loud"].get_label()
    assert distances["loud"].get_ydata()[-1] == 0.75
    assert shares["loud"].get_ydata().tolist() == [0.5, 1] and "dpc" not in shares


def test_only_the_methods_that_are_shown_narrow_the_samples(uneven):
    for choice in ({"methods": ["misobb", "dpc"]}, {"common_samples": False}):
        means = curves(uneven.plot(**choice).axes[0])
        assert means["misobb"].get_ydata() == pytest.approx(BEST.mean(1), abs=GAP)


def test_the_feasible_shares_have_a_figure_of_their_own(uneven, tmp_path):
    ax = Figure().add_subplot()
    uneven.plot(kind="feasible", ax=ax)
    assert curves(ax)["never"].get_ydata().tolist() == [0, 0]
    flags = ["--kind", "feasible", "--own-samples", "--out", str(tmp_path / "s.png")]
    assert main(["plot", str(uneven.path), *flags]) == 0 and (tmp_path / "s.png").exists()


def test_failed_solves_narrow_the_samples_too(tmp_path, caplog):
    study = sweep(H, 0, ["misobb", failing_if_weak], store=tmp_path / "s")
    drawn = [line.get_xdata()[0] for line in study.plot(kind="mean").axes[0].lines]
    assert drawn == pytest.approx([BEST[0, IS_STRONG].mean()] * 2, abs=GAP)
    study = sweep(H, 0, too_loud_if_strong, store=study.path)
    assert np.isnan([line.get_xdata()[0] for line in study.plot(kind="mean").axes[0].lines]).all()
    assert "no feasible sample in common" in caplog.text


def with_axes(over, path):
    def model(H, power, **axes):
        return miso.broadcast_channel(H, power)

    return sweep(
        H[:1], 0, {"misobb": "misobb", "$m_$": matched}, model=model, over=over, store=path
    )


def test_names_and_values_of_axes_are_drawn_as_they_were_typed(tmp_path):
    over = {"$x_$": ["$1_$2", r"\$3^$"], "$y^$": ["$a_$", "b"], "$z_$": ["$^$"]}
    figure = with_axes(over, tmp_path / "s").plot(tmp_path / "s.png")
    shown = " ".join(text.get_text().replace(r"\$", "$") for text in figure.findobj(Text))
    assert all(text in shown for axis, values in over.items() for text in (axis, values[0]))


def test_names_and_values_of_axes_stay_text_in_a_spreadsheet(tmp_path):
    with_axes({"@sum": ["a\r=1", "-2"], "self": [None, 1]}, tmp_path / "s").to_csv(tmp_path / "c")
    with open(tmp_path / "c", newline="") as stream:
        rows = list(csv.DictReader(stream))
    assert {row["'@sum"] for row in rows} == {"a\r=1", "'-2"}
    assert {row["self"] for row in rows} == {"", "1"}


def test_an_axis_keeps_its_name_beside_a_column_of_that_name(tmp_path):
    summary = with_axes({"feasible_share": [7]}, tmp_path / "s").summary()
    assert set(summary.feasible_share) == {7} and set(summary.feasible_share_) == {1}


def test_labels_are_found_by_the_name_of_their_method(tmp_path):
    study = sweep(H, 0, {"Best": "misobb", "Matched": "mf"}, store=tmp_path / "s")
    assert study.export()["bound"][:, 0] == pytest.approx(BEST[0], abs=GAP)
    assert set(study.export(method="mf")["status"].flat) == {"feasible"}
    assert main(["export", str(study.path), "--out", str(tmp_path / "l.npz")]) == 0
    with pytest.raises(miso.InputError, match="under the labels Best, Again"):
        sweep(H, 0, {"Again": "misobb"}, store=study.path).export()


def test_the_point_of_unconverged_pricing_counts_as_feasible(tmp_path):
    pytest.importorskip("cyipopt", reason="Ipopt is not installed; see docs/pricing.md")
    channels, brief = rayleigh(0, 2, 3, 2), {"max_iter": 1}
    study = sweep(channels, 15, ["misobb", "pricing"], pricing_options=brief, store=tmp_path / "s")
    solves = study.dataframe().query("method == 'pricing'")
    assert "unfinished" in set(solves.status)
    row = study.summary().set_index("method").loc["pricing"]
    assert (row.feasible_share, row.common_samples) == (1, 2)
    assert row.common_mean == pytest.approx(solves.value.mean())
    assert curves(study.plot(kind="distance").axes[0])["pricing"].get_ydata()[-1] == 1
