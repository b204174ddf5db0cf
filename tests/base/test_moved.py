"""Pickles of public objects from earlier releases, whose modules have moved since.

Both samples are about two users with orthogonal channels and a power of 6, where 4 bit is best.
"""

import importlib
import pickle

import numpy as np
import pytest

import pyomo_miso as miso
from pyomo_miso.base.moved import MOVED
from pyomo_miso.sweeps.fingerprint import fingerprint
from tests.support import DATA
from tests.support.reference import solve

BEST = pytest.approx(4, abs=0.01)


def stored(number):
    return pickle.loads((DATA / f"objects-{number}.pickle").read_bytes())


@pytest.mark.parametrize("number", [1, 2])
def test_public_objects_load_and_work(number, tmp_path):
    old = stored(number)
    assert all(own is getattr(miso, name) for name, own in old["names"].items())
    assert old["results"].problem.upper_bound == BEST
    assert solve(old["model"]).problem.upper_bound == BEST
    assert type(old["report"]) is type(miso.inspect(old["model"])) and str(old["report"])
    assert isinstance(old["score"], miso.Score) and old["score"].value == pytest.approx(2)
    assert isinstance(old["region"], miso.RateRegion)
    assert isinstance(old["error"], miso.ModelError)
    assert old["verdict"] and old["verdict"].bound == BEST
    assert old["precoding"].value == BEST
    methods = {"saved": old["beamformers"]}
    study = miso.sweep([np.eye(2)], 10 * np.log10(6), methods, store=tmp_path / "s", workers=0)
    assert study.dataframe().value[0] == BEST


def test_objects_that_the_first_release_did_not_have():
    old = stored(2)
    assert old["view"].value == BEST and str(old["view"])
    assert old["progress"].bound == BEST
    assert old["optima"].value[0] == BEST
    assert "(a relaxation): fairness" in str(old["rewritten"])


def test_each_earlier_module_leads_to_one_that_exists():
    for earlier in MOVED:
        assert importlib.import_module(f"pyomo_miso.{earlier}").__file__


@pytest.mark.parametrize("name", ["pyomo_miso.study.figures", "pyomo_miso.nothing", "study"])
def test_no_other_module_is_made_up(name):
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module(name)


@pytest.mark.parametrize(
    ("kind", "shape", "sizes"),
    [
        ("bc", (2, 3), {}),
        ("bc", (2, 4, 3), {"carrier": 4}),
        ("ic", (2, 2, 3), {"transmitter": 2}),
        ("ic", (2, 2, 4, 3), {"transmitter": 2, "carrier": 4}),
    ],
)
def test_channels_that_were_pickled_with_a_count_learn_their_sizes(kind, shape, sizes):
    """Only cloudpickle can store them, in bytecode of one Python, so this restores the state."""
    old = object.__new__(miso.Channels)
    old.__setstate__(
        {"kind": kind, "description": "", "_count": 7, "_sample": lambda n: np.full(shape, n)}
    )
    plain = {"sample": 7, "transmitter": 1, "user": 2, "carrier": 1, "antenna": 3}
    assert old._sizes == plain | sizes and len(old) == 7 and old[-1].max() == 6


def test_channels_that_were_pickled_with_a_count_regain_their_transmitters(tmp_path):
    H = np.arange(1.0, 10).reshape(1, 3, 3, 1)

    def resize(users, antennas, cells):
        return miso.Channels("ic", "", 1, lambda n: H[n, : 2 + cells, :2], resize)

    old = object.__new__(miso.Channels)
    old.__setstate__(
        {"kind": "ic", "description": "", "_count": 1, "_sample": lambda n: H[n, :2, :2]}
        | {"_resize": resize}
    )
    study = miso.sweep(old, 0, serving="all", store=tmp_path / "s.db", workers=0, progress=False)
    best = solve(miso.cellular_network(H[0, :, :2], 1, serving="all")).problem.lower_bound
    assert study.dataframe().value[0] == pytest.approx(best, abs=0.01)


def test_drawn_channels_that_were_pickled_with_a_count_keep_their_digest():
    drawn, old = miso.rayleigh_channels(3, 2, 2), object.__new__(miso.Channels)
    old.__setstate__({"kind": "bc", "description": "", "_count": 3, "_sample": drawn._sample})
    assert fingerprint(old) == fingerprint(drawn)
