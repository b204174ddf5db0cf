"""Pickles of public objects from earlier releases, whose modules have moved since.

Both samples are about two users with orthogonal channels and a power of 6, where 4 bit is best.
"""

import importlib
import pickle

import numpy as np
import pytest

import pyomo_miso as miso
from pyomo_miso.base.moved import MOVED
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
