"""Certificates of format 7: the stored ones, forgeries of them, and `against`."""

from collections import Counter

import numpy as np
import pytest

import pyomo_miso as miso
from pyomo_miso.certificate.misocheck.command import main
from pyomo_miso.certificate.misocheck.mimo import format7
from pyomo_miso.certificate.misocheck.tree import MATRIX_LEVELS, MIMO_CAPACITY, MIMO_UPLINK
from pyomo_miso.certificate.misocheck.verification import CHECKER_FAULT, verify_arrays
from tests.support import DATA, fuzzing, stored
from tests.support.mimo_proofs import BROADCAST, MODELS, levels, ratio
from tests.support.proofs import judge, rescaled, sample, unsolved, with_entry
from tests.support.reference import rayleigh

H = rayleigh(0, 2, 2, 3)
KINDS = {"capacity": MIMO_CAPACITY, "uplink": MIMO_UPLINK}


def verdict_on(arrays, **changes):
    return verify_arrays({name: np.asarray(array) for name, array in (arrays | changes).items()})


@pytest.mark.parametrize("name", MODELS)
def test_a_stored_certificate_holds_for_its_model_at_any_scale_of_the_constraints(name):
    arrays = sample(f"7-{name}")
    assert set(arrays["axis"][arrays["axis"] < 0]) == {KINDS.get(name, MATRIX_LEVELS)}
    assert not stored.false_claim(arrays, arrays["precoders"])
    for model in (MODELS[name](), rescaled(MODELS[name]())):
        verdict = miso.verify(DATA / f"certificate-7-{name}.npz", against=model)
        assert verdict, verdict.message


@pytest.mark.parametrize("name", MODELS)
def test_the_checker_proves_no_more_than_the_search_did(name):
    arrays = sample(f"7-{name}")
    lower = arrays["bound"] - 0.01 * (arrays["bound"] - arrays["value"])
    assert "prove only" in verdict_on(arrays, bound=lower).message


def test_users_and_their_sites_may_come_in_another_order():
    assert miso.verify(DATA / "certificate-7-ratio.npz", against=ratio(order=(1, 0)))
    assert miso.verify(DATA / "certificate-7-levels.npz", against=levels(H[::-1], weights=[1.5, 1]))


@pytest.mark.parametrize(
    ("other", "difference"),
    [
        (lambda: levels(power=10.001), "no constraint with the numbers of 'power'"),
        (lambda: levels(H.conj()), "has another channel or another noise"),
        (lambda: levels(noise=[1, 1.1]), "has another channel or another noise"),
        (lambda: levels(weights=[1, 2]), "has another weight"),
        (lambda: levels(streams=1), "has another number of streams"),
        (lambda: levels(circuit_power=1), "the objective differs"),
        (lambda: levels(min_rate=[0, 1]), "the number of constraints is 1 there, and 2 in yours"),
        (lambda: levels(H[:, :, :2]), "the number of transmit antennas is 3 there, and 2 in yours"),
        (lambda: levels(axes="user,carrier,antenna"), "several antennas, and yours has SINRs"),
    ],
)
def test_another_model_is_told_apart_in_plain_words(other, difference):
    verdict = miso.verify(DATA / "certificate-7-levels.npz", against=other())
    assert not verdict and difference in verdict.message


def test_the_tree_is_checked_on_the_given_numbers(tmp_path):
    """With weights that are lower within rounding, the same tree proves a lower bound."""
    arrays = unsolved(sample("7-levels"))
    low, high = float(sample("7-levels")["value"]), float(sample("7-levels")["bound"])
    smaller = {"rates": arrays["rates"] * (1 - 5e-14)}
    while low < (middle := (low + high) / 2) < high:
        low, high = (low, middle) if verdict_on(arrays | smaller, bound=middle) else (middle, high)
    assert judge(arrays | smaller, tmp_path, bound=high)
    verdict = miso.verify(tmp_path / "forged.npz", against=levels())
    assert "on your own numbers, the leaves prove only" in verdict.message


def test_the_problem_is_printed():
    text = miso.verify(DATA / "certificate-7-ratio.npz").problem
    assert "Maximise (1.44269504 rate[0] + 1.44269504 rate[1]) / (1 + tr(T[0]) + tr(T[1]))" in text
    assert "4 - tr(T[1]) >= 0" in text and "3 - gain(T[0], g[0,0]) >= 0" in text
    assert "at the site 0, of a rank of at most 1" in text and "H[1,0][2] = [" in text


