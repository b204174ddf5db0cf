"""Views and scores beside surfaces and hybrid arrays, against NumPy's own arithmetic."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from matplotlib.figure import Figure

import pyomo_miso as miso
from tests.support.reference import rayleigh, solve

D, R, G = rayleigh(0, 2, 2), rayleigh(1, 2, 4), rayleigh(2, 4, 2) / 2
CELLS, TO_SURFACE = rayleigh(3, 2, 2, 2), rayleigh(4, 2, 4, 2) / 2
WIDE = rayleigh(5, 2, 5)
BEAMS = rayleigh(6, 2, 2) / 8
TURNS = np.exp(1j * np.arange(10.0))
SWAP = np.array([[0, 1], [1j, 0]])  # unitary, but not symmetric
FEEDS = np.array([[3**-0.5, 0]] * 3 + [[0, 2**-0.5]] * 2)
SURFACE = {"hops": (R, G)}
KINDS = {  # a builder's arguments, a setting, and for any setting the channel and the analog matrix
    "star": (
        (D, SURFACE | {"sides": [1, 0]}),
        np.outer([0.6, 0.8], TURNS[:4]),
        lambda t: (D + R * t[::-1] @ G, None),
    ),
    "absorbing": (
        (D, SURFACE | {"absorbing": True}),
        TURNS[:4] * [0, 0.5, 1, 1],
        lambda t: (D + R * t @ G, None),
    ),
    "groups": (
        (D, SURFACE | {"group_size": 2}),
        np.kron(np.diag([1, 1j]), SWAP),
        lambda T: (D + R @ T @ G, None),
    ),
    "subarrays": (
        (WIDE, {"chains": 2}),
        TURNS[:5],
        lambda t: (WIDE * t @ FEEDS, t[:, None] * FEEDS),
    ),
    "network": (
        (WIDE, {"chains": 2, "fully_connected": True}),
        TURNS.reshape(5, 2),
        lambda F: (WIDE @ F, F),
    ),
}


def sinrs(channel, beams):
    """`channel` is [(transmitter of each beam,) user, antenna]."""
    heard = abs(np.einsum("jkn,jn->kj", np.broadcast_to(channel, (2, 2, 2)), beams)) ** 2
    return heard.diagonal() / (1 + heard.sum(1) - heard.diagonal())


def sum_rate(channel, beams):
    return np.log2(1 + sinrs(channel, beams)).sum()


def built(kind, **keywords):
    H, own = KINDS[kind][0]
    return miso.broadcast_channel(H, 2, **own | keywords)


def scored(model, beams=BEAMS, **keywords):
    """The optimum is of no interest here, so it gets no time."""
    return miso.score(model, beams, time_limit=0, **keywords)


def written(channel, power=miso.norm, **components):
    m = pyo.ConcreteModel()
    for name, component in components.items():
        m.add_component(name, component)
    m.w = miso.Beamformer(range(2), antennas=2)
    heard = [[abs(h @ m.w[j]) ** 2 for j in range(2)] for h in channel(m)]
    rates = [pyo.log(1 + heard[k][k] / (1 + heard[k][1 - k])) for k in range(2)]
    m.power = pyo.Constraint(expr=sum(power(w) ** 2 for w in m.w.values()) <= 2)
    m.utility = pyo.Objective(expr=sum(rates) / np.log(2), sense=pyo.maximize)
    return m


def two_surfaces():
    return written(
        lambda m: D + R[:, :2] @ np.diag(m.t.conj()) @ G[:2] + R[:, 2:] @ m.T @ G[2:],
        t=miso.Phases(2),
        T=miso.Scattering(2),
    )


def through_both(t, T):
    return D + R[:, :2] * t.conj() @ G[:2] + R[:, 2:] @ T @ G[2:]


@pytest.mark.parametrize("kind", KINDS)
def test_a_builders_view_and_score_agree_with_numpy(kind):
    model, (_, setting, at) = built(kind), KINDS[kind]
    view = miso.solution(model, solve(model, node_limit=1))
    channel, analog = at(view.phases)
    assert view.phases.shape == setting.shape
    assert view.sinr == pytest.approx(sinrs(channel, view.beamformers))
    assert view.value == pytest.approx(view.rates.sum())
    assert view.analog is None if analog is None else view.analog == pytest.approx(analog)
    sent = view.beamformers if analog is None else view.beamformers @ analog.T
    assert view.powers == pytest.approx((abs(sent) ** 2).sum(1))
    assert view.powers.sum() == pytest.approx(2)

    found = scored(model, phases=setting)
    assert found.feasible
    assert found.sinr == pytest.approx(sinrs(at(setting)[0], BEAMS))
    assert found.value == pytest.approx(sum_rate(at(setting)[0], BEAMS))
    assert np.array_equal(model.phases.vector(), view.phases)


@pytest.mark.parametrize("kind", KINDS)
def test_a_baseline_scores_as_it_is(kind):
    H, keywords = KINDS[kind][0]
    precoding = miso.alternating_optimization(H, 2, max_iter=3, **keywords)
    found = scored(built(kind), precoding)
    assert found.feasible
    assert found.rates == pytest.approx(precoding.rates)


def test_cells_beside_a_surface():
    model = miso.interference_channel(CELLS, 1, hops=(R, TO_SURFACE))
    found = scored(model, phases=TURNS[:4])
    assert found.sinr == pytest.approx(sinrs(CELLS + R * TURNS[:4] @ TO_SURFACE, BEAMS))


@pytest.mark.parametrize(
    ("kind", "keywords", "phases", "broken"),
    [
        ("star", {}, np.ones((2, 4)), {"energy": 1}),
        ("star", {}, np.full((2, 4), 0.5), {"energy": 0.5}),
        ("star", {"absorbing": True}, np.full((2, 4), 0.5), {}),
        ("star", {"phase_levels": 2}, [[1, 1, 1, 0.6j], [0, 0, 0, -0.8]], {"levels": 0.72**0.5}),
        ("absorbing", {}, [0, 0.5, 1, 1.25], {"modulus": 0.25}),
        ("groups", {}, np.eye(4) / 2, {"unitarity": 0.75}),
        ("groups", {}, np.eye(4)[[0, 2, 1, 3]], {"groups": 1, "unitarity": 1}),
        ("groups", {"symmetric": True}, np.kron(np.eye(2), SWAP), {"symmetry": 2**0.5}),
        ("subarrays", {}, np.full(5, 0.5), {"modulus": 0.5}),
        ("network", {"phase_levels": 2}, np.full((5, 2), 1j), {"levels": 2**0.5}),
    ],
)
def test_a_setting_that_the_hardware_cannot_take_is_named(kind, keywords, phases, broken):
    found = scored(built(kind, **keywords), phases=phases)
    assert found.violations == pytest.approx({f"the {a} of phases": b for a, b in broken.items()})
    assert found.feasible == (found.distance is not None) == (not broken)


def test_a_hybrid_array_is_held_to_its_radiated_power():
    beams = np.full((2, 2), 0.5)  # 1 on the chains, and 10 on the antennas
    found = scored(built("network"), beams, phases=np.ones((5, 2)))
    assert found.violations == pytest.approx({"power": 8})


@pytest.mark.parametrize("kind", ["subarrays", "network"])
def test_beams_on_the_antennas_are_told_from_those_on_the_chains(kind):
    digital = miso.wmmse(WIDE, 2)
    for beams in (digital, dict(enumerate(digital.beamformers))):
        with pytest.raises(miso.InputError, match=r"5 antennas.*2 chains, as \[user, chain\]"):
            miso.score(built(kind), beams)


def test_several_components_go_by_name_or_by_themselves():
    m = two_surfaces()
    view = pickle.loads(pickle.dumps(miso.solution(m, solve(m, node_limit=1))))
    assert list(view.phases) == ["t", "T"] and view.phases[m.T] is view.phases["T"]
    assert view.sinr == pytest.approx(sinrs(through_both(**view.phases), view.beamformers))
    assert scored(m, view.beamformers, phases=view.phases).value == pytest.approx(view.value)
    found = scored(m, phases={m.T: SWAP, "t": TURNS[1:3]})
    assert found.value == pytest.approx(sum_rate(through_both(TURNS[1:3], SWAP), BEAMS))
    for phases, message in [
        (SWAP, r"give phases=\{'t': ..., 'T': ...\}"),
        ({"t": [1, 1]}, "has 'T', so give their phases"),
        ({"t": [1, 1], "S": SWAP}, "the key 'S'"),
        ({"t": [1, 1], "T": [1, 1]}, r"T has shape \(2,\), but must be \[element, element\]"),
    ]:
        with pytest.raises(miso.InputError, match=message):
            miso.score(m, BEAMS, phases=phases)


def test_what_is_fixed_needs_no_phases_and_takes_no_others():
    m = two_surfaces()
    m.T.set_matrix(SWAP)
    m.T.fix()
    m.t.angle[0].fix(0)
    found = scored(m, phases=TURNS[:2])
    assert found.feasible
    assert found.value == pytest.approx(sum_rate(through_both(TURNS[:2], SWAP), BEAMS))
    found = scored(m, phases={"t": [-1, 1], "T": np.eye(2)})
    assert found.violations == pytest.approx({"the fixed t.angle": 2, "the fixed T": 1})


@pytest.mark.parametrize(
    ("chains", "analog"),
    [(2, lambda F: F), (2, lambda F: F.conj() / 5**0.5), (3, lambda F: F[:, 1:])],
)
def test_the_powers_and_patterns_of_shifters_are_those_of_the_antennas(chains, analog):
    F, setting = miso.Shifters(5, chains), np.exp(1j * np.arange(5.0 * chains).reshape(5, -1) ** 2)
    m = written(lambda m: WIDE @ analog(F), lambda w: miso.norm(analog(F) @ w), F=F)
    F.set_matrix(setting)
    for w, beam in zip(m.w.values(), BEAMS, strict=True):
        w.set_vector(beam)
    view, sent = miso.solution(m), BEAMS @ analog(setting).T
    assert view.analog == pytest.approx(analog(setting))
    assert view.powers == pytest.approx((abs(sent) ** 2).sum(1))
    assert view.sinr == pytest.approx(sinrs(WIDE @ analog(setting), BEAMS))
    degrees, decibels = view.plot_beams(ax=Figure().add_subplot()).axes[0].lines[1].get_data()
    steering = np.exp(1j * np.pi * np.outer(np.sin(np.radians(degrees)), range(5)))
    assert 10 ** (decibels / 10) == pytest.approx(abs(steering @ sent[1]) ** 2)


def test_the_corners_of_a_rate_region_beside_a_star_surface():
    """With one antenna, a user alone gets all the energy, and all its paths in phase."""
    d, r, g = D[:, :1], R[:, :2], G[:2, :1]
    model = miso.broadcast_channel(d, 2, hops=(r, g), sides=[0, 1])
    region = miso.rate_region(model, steps=1, node_limit=1)
    alone = np.log2(1 + 2 * (abs(d) + abs(r) @ abs(g))[:, 0] ** 2)
    assert region.rates.max(0) == pytest.approx(alone, rel=1e-4)
