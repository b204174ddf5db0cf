"""The two bounds on a whole broadcast channel, in the engine and in the checker."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.optimize import minimize_scalar

from pyomo_miso import dirty_paper_capacity
from pyomo_miso.base.arrays import adjoint
from pyomo_miso.base.clock import Clock
from pyomo_miso.base.descent import descend
from pyomo_miso.baselines.dual_uplink import decoded
from pyomo_miso.certificate.misocheck.mimo import capacity, uplink
from pyomo_miso.certificate.misocheck.tree import MIMO_CAPACITY, MIMO_UPLINK
from pyomo_miso.certificate.misocheck.verdict import Rejected
from pyomo_miso.forms.mimo.engine.broadcast.bounds import whole_bounds
from pyomo_miso.forms.mimo.engine.broadcast.capacity import as_checked, search_capacity
from pyomo_miso.forms.mimo.engine.broadcast.smooth_uplink import SmoothBound
from pyomo_miso.forms.mimo.engine.broadcast.uplink import Unknowns
from tests.support.mimo import network, rayleigh

MODULES = {MIMO_CAPACITY: capacity, MIMO_UPLINK: uplink}
AXES = "user,receive,antenna"


def checked(problem, kind, y, numbers):
    with np.errstate(all="raise", under="ignore"):
        return MODULES[kind].lagrangian_bound(as_checked(problem), problem.most_power, y, numbers)


def with_term(problem, row, weight, vectors):
    """The problem with one more term in a row. Its vector may differ between the sites."""
    sites, rows, _ = problem.weights.shape
    weights = np.tile(weight * np.eye(rows)[row][:, None], (sites, 1, 1))
    vectors = np.broadcast_to(vectors, (sites, problem.antennas))[:, None]
    return replace(
        problem,
        weights=np.dstack([problem.weights, weights]),
        vectors=np.hstack([problem.vectors, vectors]),
    )


def with_row(problem):
    """The problem with one more row, which is zero."""
    return replace(
        problem,
        constant=np.pad(problem.constant, (0, 1)),
        rates=np.pad(problem.rates, [(0, 1), (0, 0)]),
        traces=np.pad(problem.traces, [(0, 0), (0, 1)]),
        weights=np.pad(problem.weights, [(0, 0), (0, 1), (0, 0)]),
    )


@cache
def case(name):
    """A problem, its ratio, and its bounds."""
    rng = np.random.default_rng(0)
    H, weights, v = rayleigh(rng, 1, 3, 2, 12), [1.0, 0.6, 1.3], rayleigh(rng, 3, 12)
    plain, own_sites = network(H, 10.0, weights=weights), network(H.repeat(3, 0), 3.0)
    frugal = network(H, 10.0, weights=0.0, floors=[2.0, 3.0, 4.0])
    frugal.traces[0, 0] = 1.0
    problem = {
        "weights": plain,
        "one stream": network(H, 10.0, weights=weights, streams=[1, 2, 1]),
        "antennas": network(H, 10.0, weights=weights, antenna_power=rng.uniform(0.3, 1.5, 12)),
        "floors": network(H, 10.0, weights=weights, floors=[0.0, 6.0, 1.0]),
        "efficiency": network(H, 10.0, circuit_power=2.0),
        "least power": frugal,
        "harvest": with_term(plain, 0, -0.2, v[0]),
        "null": with_term(with_row(plain), 3, 1.0, v[0]),
        "own limits": own_sites,
        "own harvests": with_term(own_sites, 0, -0.01, v),
        "60 dB": network(H, 1e6, weights=weights),
    }[name]
    ratio = 2.0 * problem.is_ratio
    return problem, ratio, list(whole_bounds(problem, None, ratio))


CASES = ["weights", "one stream", "antennas", "floors", "efficiency", "least power", "harvest"]
CASES += ["null", "own limits", "own harvests", "60 dB"]


def highest_lagrangian(problem, y, starts=2):
    """The most of the weighted rows that local searches find, over precoders of any power."""
    rng, H = np.random.default_rng(1), problem.channels[0]
    weights, costs = (y @ problem.rates)[:, None, None], problem.cost_matrices(y)[problem.site]
    is_on = np.arange(problem.receive) < problem.streams[:, None, None]

    def loss(V):
        signal, interference = problem.received(V)
        noise = np.eye(problem.receive) + interference
        of_all, of_noise = (
            weights * adjoint(H) @ np.linalg.inv(heard) @ H for heard in (noise + signal, noise)
        )
        slopes = (of_all - of_noise).sum(0) + of_noise - costs
        return -y @ problem.rows_at(V)[0], -2 * slopes @ V

    forcing = np.linalg.pinv(np.vstack(H)).reshape(problem.antennas, problem.users, -1)
    forcing = forcing.swapaxes(0, 1) * np.sqrt(problem.most_power[0]) / np.linalg.norm(forcing)
    blurs = np.linspace(0, 0.3, starts) * abs(forcing).max()
    points = [is_on * (forcing + blur * rayleigh(rng, *forcing.shape)) for blur in blurs]
    return max(-loss(descend(loss, point, 150, 1e-10))[0] for point in points)


@pytest.mark.parametrize("name", CASES)
def test_both_bounds_lie_over_local_optima_and_the_second_is_close(name):
    problem, ratio, bounds = case(name)
    assert [bound.kind for bound in bounds] == [MIMO_CAPACITY, MIMO_UPLINK]
    for _, kind, lagrangian, y, numbers in bounds:
        assert y[0] == 1 and y[1] == -ratio and (y[2:] >= 0).all()
        highest = highest_lagrangian(problem, y)
        assert highest <= checked(problem, kind, y, numbers) <= lagrangian
    if name != "own harvests":  # there each direction is priced as if it earned
        assert lagrangian - highest <= 0.4 * (y @ problem.rates).sum()


@pytest.mark.parametrize("name", CASES)
def test_tampered_numbers_never_give_a_false_bound(name):
    problem, _, bounds = case(name)
    rng = np.random.default_rng(2)
    for _, kind, _, y, numbers in bounds:
        y = y * np.append([1, 1], rng.uniform(1, 1.3, len(y) - 2))
        highest = highest_lagrangian(problem, y, starts=1)
        for size in (1e-3, 0.03, 1.0):
            noise = size * rng.normal(size=len(numbers))
            for forged in (numbers * (1 + noise), numbers + noise, noise):
                assert checked(problem, kind, y, forged) >= highest


def test_the_checker_rejects_what_does_not_apply():
    problem, _, bounds = case("own limits")
    channels = problem.channels.copy()
    channels[1, 0, 0, 0] *= 1 + 1e-15
    other = replace(problem, channels=channels)
    assert list(whole_bounds(other, None, 0.0)) == []
    for _, kind, _, y, numbers in bounds:
        for arguments, reason in [
            ((other, kind, y, numbers), "is none"),
            ((problem, kind, y * (np.arange(len(y)) != 3), numbers), "free of cost"),
            ((problem, kind, y, numbers[1:]), "too many or few"),
            ((problem, kind, y, numbers * np.nan), "too large"),
        ]:
            with pytest.raises(Rejected, match=reason):
                checked(*arguments)
    with pytest.raises(Rejected, match="singular"):
        checked(problem, MIMO_UPLINK, y, 0 * numbers)


@pytest.mark.parametrize("power", [0.01, 1.0, 1e7])
@pytest.mark.parametrize("shape", [(3, 5), (4, 2)])
def test_one_user_gets_water_filling(shape, power):
    H = rayleigh(np.random.default_rng(3), 1, *shape)
    floors = np.linalg.svd(H[0], compute_uv=False) ** -2
    level = ((power + floors.cumsum()) / np.arange(1, len(floors) + 1)).min()
    filled = np.log(np.maximum(level / floors, 1)).sum()
    assert dirty_paper_capacity(H, power, axes=AXES, unit="nat") == pytest.approx(filled, 1e-9)
    bound = next(whole_bounds(network(H[None], power), None, 0.0))
    assert filled <= bound.lagrangian <= filled * (1 + 1e-6)


@pytest.mark.parametrize("power", [0.01, 10.0, 1e7])
def test_one_receive_antenna_gives_the_capacity_of_single_antennas(power):
    rng = np.random.default_rng(4)
    H, weights, noise = rayleigh(rng, 6, 4), [1, 2, 0, 0.5, 2, 1.5], rng.uniform(0.5, 2, 6)
    known = dirty_paper_capacity(H, power, weights=weights, noise=noise)
    found = dirty_paper_capacity(H[:, None], power, axes=AXES, weights=weights, noise=noise)
    assert found == pytest.approx(known, 1e-8)
    white = (H / np.sqrt(noise)[:, None])[None, :, None]
    bound = next(whole_bounds(network(white, power, weights=weights), None, 0.0))
    assert bound.lagrangian / np.log(2) == pytest.approx(known, 1e-6)


def test_limits_on_antennas_give_the_capacity_of_one_beam():
    rng = np.random.default_rng(5)
    h, limits = rayleigh(rng, 6), rng.uniform(0.1, 2, 6)
    problem = network(h[None, None, None], 100.0, antenna_power=limits)
    rate = np.log1p((abs(h) @ np.sqrt(limits)) ** 2)
    assert rate <= next(whole_bounds(problem, None, 0.0)).lagrangian <= rate * (1 + 1e-6)


def test_a_floor_gets_its_best_multiplier():
    problem, _, bounds = case("floors")

    def priced(y):
        weights = problem.rates[0] + [0, y, 0]
        H = problem.channels[0]
        return dirty_paper_capacity(H, 10.0, axes=AXES, weights=weights, unit="nat") - 6.0 * y

    best = minimize_scalar(priced, bounds=(0, 5), options={"xatol": 1e-7})
    assert best.x > 0.1 and bounds[0].lagrangian == pytest.approx(best.fun, 1e-5)


def test_floors_beyond_the_capacity_leave_no_point():
    problem = network(rayleigh(np.random.default_rng(6), 1, 3, 2, 4), 10.0, floors=6.0)
    assert next(whole_bounds(problem, None, 0.0)).lagrangian < 0


def test_the_uplink_bound_is_within_its_target_on_a_large_array():
    problem = network(rayleigh(np.random.default_rng(0), 1, 16, 2, 64), 10.0)
    _, bound = whole_bounds(problem, None, 0.0)
    highest = highest_lagrangian(problem, bound.multipliers, starts=1)
    assert highest <= bound.lagrangian <= 1.02 * highest


@pytest.mark.parametrize("power", [0.01, 1e7])
@pytest.mark.parametrize("flaw", ["zero", "deaf", "twins", "rank one", "tall", "idle", "no weight"])
def test_degenerate_channels_get_true_bounds_or_none(flaw, power):
    H, weights = rayleigh(np.random.default_rng(7), 1, 2, 3, 8), [1.0, 2.0]
    H = {
        "zero": 0 * H,
        "deaf": H * np.array([[1, 1, 0], [0, 0, 0]])[..., None],
        "twins": H[:, [0, 0]],
        "rank one": H[:, :, [0, 0, 0]],
        "tall": H[..., :2],
    }.get(flaw, H)
    weights = {"idle": [0.0, 1.0], "no weight": 0.0}.get(flaw, weights)
    problem = network(H, power, weights=weights, streams=2)
    bounds = list(whole_bounds(problem, None, 0.0))
    assert bool(bounds) == (flaw not in ("zero", "no weight"))
    for bound in bounds:
        assert highest_lagrangian(problem, bound.multipliers, starts=1) <= bound.lagrangian
    known = dirty_paper_capacity(H[0], power, axes=AXES, weights=problem.rates[0], unit="nat")
    assert known == pytest.approx(bounds[0].lagrangian if bounds else 0.0, 1e-6)


def test_without_time_the_capacity_is_still_true():
    problem, _, bounds = case("antennas")
    with Clock(0.0):
        (hurried,) = whole_bounds(problem, None, 0.0)
    assert hurried.lagrangian > bounds[0].lagrangian


def test_the_smooth_bound_has_the_right_gradient_and_follows_the_checker():
    problem, ratio, _ = case("efficiency")
    problem, rng = replace(problem, streams=np.array([2, 1, 2])), np.random.default_rng(8)
    y, roots = search_capacity(problem, ratio / 10)
    bound, softness = SmoothBound(problem, y), 0.01
    unknowns = Unknowns(bound, roots)
    loss = partial(unknowns.loss, softness=softness)
    z = unknowns.start + 0.05 * rayleigh(rng, len(unknowns.start))
    for step in 1e-6 * rayleigh(rng, 3, len(z)):
        rise = (loss(z + step)[0] - loss(z - step)[0]) / 2
        assert np.vdot(loss(z)[1], step).real == pytest.approx(rise, 1e-5)
    y, matrices = bound.proof(*unknowns.unpacked(z), softness)
    exact = checked(problem, MIMO_UPLINK, y, matrices.ravel().view(float))
    assert bound.at(*unknowns.unpacked(z), softness).hard == pytest.approx(exact, 2e-3)


def gains(H, X):
    """The C_k of Lemma 30."""
    heard = adjoint(H) @ X @ H
    return H @ np.linalg.solve(np.eye(H.shape[2]) + heard.sum(0) - heard, adjoint(H))


@pytest.mark.parametrize("seed", range(5))
def test_lemma_30_an_uplink_reaches_the_rates_at_the_same_power(seed):
    rng = np.random.default_rng(seed)
    H, V = rayleigh(rng, 3, 3, 5), rayleigh(rng, 3, 5, 2)
    problem = network(H[None], 1.0)
    signal, interference = problem.received(V)
    noise = np.eye(3) + interference
    sinrs, rotation = np.linalg.eigh(adjoint(H @ V) @ np.linalg.solve(noise, H @ V))
    beams = V @ rotation
    filters = np.linalg.solve(noise + signal, H @ beams)
    filters /= np.linalg.norm(filters, axis=1, keepdims=True)
    beams = np.hstack(beams / np.linalg.norm(beams, axis=1, keepdims=True))
    A = abs(np.vstack(adjoint(filters) @ H) @ beams) ** 2
    powers = np.linalg.solve(np.diag(A.diagonal() * (1 + 1 / sinrs.ravel())) - A.T, np.ones(6))
    X = filters * powers.reshape(3, 1, 2) @ adjoint(filters)
    assert powers.min() > 0 and powers.sum() == pytest.approx(np.linalg.norm(V) ** 2)
    assert (np.linalg.slogdet(np.eye(3) + X @ gains(H, X))[1] >= problem.rates_at(V)).all()


@pytest.mark.parametrize("antennas", [3, 8])
def test_lemma_32_the_tangents_lie_over_the_gains_and_touch_them(antennas):
    rng = np.random.default_rng(9)
    H = rayleigh(rng, 3, 2, antennas)
    roots = rayleigh(rng, 200, 3, 2, 2) * 10 ** rng.uniform(-2, 1, (200, 3, 1, 2))
    covariances = roots @ adjoint(roots)
    base, slope, shift = uplink.tangents_at(np.vstack(H) @ adjoint(np.vstack(H)), covariances[0])
    rows = np.array([np.hstack(own) for own in slope])
    for n, X in enumerate(covariances):
        shares = np.linalg.inv(block_diag(*X) + shift * np.eye(6))
        room = np.linalg.eigvalsh(base + rows @ shares @ adjoint(rows) - gains(H, X))
        assert room.min() >= 0 and (n or room.max() < 1e-9)


def test_lemma_31_decoding_in_turn_beats_linear_receivers_for_any_weights():
    rng = np.random.default_rng(10)
    H, weights = rayleigh(rng, 3, 2, 4), np.array([0.5, 2.0, 1.0])
    for roots in rayleigh(rng, 50, 3, 2, 2):
        X = roots @ adjoint(roots)
        heard = np.eye(4) + (adjoint(H) @ X @ H)[[1, 2, 0]].cumsum(0)
        in_turn = np.linalg.slogdet(heard)[1] @ [1.0, 0.5, 0.5]
        assert weights @ np.linalg.slogdet(np.eye(2) + X @ gains(H, X))[1] <= in_turn
        assert weights @ decoded(H, weights, roots).rates == pytest.approx(in_turn)


def test_lemma_33_sorted_eigenvalues_bound_each_term():
    rng = np.random.default_rng(11)
    for roots in rayleigh(rng, 100, 3, 3, 3):
        X, C, price = matrices = roots @ adjoint(roots)
        x, c = np.linalg.eigvalsh(matrices[:2])[:, ::-1]
        rising = np.linalg.eigvalsh(price)
        assert np.linalg.slogdet(np.eye(3) + X @ C)[1] <= np.log1p(x * c).sum()
        assert np.trace(price @ C).real >= rising @ c
        assert np.trace(price @ np.linalg.inv(X + np.eye(3))).real <= rising @ (1 / (x + 1))


def test_the_shared_cost_is_under_that_of_each_site():
    rng = np.random.default_rng(12)
    problem = network(rayleigh(rng, 3, 3, 2, 4), 1.0, antenna_power=1.0)
    problem = with_term(problem, 0, -1.0, rayleigh(rng, 3, 4))
    for y in rng.normal(size=(50, len(problem.constant))):
        prices = capacity.shared_costs(as_checked(problem), y)
        shared = capacity.cost_matrix(*prices, problem.vectors[0])
        assert np.linalg.eigvalsh(problem.cost_matrices(y) - shared).min() >= -1e-14
