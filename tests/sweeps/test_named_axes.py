"""Studies over users, antennas and keywords, and their figures."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import pyomo_miso as miso
from pyomo_miso.cli.main import main
from tests.support.reference import rayleigh

sweep = partial(miso.sweep, progress=False, workers=0, options={"backend": "native"})


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def values(study, method, **at):
    table = study.dataframe().query("method == @method")
    return table[(table[list(at)] == pd.Series(at)).all(axis=1)].value.tolist()


def test_an_array_gives_its_first_users_and_antennas():
    H, over = rayleigh(0, 2, 3, 4), {"users": [3, 2], "antennas": [2, 4], "noise": [1, 0.5]}
    study = sweep(
        H.T, 10, "rzf", axes="antenna,user,sample", over=over, weights=[1, 2, 3], store="s"
    )
    own = [miso.regularized_zero_forcing(h[:2, :2], 10, noise=0.5, weights=[1, 2]) for h in H]
    assert values(study, "rzf", users=2, antennas=2, noise=0.5) == pytest.approx(
        [p.value for p in own]
    )
    assert study.summary().users.tolist() == [2] * 4 + [3] * 4
    labels = study.export(method="rzf", at={"users": 3, "antennas": 4, "noise": 1.0})
    assert labels["beamformers"].shape == (2, 1, 3, 4)
    with pytest.raises(miso.InputError, match="Choose one with `at`"):
        study.export(method="rzf")


def test_an_axis_grows_and_rayleigh_draws_are_those_of_a_study_of_their_own():
    before = sweep(
        miso.rayleigh_channels(2, 2, 3), 10, over={"users": [1, 2]}, store="s"
    ).dataframe()
    grown = sweep(miso.rayleigh_channels(3, 4, 3), 10, over={"users": [2.0, 4]}, store="s")
    assert len(grown.dataframe().merge(before)) == 4
    alone = sweep(miso.rayleigh_channels(3, 4, 3), 10, store="t")
    assert values(grown, "misobb", users=4) == alone.dataframe().value.tolist()
    assert "users=1 leaves out 1 not run" in str(grown)
    with pytest.raises(miso.InputError, match="other data in sample 0 at users=2"):
        sweep(miso.rayleigh_channels(3, 4, 3, seed=1), 10, over={"users": [2]}, store="s")
    with pytest.raises(miso.InputError, match="over was"):
        sweep(miso.rayleigh_channels(3, 4, 3), 10, over={"noise": [2]}, store="s")


def test_keywords_of_a_model_function_reach_it_and_the_methods_that_name_them():
    def model(sample, power, gain, label):
        return miso.broadcast_channel([[gain * len(label)]], power)

    methods = {"misobb": "misobb", "own": lambda sample, power, gain: 1 / gain}
    methods["fixed"] = lambda sample, power, gain=1: 1 / gain
    over = {"gain": [1, 2], "label": ["a", "=b"]}
    study = sweep(1, 0, methods, model=model, over=over, store="s")
    assert values(study, "misobb", gain=2, label="=b") == pytest.approx([np.log2(17)])
    assert values(study, "own", gain=2, label="a") == pytest.approx([1])
    assert values(study, "fixed", gain=2, label="a") == pytest.approx([np.log2(5)])
    study.to_csv("s.csv")
    assert set(pd.read_csv("s.csv").label) == {"a", "'=b"}
    ticks = study.plot(x="label").axes[0].get_xticklabels()
    assert [tick.get_text() for tick in ticks] == ["a", "=b"]


@pytest.mark.slow_except(every=3)
@pytest.mark.parametrize(
    "over",
    [
        {"alpha": [0, 1, np.inf]},
        {"weights": [[1, 2], [2, 1]]},
        {"circuit_power": [None, 2]},
        {"rate_splitting": [False, True]},
        {"unit": ["bit", "nat"]},
    ],
    ids=lambda over: next(iter(over)),
)
def test_any_builder_keyword(over):
    H, ((name, listed),) = rayleigh(1, 1, 2, 2), over.items()
    study = sweep(H, 10, over=over, store="s", certificates=True)
    for value in listed:
        own = miso.optima(H, 10, progress=False, **{name: value})
        assert study.export(at={name: value})["value"][0] == pytest.approx(own.value, abs=2e-3)
    assert len(study.plot().axes[0].lines[0].get_xdata()) == len(listed)
    assert study.verify() and name in str(study)


def test_each_number_of_users_has_its_own_stored_beamformers(caplog):
    H = rayleigh(0, 2, 3, 4)
    for users in (2, 3):
        net = miso.Beamformers(H[:, :users].conj(), "sample,user,antenna", rescale=True)
        study = sweep(H, 10, {"net": net}, over={"users": [users]}, store="s")
    assert study.summary().counted.tolist() == [2, 2] and "changed" not in caplog.text
    with pytest.raises(miso.InputError, match="At users=2"):
        sweep(H, 10, {"net": net}, over={"users": [2, 3]}, store="s")


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"over": {"user": [1]}}, "no axis 'user'"),
        ({"over": {"users": [5]}}, "fewer than the 5 users"),
        ({"over": {"users": [1, 1.0]}}, "distinct"),
        ({"over": {"power": [1]}}, "powers_db"),
        ({"over": {"noise": [1, -1]}}, "At noise=-1: noise must be positive"),
        ({"over": {"noise": [1]}, "noise": 2}, "both"),
        ({"over": {"noise": [abs]}}, "no number"),
        ({"over": {"x": [1]}, "model": lambda H, power: None}, "no such keyword"),
    ],
)
def test_bad_axes_are_refused_before_there_is_a_file(keywords, words, tmp_path):
    with pytest.raises(miso.InputError, match=words):
        sweep(np.ones((1, 2, 2)), 10, store="s", **keywords)
    assert not list(tmp_path.iterdir())


@pytest.fixture
def study():
    methods = ["misobb", "zf", "mf"]
    channels = miso.rayleigh_channels(3, 2, 3)
    return sweep(channels, [0, 10], methods, over={"users": [2, 3]}, store="s")


def curves(axes):
    return {line.get_label(): line for line in axes.lines if line.get_label()[0] != "_"}


def test_a_figure_shows_the_chosen_means_in_the_given_axes(study):
    ax = Figure().add_subplot()
    labels = {"misobb": "$R^*$"}
    figure = study.plot(power_db=10, methods=["zf", "misobb"], labels=labels, title="T", ax=ax)
    assert figure is ax.figure and list(curves(ax)) == ["zf", "$R^*$"] and ax.get_title() == "T"
    means = [np.mean(values(study, "zf", users=users, power_db=10)) for users in (2, 3)]
    assert curves(ax)["zf"].get_xydata() == pytest.approx(np.column_stack([[2, 3], means]))
    against_power = study.plot(kind="mean", at={"users": 3}).axes[0]
    assert curves(against_power)["zf"].get_xydata()[1] == pytest.approx([10, means[1]])


def test_curves_differ_without_their_colours(study):
    for axes in study.plot().axes:
        looks = [(line.get_marker(), line.get_linestyle()) for line in curves(axes).values()]
        assert len(set(looks)) == len(looks) >= 2
    assert "zf, 10 dB" in curves(study.plot().axes[0])


@pytest.mark.parametrize(
    "choice",
    [
        {"x": "noise"},
        {"methods": ["best"]},
        {"at": {"users": 9}},
        {"ax": "left"},
        {"title": "$x_$"},
    ],
)
def test_bad_choices_of_a_figure(choice, study):
    with pytest.raises(miso.InputError):
        study.plot(**choice)


@pytest.mark.slow
def test_the_command_line(tmp_path, capsys):
    line = "sweep --rayleigh 2 --antennas 2 --power-db 10 --backend native --workers 0 --out s.db"
    assert main(f"{line} --over users=1:1:2 --over min-rate=0,0.1 --methods misobb".split()) == 0
    assert main("plot s.db --x min-rate --at users=2 --labels misobb=a=b --out f.pdf".split()) == 0
    assert main("export s.db --at users=1 --at min-rate=0.1 --out l.npz".split()) == 0
    assert np.load("l.npz")["beamformers"].shape == (2, 1, 1, 2)
    (tmp_path / "own.py").write_text(
        "import pyomo_miso as miso\n"
        "def model(H, power, w):\n    return miso.broadcast_channel(H, power, weights=w)\n"
    )
    own = "--users 2 --model own.py:model --over w=[1,2],[2,1] --certificates"
    assert main(f"{line.replace('s.db', 't.db')} {own}".split()) == 0
    assert main("verify t.db".split()) == 2 and "--model" in capsys.readouterr().err
    assert main("verify t.db --model own.py:model".split()) == 0
