"""Every kind of model beside its translation; translations.py says how they are compared."""

import runpy
from collections import Counter
from contextlib import suppress

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_miso as miso
from benchmarks.cases.kinds import KINDS
from benchmarks.cases.reference import CASES, by_hand
from pyomo_miso.forms.links.reading import distortion
from pyomo_miso.reading.sinr import Link
from pyomo_miso.reading.walker import _Walker
from tests.support import ROOT, drawn, traps
from tests.support.reference import rayleigh
from tests.support.translations import Mismatch, compare

SCRIPTS = sorted(path for path in (ROOT / "models").glob("*.py") if "mimo" not in path.stem)
"""The MIMO form is compared with NumPy in forms/mimo/test_mimo_reading.py."""


def assert_agrees(model, **options):
    compared = compare(model, np.random.default_rng(0), **options)
    assert compared["back"] and compared["onward"]


def small(kind):
    return KINDS[kind](np.random.default_rng(0), 2, 2, 10.0)


def with_row(rule, **keywords):
    m = miso.broadcast_channel(traps.H, 10, **keywords)
    m.r = pyo.Var(bounds=(0.2, 1.5))
    m.row = pyo.Constraint(rule=rule)
    return m


def with_a_continuous_switch():
    m = traps.relieved_admission(1, 1e3, marked=True)
    m.tie = pyo.Constraint(m.K, rule=lambda m, k: m.z[k] >= 2 * m.on[k] - 1)
    m.utility.expr += 0.3 * m.z[0]
    return m


OTHERS = {
    "carriers": lambda: miso.interference_channel(rayleigh(0, 2, 2, 2, 2), [3, 5], min_rate=0.2),
    "cells": lambda: miso.cellular_network(rayleigh(0, 2, 3, 2), 5, [0, 0, 1], noise=[1, 2, 3]),
    "cell-free": lambda: miso.cellular_network(rayleigh(0, 2, 2, 1), 5, "all", alpha=2),
    "large array": lambda: miso.broadcast_channel(rayleigh(0, 2, 17), 5, antenna_power=0.4),
    "rate variables": lambda: by_hand(CASES["bc_min_rate"]),
    "nulls": lambda: traps.null_sector(4, [30, 33], -20)[0],
    "big M": lambda: traps.admission(traps.ALIKE, 1, 1, 1e9),
    "continuous big M": with_a_continuous_switch,
    "rate ceiling": lambda: with_row(lambda m: m.rate[0] <= 0.5),
    "rate equation": lambda: with_row(lambda m: m.r == m.rate[0]),
    "linear floor": lambda: with_row(lambda m: m.Q[0].gain(traps.H[0]) >= 2 * (1 + m.i[0, 0])),
    "dispersion floor": lambda: with_row(lambda m: traps.dispersion(m, 0) >= 0.5),
    "useful short packets": lambda: with_row(lambda m: traps.short_rate(m, 0) >= 0, min_rate=0.02),
}


def with_an_equation_on_a_decoded_rate():
    m, first = traps.superposition()
    m.tied = pyo.Constraint(expr=0.1 * m.p[0] - first[1] == 0)
    return m


@pytest.mark.parametrize(
    "make",
    [
        lambda: with_row(lambda m: m.rate[0] / (1 + m.Q[0].trace()) <= 0.1),
        with_an_equation_on_a_decoded_rate,
    ],
    ids=["efficiency ceiling", "decoded equation"],
)
def test_a_row_that_a_stand_in_would_weaken_is_refused_or_kept(make):
    with suppress(miso.ModelError):
        assert_agrees(make())


@pytest.mark.slow_except(every=6)
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind(kind):
    assert_agrees(small(kind))


@pytest.mark.parametrize(
    "kind", ["efficiency", "squared_error", "distortion", "multicast", "rate_splitting"]
)
def test_the_general_form(kind):
    assert_agrees(small(kind), bound="monotone")


@pytest.mark.slow_except(every=3)
@pytest.mark.parametrize("name", OTHERS)
def test_other_spellings(name):
    assert_agrees(OTHERS[name]())


@pytest.mark.slow_except(
    "antenna_selection", "multicast_one_beam", "noma", "reflecting_surface", "secrecy", "time_slots"
)
@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.stem)
def test_each_script(script):
    assert_agrees(runpy.run_path(script)["model"], count=3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "draw, seeds, least",
    [
        (drawn.link_model, 40, 30),
        (drawn.composed_model, 220, 50),
        (lambda rng: drawn.signed_model(rng)[0], 100, 10),
    ],
    ids=["mixtures", "composed", "signed"],
)
def test_drawn_models(draw, seeds, least):
    models = Counter()
    for seed in range(seeds):
        try:
            models.update(
                compare(draw(np.random.default_rng(seed)), np.random.default_rng(0)).keys()
            )
        except miso.ModelError:
            continue
    assert min(models["back"], models["onward"]) >= least


@pytest.mark.parametrize("factor, direction", [(0.98, "back"), (1.02, "onward")])
def test_a_planted_error_in_a_floor_is_caught(factor, direction, monkeypatch):
    right = Link.least_sinr
    monkeypatch.setattr(Link, "least_sinr", lambda *given: factor * right(*given))
    with pytest.raises(Mismatch, match=direction):
        assert_agrees(small("least_power"))


def test_a_lost_row_is_caught(monkeypatch):
    right = _Walker._add_row
    monkeypatch.setattr(
        _Walker, "_add_row", lambda *given: None if given[-1] == "rows[2]" else right(*given)
    )
    with pytest.raises(Mismatch, match="back"):
        assert_agrees(small("harvesting"))


def test_a_planted_error_in_a_function_is_caught(monkeypatch):
    right = distortion.own_distortion
    monkeypatch.setattr(distortion, "own_distortion", lambda *given: (0.031, right(*given)[1]))
    with pytest.raises(Mismatch):
        assert_agrees(small("distortion"))
