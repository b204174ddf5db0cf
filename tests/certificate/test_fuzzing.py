"""The short mode of the checker's fuzzing, and a test of the judge that it relies on."""

from collections import Counter

import numpy as np
import pytest

import pyomo_miso as miso
from pyomo_miso.certificate.misocheck import against
from tests.support import fuzzing, stored

pytestmark = pytest.mark.slow  # each needs the certificates of many solves


@pytest.mark.parametrize("seed", range(2))
def test_no_false_claim_is_accepted_and_nothing_raises(seed):
    outcomes, faults = fuzzing.fuzz(fuzzing.through_a_file(miso.verify), 500, seed)
    assert not faults
    tally = Counter(outcomes.values())
    assert min(tally["accepted, and not refuted"], tally["rejected by the bound"]) > 15


def test_a_checker_that_accepts_false_claims_is_found_out():
    def lenient(path):
        verdict = miso.verify(path)
        return miso.Verdict(True, "") if "prove only" in verdict.message else verdict

    outcomes, _ = fuzzing.fuzz(fuzzing.through_a_file(lenient), 150, seed=0)
    assert "FAULT: false claim accepted" in outcomes.values()


def test_no_number_moved_by_ulps_gives_a_false_verdict_on_the_model():
    outcomes, faults = fuzzing.fuzz_against(100, seed=0)
    assert not faults
    tally = Counter(outcomes.values())
    assert tally["accepted, and not refuted, under against"] > 5
    assert tally["rejected by the bound, under against"] > 20


@pytest.mark.parametrize("is_trusted", [False, True])
def test_a_checker_that_trusts_the_comparison_is_found_out(is_trusted, monkeypatch):
    if is_trusted:
        monkeypatch.setattr(against, "_identical", lambda one, other: True)
    pairs = [pair for pair in fuzzing.certified_models() if hasattr(pair[0], "bonus")]
    _, faults = fuzzing.fuzz_against(30, seed=0, pairs=pairs)
    assert bool(faults) == is_trusted


def test_the_judge_refutes_a_lower_bound_and_a_higher_value():
    for arrays in fuzzing.true_certificates():
        point = stored.stored_problem(arrays).stored_point()
        assert not stored.false_claim(arrays, point)
        if len(arrays[stored.point_name(arrays)]):
            step = arrays["sense"] * 1e-4 * (1 + abs(arrays["value"]))
            assert stored.false_claim(arrays | {"bound": arrays["value"] - step}, point)
            assert stored.false_claim(arrays | {"value": arrays["value"] + step}, point)


def test_the_judge_finds_good_points_without_a_hint():
    no_hint = np.zeros((0, 0, 1)), np.zeros(0)
    solved = [arrays for arrays in fuzzing.true_certificates() if len(arrays.get("beams", ()))]
    refuted = [
        stored.false_claim(a | {"bound": a["value"] - 0.2 * a["sense"] * abs(a["value"])}, no_hint)
        for a in solved
    ]
    assert sum(map(bool, refuted)) > len(solved) / 2
