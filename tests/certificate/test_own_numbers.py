"""Under `against`, a claim is checked on the model's own numbers, in whatever order they stand."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_miso as miso
from benchmarks.cases.reference import CASES, built
from pyomo_miso.certificate import checker
from pyomo_miso.certificate.misocheck import against, comparison, format2
from pyomo_miso.certificate.misocheck.designed import comparison as designed_comparison
from pyomo_miso.certificate.misocheck.pairing import NO_PARTNER
from pyomo_miso.certificate.misocheck.sum_rate import weighted_sum_rate
from pyomo_miso.certificate.misocheck.verification import verify_arrays
from tests.support import DATA, designs, devices
from tests.support.proofs import FIRST, FIRST_LIMIT, SIGNAL, TRACE, one_link, rescaled
from tests.support.reference import rayleigh, solve
from tests.support.traps import H
from tests.support.uplink_cases import example

CASCADE = rayleigh(1, 2, 2, 2) / 2


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def arrays_of(model, **options):
    solve(model, certificate="proof.npz", **{"backend": "native", "rel_gap": 0.01} | options)
    return dict(np.load("proof.npz"))


def with_only_the_bound(arrays, bound):
    """Write a file that holds for its own problem."""
    unsolved = {name: arrays[name][:0] for name in ("beams", "choice") if name in arrays}
    np.savez("proof.npz", **arrays | unsolved | {"value": -np.inf, "bound": bound})
    verdict = miso.verify("proof.npz")
    assert verdict, verdict.message
    return verdict


def fails_on_own_numbers(model):
    verdict = miso.verify("proof.npz", against=model)
    return not verdict and "on your own numbers" in verdict.message


@pytest.mark.parametrize("surface", [{}, {"cascade": CASCADE, "phase_levels": 2}])
def test_a_fairness_one_ulp_over_one_bounds_no_logarithm(surface):
    model = miso.broadcast_channel(H, 10, alpha=1, **surface)
    arrays = arrays_of(model, backend="scs" if surface else "native")
    reached = pyo.value(model.utility)
    verdict = with_only_the_bound(arrays | {"parameter": arrays["parameter"] + 2**-52}, reached - 1)
    assert "U_1.0000000000000002(" in verdict.problem
    assert fails_on_own_numbers(model)


def test_a_binary_that_cannot_reach_one_bounds_no_schedule():
    model = miso.broadcast_channel(H, 10)
    model.prize = pyo.Var(within=pyo.Binary)
    model.utility.expr += 5 * model.prize
    arrays = arrays_of(model)
    arrays["top"][-1] = np.nextafter(1, 0)
    verdict = with_only_the_bound(arrays, pyo.value(model.utility) - 4)
    assert "'prize' <= 0.9999999999999999, binary" in verdict.problem
    assert fails_on_own_numbers(model)


@pytest.mark.parametrize("end, towards", [("floor", 4), ("top", 0)])
def test_a_range_that_is_empty_by_one_ulp_proves_no_model_infeasible(end, towards):
    model = miso.broadcast_channel(H, 10)
    model.fee = pyo.Var(bounds=(3, 3))
    model.utility.expr -= model.fee
    arrays = arrays_of(model)
    arrays[end][-1] = np.nextafter(3, towards)
    assert "3 <= 'fee' <= 3\n" not in with_only_the_bound(arrays, -np.inf).problem
    assert fails_on_own_numbers(model)


def test_a_point_is_not_feasible_for_having_been_so_one_ulp_away():
    def with_switch(most):
        arrays = one_link([(SIGNAL, 1, FIRST), (FIRST_LIMIT, -1, TRACE)], [1], [0, 0], 1.0)
        extra = {"binary": True, "function": "sinr", "parameter": 0.0, "floor": 0.0, "top": most}
        arrays |= {name: np.append(arrays[name], entry) for name, entry in extra.items()}
        arrays |= {"values": np.eye(3, 2) * [1, 0], "arguments": np.eye(3, 2, 1)}
        return arrays | {"variable_names": np.array(["user", "on"]), "scalars": np.ones(1)}

    assert verify_arrays(with_switch(1.0), format2.read_problem(with_switch(1.0)))
    given = format2.read_problem(with_switch(np.nextafter(1, 0)))
    assert "neither 0 nor 1" in verify_arrays(with_switch(1.0), given).message


@pytest.fixture
def blind_comparison(monkeypatch):
    """Any two numbers now count as the same."""
    for module in (comparison, designed_comparison):
        monkeypatch.setattr(module, "close", lambda stored, given: True)
        monkeypatch.setattr(module, "TOLERANCE", 1e9)
    monkeypatch.setattr(comparison, "TABLE_TOLERANCE", 1e9)


@pytest.mark.parametrize(
    "name, model",
    [
        ("1", lambda: built(CASES["ic_k2_c4"] | {"H": 1.2 * CASES["ic_k2_c4"]["H"]})),
        ("2", lambda: built(CASES["ic_k2_c4"] | {"weights": [2, 2]})),
        ("4-log-powers", lambda: devices.power_control(devices.layout(1, 4), [2] * 4)),
        ("5-surface", lambda: replace(designs.example("binary", "sum"), power=5.0).model()),
        ("5-switches", lambda: replace(designs.example("switches", "sum"), chains=4).model()),
        ("5-multicast", lambda: replace(designs.example("groups", "sum"), power=5.0).model()),
        ("6-dual", lambda: replace(example("floors"), power=20.0).model()),
        ("6-real", lambda: replace(example("weighted", is_real=True), power=20.0).model()),
        ("6-capacity", lambda: replace(example("weighted"), power=40.0).model()),
    ],
)
def test_no_false_bound_passes_a_blind_comparison(name, model, blind_comparison):
    """Each model has more gain, weight, power or antennas than the sample's bound allows for."""
    arrays = dict(np.load(DATA / f"certificate-{name}.npz"))
    with_only_the_bound(arrays, arrays["bound"])
    assert fails_on_own_numbers(model())


