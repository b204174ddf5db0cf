"""Certificates of format 8: true ones of each kind, forged ones, and ones about other problems."""

from dataclasses import replace

import numpy as np
import pytest

import pyomo_miso as miso
from pyomo_miso.certificate.misocheck.designed import format5, format8
from pyomo_miso.certificate.misocheck.verification import verify_arrays
from pyomo_miso.forms.designed import certifying
from pyomo_miso.forms.designed.engine.rows import CONSUMED, COST
from tests.support import DATA, stored
from tests.support import design_proofs as proofs
from tests.support.hardware import problem_of
from tests.support.proofs import sample, unsolved


@pytest.mark.slow_except("groups-max-min", "selection-total")
@pytest.mark.parametrize(
    "hardware, demand",
    [
        *[("phases", "sensing"), ("binary", "least power"), ("four levels", "price")],
        *[("absorbing", "ceiling"), ("star", "efficiency"), ("binary star", "cells")],
        *[("two panels", "total"), ("connected", "antennas"), ("groups", "max-min")],
        *[("symmetric", "total"), ("hybrid", "radar"), ("network", "exact antennas")],
        ("selection", "total"),
    ],
)
def test_a_search_is_verified_and_a_bound_under_its_value_is_not(hardware, demand):
    arrays = proofs.searched(problem_of(hardware, demand), nodes=1)
    verdict = verify_arrays(arrays)
    assert verdict and np.isfinite(verdict.bound), verdict.message
    assert not stored.false_claim(arrays, (arrays["beams"], arrays["choice"]))
    lower = unsolved(arrays) | {"bound": arrays["value"] - 1e-6}
    assert "prove only" in verify_arrays(lower).message


@pytest.mark.parametrize("name", proofs.MODELS)
def test_a_stored_certificate_holds_for_its_model_and_for_no_other(name):
    path = DATA / f"certificate-8-{name}.npz"
    assert miso.verify(path, against=proofs.MODELS[name](10.0))
    assert "another problem" in miso.verify(path, against=proofs.MODELS[name](10.1)).message


def changed(name, change):
    return lambda arrays: {name: np.asarray(change(arrays[name].copy()))}


def with_entry(name, place, number):
    def change(array):
        array[place] = number
        return array

    return changed(name, change)


TURNED = np.array([1, 1j, 1, 1] * 4)


@pytest.mark.parametrize(
    "hardware, demand, forgery, words",
    [
        ("phases", "total", changed("choice", lambda t: t * (1 + 1e-11)), "amplitude"),
        ("star", "total", changed("choice", lambda t: t * (1 - 1e-11)), "amplitude"),
        ("absorbing", "total", changed("choice", lambda t: t * 3), "amplitude"),
        ("binary star", "total", changed("choice", lambda t: t * np.exp(1e-11j)), "phase level"),
        ("network", "total", changed("chain_levels", lambda _: 4), "phase level"),
        ("groups", "total", changed("choice", lambda t: t * (1 + 1e-11)), "not unitary"),
        ("symmetric", "total", changed("choice", lambda t: t * TURNED), "not symmetric"),
        ("selection", "total", changed("choice", lambda t: t / 2), "neither 0 nor 1"),
        ("selection", "total", changed("beams", lambda v: v + 1e-12), "that is off"),
        ("phases", "cells", changed("beams", lambda v: v * (1 + 1e-7)), "breaks the limit"),
        ("phases", "exact antennas", changed("beams", lambda v: v * (1 - 1e-7)), "breaks the"),
        ("phases", "ceiling", changed("on_listeners", lambda w: w * (1 + 1e-7)), "breaks the"),
        ("phases", "radar", changed("probes", lambda a: a * (1 - 1e-7)), "breaks the limit"),
        ("phases", "efficiency", changed("value", lambda v: v * (1 + 1e-7)), "is worth"),
        ("phases", "price", with_entry("on_antennas", COST, 0.51), "is worth"),
        ("phases", "ceiling", changed("on_listeners", np.negative), "listener is negative"),
        ("phases", "ceiling", with_entry("equation", -1, True), "equation has a listener"),
        ("phases", "efficiency", with_entry("limit", CONSUMED, 0), "denominator"),
        ("phases", "efficiency", with_entry("on_antennas", (CONSUMED, 0, 0), -1), "denominator"),
        ("phases", "total", with_entry("limit", COST, -1), "cost has a limit"),
        ("phases", "total", changed("chains", lambda _: 1), "more than one of"),
        ("phases", "total", changed("panel_width", lambda w: w + 1), "not those of its surfaces"),
        ("phases", "total", with_entry("upper", 2, 0), "does not hold every"),
        ("star", "total", with_entry("upper", -1, 2), "too large"),
        ("phases", "total", changed("budget", np.negative), "does not hold every"),
        ("phases", "total", changed("shares", lambda d: d[:, 1:]), "misshapen"),
        ("groups", "total", changed("ranks", lambda r: r + 1), "misshapen"),
    ],
)
def test_a_forgery_is_rejected(hardware, demand, forgery, words):
    arrays = proofs.made(hardware, demand).arrays | {"bound": np.array(1e6)}
    assert verify_arrays(arrays)
    verdict = verify_arrays(arrays | forgery(arrays))
    assert not verdict and words in verdict.message