@pytest.mark.parametrize(
    ("flags", "status"), [("", 0), ("--streams 2", 0), ("--streams 1", 1), ("--noise 2", 1)]
)
def test_the_stand_alone_checker_states_a_sum_rate_itself(flags, status, tmp_path):
    np.save(tmp_path / "H.npy", H)
    files = [str(DATA / "certificate-7-levels.npz"), "--against", str(tmp_path / "H.npy")]
    assert main(files + f"--axes {BROADCAST} --power 10 --weights 1 1.5 {flags}".split()) == status


def test_the_stand_alone_checker_refuses_streams_without_a_receive_axis(tmp_path, capsys):
    np.save(tmp_path / "H.npy", H[:, 0])
    with pytest.raises(SystemExit):
        main(["proof.npz", "--against", str(tmp_path / "H.npy"), "--power", "1", "--streams", "1"])
    assert "--streams needs a receive axis" in capsys.readouterr().err


def scaled(name, factor):
    return lambda arrays: {name: arrays[name] * factor}


def shortened(*names):
    return lambda arrays: {name: arrays[name][:-1] for name in names}


FORGERIES = {
    "more power": (scaled("precoders", 1.001), "the solution breaks 'power'"),
    "a higher value": (scaled("value", 1 + 1e-6), "the solution is worth"),
    "too many streams": (scaled("streams", 0), "too many streams"),
    "no caps": (scaled("budget", 0), "not shown to limit the power"),
    "a cap from the objective": (lambda _: {"budget": [1.0, 1, 0]}, "not shown to limit the power"),
    "a negative weight": (with_entry("rates", (2, 0), -1), "weight of a rate is negative"),
    "a rate in the denominator": (with_entry("rates", (1, 0), 1), "denominator holds a rate"),
    "a vanishing denominator": (with_entry("traces", (0, 1), 0.1), "denominator is not"),
    "a user without a site": (with_entry("site", 0, -1), "a user has no site"),
    "a short root box": (shortened("upper"), "the root box is misshapen"),
    "a short tree": (shortened("axis", "point", "proof"), "do not cover"),
    "no multipliers": (lambda arrays: {"proof": 0 * arrays["proof"] - 1}, "has no multipliers"),
    "a link form's leaf": (with_entry("axis", -1, -1), "not known in this place"),
    "the capacity in a tree": (with_entry("axis", -1, MIMO_CAPACITY), "must be the whole tree"),
    "other poles": (lambda arrays: {"poles": arrays["poles"] + 1}, "prove only"),
}


@pytest.mark.parametrize("name", FORGERIES)
def test_a_forgery_is_rejected_for_its_reason(name):
    arrays, (change, reason) = sample("7-levels"), FORGERIES[name]
    verdict = verdict_on(arrays, **change(arrays))
    assert not verdict and reason in verdict.message


@pytest.mark.parametrize("name", MODELS)
def test_no_array_of_the_search_makes_a_bound_under_the_stored_point_pass(name):
    arrays = sample(f"7-{name}")
    false = unsolved(arrays) | {"bound": arrays["value"] - 1e-6}
    for field, (kind, *_) in format7.SEARCH.items():
        for factor in (0, -1, 0.9, 1.1, 1e-12, 1e12) if kind in "fc" else (0, -1):
            verdict = verdict_on(false, **scaled(field, factor)(arrays))
            assert not verdict and CHECKER_FAULT not in verdict.message


@pytest.mark.parametrize("constant", [-1.0, 1.0])
def test_a_further_constraint_proves_infeasibility_only_if_it_cannot_hold(constant):
    arrays = unsolved(sample("7-levels"))
    entries = {"constant": constant, "multipliers": -1e3 * constant, "row_names": "constant"}
    for name, field in format7.FIELDS.items():
        if "row" in field.axes.split():
            axis = field.axes.split().index("row")
            arrays[name] = np.insert(arrays[name], 3, entries.get(name, 0), axis)
    assert bool(verdict_on(arrays, bound=-np.inf)) == (constant < 0)


def test_a_small_file_cannot_ask_for_huge_matrices():
    wide = {
        "channels": np.zeros((1, 2, 2, 10_000), complex),
        "vectors": np.zeros((1, 0, 10_000), complex),
        "precoders": np.zeros((0, 2, 10_000, 1), complex),
    }
    assert "too large to check" in verdict_on(sample("7-levels"), **wide).message


@pytest.mark.slow
def test_fuzzing_finds_no_false_verdict():
    pairs = fuzzing.mimo_models()
    outcomes, faults = fuzzing.fuzz(verify_arrays, 400, 0, originals=[own for _, own in pairs])
    under_against, further = fuzzing.fuzz_against(20, 0, pairs)
    assert not faults + further
    tally = Counter([*outcomes.values(), *under_against.values()])
    assert min(tally["accepted, and not refuted"], tally["rejected by the bound"]) > 15
    assert tally["accepted, and not refuted, under against"] > 0