def test_nor_does_one_in_the_stand_alone_checker(blind_comparison, capsys):
    arrays = arrays_of(miso.broadcast_channel(H, 10))
    with_only_the_bound(arrays, arrays["bound"])
    np.save("H.npy", H)
    assert checker.main("proof.npz --against H.npy --power 10".split()) == 0
    assert checker.main("proof.npz --against H.npy --power 10 --weights 2".split()) == 1
    assert "on your own numbers" in capsys.readouterr().out


@pytest.mark.parametrize(
    "wrong",
    [
        {"covariances": [0, 0]},
        {"variables": [0, 0]},
        {"variables": [0, NO_PARTNER]},
        {"rows": [0, 1, 0]},
        {"rows": [NO_PARTNER, 1, 2]},
    ],
)
def test_a_pairing_cannot_leave_out_or_repeat_what_counts(wrong, monkeypatch):
    arrays = arrays_of(miso.broadcast_channel(H, 10))
    given = format2.read_problem(arrays)
    pairing = comparison.compare(given, given)
    pairing = replace(pairing, **{name: np.array(order) for name, order in wrong.items()})
    monkeypatch.setattr(against, "compare", lambda stored, given: pairing)
    assert "cannot be paired" in verify_arrays(arrays, given).message


@pytest.mark.parametrize("name", ["certificate-1.npz", "certificate-2.npz"])
def test_carrier_splits_follow_the_scale_of_the_limits(name):
    assert miso.verify(DATA / name, against=rescaled(built(CASES["ic_k2_c4"])))


@pytest.mark.parametrize(
    "model, leaf",
    [
        (lambda: miso.broadcast_channel(H, 10, antenna_power=[3, 8], alpha=np.inf), -1),
        (lambda: miso.interference_channel(abs(rayleigh(0, 3, 3, 1)), [1, 9, 90], alpha=1), -3),
        (lambda: devices.power_control(devices.layout(1, 4), least=1e-4, budget=0.5), -4),
    ],
)
def test_each_kind_of_leaf_follows_the_order_and_the_scale_of_the_rows(model, leaf):
    with devices.in_log_powers():
        assert leaf in arrays_of(model())["axis"]
    assert miso.verify("proof.npz", against=rescaled(model()))


@pytest.mark.parametrize(
    "name, hardware", [("surface", "binary"), ("switches", "switches"), ("multicast", "groups")]
)
def test_a_designed_tree_follows_the_order_and_the_phases_of_users_and_the_scale_of_rows(
    name, hardware
):
    design = designs.example(hardware, "sum")
    order = np.roll(np.arange(len(design.H)), 1)
    turns = np.exp(2j * np.arange(len(order)))[:, None]
    other = replace(design, H=turns * design.H[order], stream=design.stream[order])
    if design.cascade is not None:
        other.cascade = turns[..., None] * design.cascade[order]
    assert miso.verify(DATA / f"certificate-5-{name}.npz", against=rescaled(other.model()))


def test_a_link_that_counts_for_nothing_may_be_on_either_side():
    """The checker's own statement has a link for a user without weight, and the reader's none."""
    model = miso.broadcast_channel(H, 10, weights=[1, 0], unit="nat")
    short = arrays_of(model)
    weights = np.array([1.0, 0.0])
    long = weighted_sum_rate(H[None, :, None], np.array([10.0]), np.ones(2), weights)
    assert len(short["level"]) < long.links and verify_arrays(short, long)

    arrays = arrays_of(miso.broadcast_channel(H, 10, weights=[1, 1e-9], unit="nat"))
    arrays["values"][0] = weights
    assert with_only_the_bound(arrays, arrays["bound"]).bound >= np.log1p(12.5)
    assert miso.verify("proof.npz", against=model)


def test_links_share_a_stored_level_only_if_theirs_are_exactly_alike():
    def model(second_leak):
        m = pyo.ConcreteModel()
        m.Q = miso.Covariance(range(3), antennas=2)
        m.power = pyo.Constraint(expr=sum(Q.trace() for Q in m.Q.values()) <= 10)
        m.i = miso.Interference([0, 1], rule=lambda m, k: m.Q[2].gain(H[0]) * second_leak**k)
        marks = [m.i[0], m.i[1] if second_leak else m.i[0]]
        rates = [pyo.log(1 + m.Q[k].gain(H[k]) / (1 + marks[k])) for k in (0, 1)]
        m.goal = pyo.Objective(expr=sum(rates) + m.Q[2].gain(H[1]) / 4, sense=pyo.maximize)
        return m

    assert len(arrays_of(model(0))["level_carrier"]) == 1
    assert miso.verify("proof.npz", against=model(1))
    assert "yours have two" in miso.verify("proof.npz", against=model(1 - 1e-14)).message