def test_a_leaf_that_leaves_out_the_cost_bounds_nothing():
    arrays, place, _, value = proofs.made("phases", "most sensing")
    arrays["multipliers"][0, COST] = 0.0
    assert proofs.bounds_of(arrays, place[None], place[None], value - 1) == np.inf


def respelled(arrays):
    """The problem with everything in the opposite order, and with turned and scaled parts."""
    users, rows = len(arrays["stream"]), len(arrays["limit"])
    sizes = arrays["panel_count"] * arrays["panel_width"]
    blocks = np.split(np.arange(1, len(arrays["paths"])), sizes.cumsum()[:-1])
    receivers = np.append(np.arange(users)[::-1], np.arange(users, arrays["paths"].shape[2]))
    gains = np.exp(1j * (1 + receivers)) * np.where(receivers < users, 1, 3)
    paths = arrays["paths"][np.concatenate([[0], *blocks[::-1]])][:, ::-1, receivers]
    order = np.array([0, 1, *range(rows - 1, 1, -1)])
    scales = np.where(order < 2, 1, 7.0**order) * np.where(arrays["equation"][order], -1, 1)
    found = {n: arrays[n][::-1] for n in arrays if n.startswith("panel_") or n == "switch"}
    for name, factor in {"on_antennas": 1, "on_probes": 1 / 4, "on_listeners": 1 / 9}.items():
        found[name] = arrays[name][order, ::-1] * scales[:, None, None] * factor
    found |= {
        "paths": paths * gains[:, None],
        "site": len(arrays["switch"]) - 1 - arrays["site"][::-1],
        "stream": len(arrays["site"]) - 1 - arrays["stream"][::-1],
        "probes": 2j * arrays["probes"],
        "on_switches": arrays["on_switches"][order] * scales[:, None],
        "limit": arrays["limit"][order] * scales,
        "equation": arrays["equation"][order],
    }
    return arrays | found


@pytest.mark.parametrize("name", proofs.PROBLEMS)
def test_a_tree_follows_the_orders_and_the_scales_of_your_problem(name):
    arrays = sample(f"8-{name}")
    yours = respelled(arrays)
    verdict = verify_arrays(arrays, format8.read_problem(yours))
    assert verdict, verdict.message
    for part in ("paths", "limit", "on_antennas", "probes", "on_listeners"):
        if yours[part].size:
            other = yours[part].copy()
            other[-1] = other[-1] * (1 + 1e-6) + 1e-6
            assert "another problem" in (
                verify_arrays(arrays, format8.read_problem(yours | {part: other})).message
            )


def test_only_format_5_may_lack_a_limit_on_a_switched_antenna():
    def with_limit(problem, most):
        rows = problem.rows
        parts = "on_antennas", "on_probes", "on_listeners", "on_switches", "limit", "is_equation"
        more = {name: getattr(rows, name)[[0, 1, 2, 2]] for name in parts}
        more["on_antennas"][3, :, 1:], more["limit"][3] = 0.0, most
        return replace(problem, rows=replace(rows, names=[*rows.names, "loud"], **more))

    old = sample("5-switches")
    problem = format5.read(old).problem
    used = (abs(old["beams"][0, 0]) ** 2).sum()
    assert "does without" in verify_arrays(old, with_limit(problem, used + 1e-3)).message
    assert "breaks the limit 'loud'" in verify_arrays(old, with_limit(problem, used - 1e-3)).message
    new = proofs.made("selection", "total").arrays
    assert "'loud'" in verify_arrays(new, with_limit(format8.read_problem(new), 1e3)).message


@pytest.mark.parametrize(
    "hardware, demand, texts",
    [
        ("star", "radar", ["-sum_j |a[0] v[j]|^2 <= -18", "2 x 4 coefficients", "any rank."]),
        ("groups", "efficiency", ["/ (1 + power)", "2 unitary 2 x 2 matrices"]),
        ("binary", "cells", ["|v[1]|^2 <= 10", "site = [0, 1]", "h[1,0] = "]),
        ("network", "ceiling", ["sum_j |h[2] v[j]|^2 <= 0.5", "3 x 3 phases"]),
        ("absorbing", "exact antennas", ["sum_j |v[j][2]|^2 == 3.33", "at most 1"]),
    ],
)
def test_the_problem_is_printed(hardware, demand, texts):
    problem = problem_of(hardware, demand)
    arrays = unsolved(proofs.made(hardware, demand).arrays) | certifying.problem_arrays(problem)
    printed = verify_arrays(arrays).problem
    assert [text for text in texts if text not in printed.replace("- sum", "-sum")] == []
