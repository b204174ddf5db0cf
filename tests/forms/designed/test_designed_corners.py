"""Models at the edges of what the designed form takes, against fixed settings in the link form."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_miso as miso
from pyomo_miso.base import clock
from pyomo_miso.forms.designed.engine import nodes
from pyomo_miso.forms.designed.engine.bound.supplies.surfaces.connected import ConnectedSupplier
from pyomo_miso.scenarios.panels import Connected
from tests.support.reference import rayleigh, solve

D, C = rayleigh(0, 2, 2), rayleigh(1, 2, 3, 2)
CHANNELS = [D + np.array(t) @ C for t in itertools.product([1, -1], repeat=3)]


def assert_closes_at(model, best):
    results = solve(model, node_limit=1000)
    assert pyo.check_optimal_termination(results)
    assert best - 2e-3 <= results.problem.lower_bound <= best + 2e-3
    assert best <= results.problem.upper_bound + 1e-8


def best_of(models):
    return max(solve(model).problem.lower_bound for model in models)


def test_an_efficiency_closes_under_a_limit_that_it_never_nears():
    best = best_of(miso.broadcast_channel(H, 100, circuit_power=1) for H in CHANNELS)
    model = miso.broadcast_channel(D, 1e8, cascade=C, phase_levels=2, circuit_power=1)
    assert_closes_at(model, best)


def test_a_denominator_that_is_left_with_only_its_constant():
    m = miso.broadcast_channel(D, 1, cascade=C, phase_levels=2)
    m.idle, m.consumed = miso.Covariance(antennas=2), pyo.Var()
    m.defined = pyo.Constraint(expr=m.consumed == 0.5 + m.idle.trace())
    m.utility.expr = m.utility.expr / m.consumed
    assert_closes_at(m, 2 * best_of(miso.broadcast_channel(H, 1) for H in CHANNELS))


@pytest.mark.slow
def test_a_rate_may_count_in_two_terms():
    def model(H, **hardware):
        m = miso.broadcast_channel(H, 1, alpha=np.inf, **hardware)
        m.utility.expr = m.smallest + 0.1 * sum(m.rate.values())
        return m

    assert_closes_at(model(D, cascade=C, phase_levels=2), best_of(map(model, CHANNELS)))


@pytest.mark.parametrize("alpha", [1, 2])
def test_fixed_phases_beside_single_antennas_keep_their_gains(alpha):
    """These gains are no traces, unlike those of a builder's own single antennas."""
    H = rayleigh(3, 3, 3, 1) * np.array([0.3, 1, 3])[:, None, None]
    fixed = miso.interference_channel(0 * H, 3, alpha=alpha, cascade=H[:, :, None])
    fixed.phases.fix()
    assert_closes_at(fixed, best_of([miso.interference_channel(H, 3, alpha=alpha)]))


def test_a_root_that_runs_out_of_time_still_has_a_certified_bound(monkeypatch, tmp_path):
    def too_slow(*_):
        raise clock.OutOfTime

    monkeypatch.setattr(nodes, "minimise", too_slow)
    model = miso.broadcast_channel(D, 1, cascade=C, phase_levels=2)
    results = solve(model, node_limit=1, certificate=tmp_path / "proof.npz")
    best = best_of(miso.broadcast_channel(H, 1) for H in CHANNELS)
    assert best <= results.problem.upper_bound < np.inf
    assert miso.verify(tmp_path / "proof.npz", against=model)


def test_a_connected_surface_keeps_a_user_that_is_far_weaker():
    """It can turn all that it gets to either user, so the bound must keep each one's paths."""
    to_users, to_surface = rayleigh(2, 2, 4) * [[1], [1e-15]], rayleigh(3, 4, 1)
    paths = np.einsum("ka,bn->abkn", to_users, to_surface).reshape(16, 1, 2, 1)
    kept = np.linalg.norm(ConnectedSupplier(Connected(1, 4), paths).paths, axis=0).ravel()
    most = np.linalg.norm(to_users, axis=1) * np.linalg.norm(to_surface)
    assert kept / most == pytest.approx([1, 1])


def test_limits_that_lie_far_apart_do_not_stall_the_search():
    units = np.array([1, 1e-6])
    best = best_of(miso.broadcast_channel(H, 2, antenna_power=1) for H in CHANNELS)
    model = miso.broadcast_channel(
        D * units, 2e12, cascade=C * units, phase_levels=2, antenna_power=units**-2
    )
    assert_closes_at(model, best)


def test_the_levels_of_phases_that_no_channel_holds_are_not_ignored():
    m = miso.broadcast_channel(D, 4)
    m.unheard = miso.Phases(2, levels=2)
    m.between_levels = pyo.Constraint(expr=(1, m.unheard.angle[0], 2))
    with pytest.raises(miso.ModelError, match=r"unheard\.angle"):
        solve(m)


def test_a_limit_on_what_a_surface_reflects_does_not_make_it_an_array():
    m = pyo.ConcreteModel()
    m.t, m.w = miso.Phases(3, levels=2), miso.Beamformer(antennas=2)
    m.power = pyo.Constraint(expr=miso.norm(m.w) ** 2 <= 1)
    m.reflected = pyo.Constraint(expr=miso.norm(np.diag(m.t) @ C[0] @ m.w) ** 2 <= 1000)
    m.rate = pyo.Objective(expr=pyo.log(1 + m.w.gain(m.t @ C[0])), sense=pyo.maximize)
    view = miso.solution(m, solve(m))
    assert view.analog is None and view.powers.sum() == pytest.approx(1)
