"""Certificates of a search in an uplink's powers, and forgeries of them."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_miso as miso
from pyomo_miso.certificate.misocheck.sum_rate import weighted_sum_rate
from pyomo_miso.certificate.misocheck.tree import CAPACITY, LAGRANGIAN, UPLINK
from pyomo_miso.certificate.misocheck.verification import verify_arrays
from tests.support import DATA
from tests.support.proofs import certified, rescaled, sample, unsolved
from tests.support.uplink_cases import GOALS, example

both_ways = pytest.mark.parametrize("is_real", [False, True], ids=["dual", "real"])
SAMPLES = {
    "dual": (example("floors"), UPLINK),
    "real": (example("weighted", is_real=True), UPLINK),
    "capacity": (example("weighted"), CAPACITY),
}
TOUCHING, SHIFTS, GAIN_PRICES = (np.s_[3 * k : 3 * k + 3] for k in range(3))
CONSTRAINTS = np.s_[11:]
NOT_APPLICABLE = "does not apply to this problem"


def proof_of(model, folder):
    arrays = certified(model, folder, bound="uplink")
    assert arrays["version"] == 6 and set(arrays["axis"][arrays["axis"] < 0]) == {UPLINK}
    return arrays


@pytest.fixture(scope="module", params=[False, True], ids=["dual", "real"])
def proof(request, tmp_path_factory):
    return proof_of(example("weighted", request.param).model(), tmp_path_factory.mktemp("proof"))


def with_numbers(arrays, part, change):
    """Change one part of the numbers of each leaf, for a problem with three users."""
    numbers = arrays["multipliers"].reshape(-1, 9 + len(arrays["constant"])).copy()
    numbers[:, part] = change(numbers[:, part])
    return arrays | {"multipliers": numbers.ravel()}


def with_false_bound(arrays):
    return unsolved(arrays) | {"bound": arrays["value"] - 1e-5 * abs(arrays["value"])}


@pytest.mark.parametrize("name", SAMPLES)
def test_stored_format_6_verifies(name):
    case, leaf = SAMPLES[name]
    verdict = miso.verify(DATA / f"certificate-6-{name}.npz", against=case.model())
    assert verdict and leaf in sample(f"6-{name}")["axis"]
    assert verdict.value - 1e-3 <= case.best_found(np.random.default_rng(0)) <= verdict.bound


@pytest.mark.slow_except(every=3)
@both_ways
@pytest.mark.parametrize("goal", GOALS)
def test_it_verifies_against_its_model_and_proves_no_more(goal, is_real, tmp_path):
    case, path = example(goal, is_real), tmp_path / "proof.npz"
    arrays = proof_of(case.model(), tmp_path)
    assert miso.verify(path, against=case.model())
    assert miso.verify(path, against=replace(case, H=case.H * (1 + 4e-16)).model())
    assert not miso.verify(path, against=replace(case, H=case.H * [1, 1.01]).model())
    assert "prove only" in verify_arrays(with_false_bound(arrays)).message


def in_order(order, is_real, turns=1):
    """A model with floors, whose users keep their names but are declared in this order."""
    case, m = example("floors", is_real), pyo.ConcreteModel()
    H = turns * case.H
    m.rows = pyo.ConstraintList()
    if is_real:
        m.p = pyo.Var(order, bounds=(0, None))
        sinr = dict(zip(order, miso.mmse_sinr(H[order], [m.p[k] for k in order]), strict=True))
        for k in order:
            m.rows.add(m.p[k] <= 8 + k)
    else:
        m.Q = miso.Covariance(order, antennas=2)
        leaks = {k: sum(m.Q[j].gain(H[k]) for j in order if j != k) for k in order}
        sinr = {k: m.Q[k].gain(H[k]) / (1 + leaks[k]) for k in order}
        m.rows.add(sum(Q.trace() for Q in m.Q.values()) <= 10)
    rates = {k: miso.log2(1 + sinr[k]) for k in order}
    m.floors = pyo.Constraint(order, rule={k: rates[k] >= 0.3 / (1 + k) for k in order})
    m.goal = pyo.Objective(expr=sum((1 + k) * rates[k] for k in order), sense=pyo.maximize)
    return m


@both_ways
def test_it_follows_the_order_and_the_phases_of_users_and_the_scale_of_rows(is_real, tmp_path):
    proof_of(in_order([0, 1, 2], is_real), tmp_path)
    turns = np.exp([[1j], [2j], [3j]])
    for model in (
        rescaled(in_order([0, 1, 2], is_real)),
        in_order([2, 0, 1], is_real, turns),
        rescaled(in_order([1, 2, 0], is_real, turns)),
    ):
        verdict = miso.verify(tmp_path / "proof.npz", against=model)
        assert verdict, verdict.message


@pytest.mark.parametrize("weights", [[1, 2, 3], [1, 0, 3]], ids=str)
def test_the_checker_alone_compares_it_with_a_channel(weights, tmp_path):
    H, weights = example().H, np.array(weights, dtype=float)
    arrays = proof_of(miso.broadcast_channel(H, 10, weights=weights, unit="nat"), tmp_path)
    given = weighted_sum_rate(H[None, :, None], np.array([10.0]), np.ones(3), weights)
    assert (verdict := verify_arrays(arrays, given)), verdict.message


def with_one_leaf(arrays, kind):
    axis = arrays["axis"].copy()
    axis[np.flatnonzero(axis < 0)[-1]] = kind
    return arrays | {"axis": axis}


def with_users(arrays, users):
    return arrays | {"axes": np.array(users), "upper": arrays["upper"][: len(users)]}


FORGERIES = {
    "large shifts": (lambda a: with_numbers(a, SHIFTS, lambda s: 1.01), "borrows more noise"),
    "raised shifts": (lambda a: with_numbers(a, SHIFTS, lambda s: s + 0.5), "borrows more noise"),
    "negative shifts": (
        lambda a: with_numbers(a, SHIFTS, lambda s: -0.1),
        "whose sum is not positive",
    ),
    "negative SNRs": (lambda a: with_numbers(a, TOUCHING, lambda x: -0.1), "is negative"),
    "negative prices": (lambda a: with_numbers(a, GAIN_PRICES, lambda p: -0.1), "is negative"),
    "negative budget": (lambda a: with_numbers(a, CONSTRAINTS, lambda y: -0.1), "is negative"),
    "another objective": (lambda a: with_numbers(a, 9, lambda y: 0.9), "another objective"),
    "a user twice": (lambda a: with_users(a, [0, 1, 1]), NOT_APPLICABLE),
    "an unknown user": (lambda a: with_users(a, [0, 1, 3]), NOT_APPLICABLE),
    "a leaf of the levels": (lambda a: with_one_leaf(a, LAGRANGIAN), "kind"),
    "a leaf of the capacity": (lambda a: with_one_leaf(a, CAPACITY), "kind"),
}


@pytest.mark.parametrize("name", FORGERIES)
def test_forgery(proof, name):
    change, words = FORGERIES[name]
    assert verify_arrays(proof)
    verdict = verify_arrays(change(proof))
    assert not verdict and words in verdict.message, verdict.message


def test_a_small_root_box_hides_no_point(proof):
    forged = with_false_bound(proof) | {"upper": proof["upper"] / 100}
    assert "prove only" in verify_arrays(forged).message


def test_no_other_numbers_prove_a_false_bound(proof):
    rng = np.random.default_rng(0)
    for part in [TOUCHING, SHIFTS, GAIN_PRICES, CONSTRAINTS] * 5:
        factors = rng.choice([0, 0.5, 0.99, 1, 1.01, 2], 3)
        forged = with_numbers(proof, part, lambda own, f=factors: own * f[: own.shape[1]])
        assert not verify_arrays(with_false_bound(forged))


def with_tree_of(arrays, other):
    """The problem of `arrays` with the search and the bound of `other`, and without a point."""
    search = "version axes upper axis point proof starts multipliers bound".split()
    return other | unsolved(arrays) | {name: other[name] for name in search}


@both_ways
def test_a_user_cannot_be_left_out(is_real, tmp_path):
    case = example("sum", is_real, shape=(3, 3))
    of_two = proof_of(replace(case, H=case.H[:2]).model(), tmp_path)
    of_all = proof_of(case.model(), tmp_path)
    assert of_two["bound"] < of_all["value"]
    numbers = of_two["multipliers"].reshape(-1, 6 + len(of_two["constant"]))
    numbers = np.pad(numbers, ((0, 0), (0, is_real)))  # for the third user's own limit
    starts = numbers.shape[1] * np.arange(len(numbers))
    forged = with_tree_of(of_all, of_two | {"multipliers": numbers.ravel(), "starts": starts})
    assert (NOT_APPLICABLE if is_real else "prove only") in verify_arrays(forged).message


@pytest.mark.parametrize(
    ("cross", "words"),
    [
        ([0, 1], NOT_APPLICABLE),
        ([1, 1], NOT_APPLICABLE),
        ([0.1, 0], "prove only"),
        ([1, 0.15], "prove only"),
    ],
    ids=["orthogonal", "far off", "weaker", "slightly off"],
)
def test_an_interference_channel_is_not_passed_off_as_a_broadcast_channel(cross, words, tmp_path):
    """Its links can disturb each other less, but their own channels are the same."""
    own = [1.0, 0]
    tree = proof_of(miso.broadcast_channel([own, own], 10, alpha=1), tmp_path)
    pairs = miso.interference_channel([[own, cross], [cross, own]], 10, alpha=1)
    pairs.power.deactivate()
    pairs.total = pyo.Constraint(expr=sum(Q.trace() for Q in pairs.Q.values()) <= 10)
    arrays = certified(pairs, tmp_path)
    assert tree["bound"] < arrays["value"]
    assert words in verify_arrays(with_tree_of(arrays, tree)).message
