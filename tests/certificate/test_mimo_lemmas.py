"""The lemmas of the MIMO form's checker, against brute force over single boxes."""

from dataclasses import fields

import numpy as np
import pytest

from pyomo_miso.base.arrays import adjoint
from pyomo_miso.certificate.misocheck.mimo.brackets import Prices, by_cell, by_pairing
from pyomo_miso.certificate.misocheck.mimo.levels import Proofs, lagrangians
from pyomo_miso.certificate.misocheck.mimo.problem import Problem
from pyomo_miso.certificate.misocheck.mimo.region import find_region
from pyomo_miso.certificate.misocheck.tree import Leaves
from tests.support.mimo import network, rayleigh

PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def with_spectrum(rng, spectrum):
    bases = np.linalg.qr(rayleigh(rng, *spectrum.shape, spectrum.shape[-1]))[0]
    return (bases * spectrum[..., None, :]) @ adjoint(bases)


def frame(alpha, beta):
    cosine, sine = np.cos(alpha / 2), np.sin(alpha / 2) * np.exp(1j * beta)
    return np.array([[cosine, -sine.conjugate()], [sine, cosine]])


def on_sphere(pole, a, b, polar, azimuth):
    """The matrices R at some points of a box."""
    n = [np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)]
    turned = np.multiply.outer(a + b, np.eye(2)) + np.tensordot(
        (a - b) * np.array(n), PAULI, (0, 0)
    )
    return frame(*pole) @ turned @ adjoint(frame(*pole)) / 2


def worth(weight, L, M, streams, R):
    """What the definition of a bracket gives at R, with the signal that water-filling finds.

    The checker may raise M by its `distance`, for which the leaf pays elsewhere.
    """
    M = M + prices_of(weight, L, M).distance * np.eye(len(L))
    noise = np.eye(len(L)) + R
    root = np.linalg.cholesky(noise)
    prices, modes = np.linalg.eigh(adjoint(root) @ M @ root)
    powers = np.maximum(weight / prices - 1, 0) * (np.arange(len(L)) < streams)
    S = (root @ modes * powers[:, None]) @ adjoint(root @ modes)
    rate = np.linalg.slogdet(noise + S)[1] - np.linalg.slogdet(noise)[1]
    return weight * rate + np.trace(L @ R - M @ S, axis1=1, axis2=2).real


def prices_of(weight, L, M):
    return Prices.of(np.full((1, 1), weight + 1e-100), L[None, None], M[None, None])


def in_cell(weight, L, M, streams, low, high, pole, slopes):
    box = low[None, None], high[None, None]
    slopes = np.broadcast_to(slopes, (1, 1, 5))
    return by_cell(prices_of(weight, L, M), np.array([streams]), *box, pole[None], slopes).item()


def drawn_prices(rng, receive):
    weight = rng.choice([0, 0.1, 1, 1, 30])
    M = with_spectrum(rng, (weight or 1) * 10 ** rng.uniform(-2.5, 0.7, receive))
    L = with_spectrum(rng, rng.normal(size=receive) * 10 ** rng.uniform(-3, 0))
    return weight, L, M, rng.integers(1, receive + 2)


def drawn_ranges(rng, receive):
    """Ranges of falling eigenvalues, which may overlap or be single points."""
    low = np.sort(10 ** rng.uniform(-2, 1.5, receive) * (rng.random(receive) < 0.8))[::-1]
    high = np.sort(low + 10 ** rng.uniform(-3, 1, receive) * rng.integers(2))[::-1]
    return low, high


def drawn_cell(rng):
    ends = np.sort(rng.uniform(-0.2, 1.2, (2, 2)).clip(0, 1), axis=0)
    return ends * [np.pi, 2 * np.pi]


def points_of(rng, low, high, receive, count=600):
    """Points of a box, with many on its faces, whose eigenvalues fall."""
    points = low + (high - low) * rng.uniform(-0.7, 1.7, (count, len(low))).clip(0, 1)
    points[:, :receive] = np.minimum.accumulate(points[:, :receive], axis=1)
    return points


@pytest.mark.parametrize("receive", [1, 2, 3])
def test_pairing_bounds_a_bracket_and_is_reached_by_aligned_matrices(receive):
    rng = np.random.default_rng(receive)
    for _ in range(60):
        weight, L, M, streams = drawn_prices(rng, receive)
        low, high = drawn_ranges(rng, receive)
        R = with_spectrum(rng, points_of(rng, low, high, receive, 200))
        prices, ranks = prices_of(weight, L, M), np.array([streams])
        best = worth(weight, L, M, streams, R).max()
        assert best <= by_pairing(prices, ranks, low[None, None], high[None, None])

        aligned = (np.diag(np.linalg.eigvalsh(each)) for each in (L, M))
        reached = worth(weight, *aligned, streams, np.diag(high[::-1])[None])
        bound = by_pairing(prices, ranks, high[None, None], high[None, None])
        assert bound.item() == pytest.approx(reached.item(), abs=1e-9)


def test_a_cell_bounds_a_bracket_at_any_slopes():
    rng = np.random.default_rng(0)
    for _ in range(150):
        prices, pole = drawn_prices(rng, 2), rng.uniform(-4, 4, 2)
        low, high = np.hstack([drawn_ranges(rng, 2), drawn_cell(rng)])
        best = worth(*prices, on_sphere(pole, *points_of(rng, low, high, 2).T)).max()
        for slopes in (0.0, 1.0, 10 ** rng.uniform(-3, 0.5, 5)):
            assert best <= in_cell(*prices, low, high, pole, slopes)


def test_a_cell_reaches_each_corner_of_overlapping_ranges():
    """No stream earns at this price, so the bracket is linear in the eigenvalues."""
    low, high = np.array([[2.0, 1, 0, 0], [5, 4, 0, 0]])
    polygon = np.array([(a, b) for a in range(2, 6) for b in range(1, 5) if a >= b])
    for angle in np.linspace(0, 2 * np.pi, 24):
        prices = np.array([np.cos(angle), np.sin(angle)])
        bound = in_cell(1.0, np.diag(prices), 9 * np.eye(2), 2, low, high, np.zeros(2), 0.0)
        assert bound == pytest.approx((polygon @ prices).max(), abs=1e-10)


@pytest.mark.parametrize("streams", [1, 2])
def test_a_cell_is_exact_if_its_slope_cancels_the_price_of_the_level(streams):
    """All then depends on the trace alone, so this tries the list of its best places."""
    rng = np.random.default_rng(streams)
    grid = np.stack(np.meshgrid(*2 * [np.linspace(0, 1, 30)]), -1).reshape(-1, 2)
    inner_peaks = set()
    for _ in range(120):
        b = rng.uniform(0, 1)
        a, slope = b + 10 ** rng.uniform(0, 1.3), rng.choice([1, 10 ** rng.uniform(-1.7, 0.3)])
        M = with_spectrum(rng, 10 ** np.array([rng.uniform(-1.5, -0.3), rng.uniform(-1, 0.7)]))
        (first, last), pole = drawn_cell(rng), rng.uniform(-4, 4, 2)
        R = on_sphere(pole, a + 0 * grid[:, 0], b, *(first + (last - first) * grid).T)
        found = worth(1.0, -slope * M, M, streams, R)
        bound = in_cell(
            1.0, -slope * M, M, streams, np.r_[a, b, first], np.r_[a, b, last], pole, slope
        )
        assert found.max() <= bound <= found.max() + 0.01 * np.ptp(found) + 1e-9
        traces = np.trace(M @ R, axis1=1, axis2=2).real
        if found.max() > found[[traces.argmin(), traces.argmax()]].max() + 1e-4:
            inner_peaks.add(np.linalg.det(M).real * (1 + a) * (1 + b) > 1)
    assert inner_peaks == {False, True}


@pytest.mark.parametrize("spectrum", [(0.2, 0.2), (1e-9, 1.0)])
def test_a_cell_loses_no_digits_at_a_double_eigenvalue_or_a_bad_condition(spectrum):
    low, high = np.array([[1, 1, 0, 0], [1, 1, np.pi, 2 * np.pi]])
    price = 2 * prices_of(1.0, np.zeros((2, 2)), np.diag(spectrum)).spectrum.min()
    assert price == pytest.approx(2 * spectrum[0], abs=1e-13)
    bound = in_cell(1.0, np.zeros((2, 2)), np.diag(spectrum), 1, low, high, np.ones(2), 0.0)
    assert 0 <= bound - (price - 1 - np.log(price)) <= 1e-11


def checkers(problem):
    return Problem(**{field.name: getattr(problem, field.name) for field in fields(problem)})


def place_of(R, poles):
    """The point of a box at which the interference is R [user, receive, receive]."""
    place = np.linalg.eigvalsh(R)[:, ::-1].clip(0)
    if R.shape[1] != 2:
        return place.ravel()
    frames = np.array([frame(*pole) for pole in poles])
    x, y, z = np.einsum("kab,iba->ik", adjoint(frames) @ R @ frames, PAULI).real
    angles = np.arctan2(np.hypot(x, y), z), np.arctan2(y, x) % (2 * np.pi)
    return np.column_stack([place, *angles]).ravel()


def drawn_network(rng, receive):
    """A problem with every kind of row, and a point at the edge of its limits on power."""
    H = rayleigh(rng, rng.integers(1, 3), 3, receive, 3)
    problem = network(H, 4.0, streams=2, floors=[0, 0.1, 0], antenna_power=2.0, circuit_power=1.0)
    point = rayleigh(rng, 3, 3, 2)
    limits = problem.budget > 0
    used = 1 - problem.rows_at(point)[0][limits] / problem.constant[limits]
    return problem, point / np.sqrt(used.max())


@pytest.mark.parametrize("receive", [1, 2, 3])
def test_a_leaf_around_a_point_bounds_its_rows_and_pays_for_a_price_that_is_too_high(receive):
    """The prices are the slopes of the rates at the point, so that no bracket has slack there."""
    rng = np.random.default_rng(receive)
    for _ in range(20):
        problem, point = drawn_network(rng, receive)
        y = np.r_[1, rng.normal(), rng.random(len(problem.constant) - 2) * rng.choice([0.01, 1])]
        S, R = problem.received(point)
        weights, poles = (y @ problem.rates)[:, None, None], rng.uniform(0, 3, (3, 2))
        M = weights * np.linalg.inv(np.eye(receive) + R + S)
        L = weights * np.linalg.inv(np.eye(receive) + R) - M
        place = place_of(R, poles)
        most_power, root = find_region(checkers(problem), problem.budget, 0 * place)
        assert (place <= root).all()
        proofs = Proofs(y[None], L[None], M[None], np.zeros((1, 3, 5)), poles)
        leaves = Leaves(np.zeros(1, int), place[None], place[None])
        (bound,) = lagrangians(checkers(problem), most_power, proofs, leaves)

        expected = y @ problem.rows_at(point)[0]
        earns = np.zeros(len(most_power))
        for k, site in enumerate(problem.site):
            H, heard = problem.channels[site], np.where(np.arange(3)[:, None, None] == k, -M, L)
            E = problem.cost_matrices(y)[site] + (adjoint(H) @ heard @ H).sum(0)
            expected += np.vdot(point[k], E @ point[k]).real
            earns[site] = max(earns[site], -np.linalg.eigvalsh(E)[0])
        expected += problem.most_power @ earns
        assert expected >= y @ problem.rows_at(point)[0]
        assert bound >= expected - 1e-7
        assert receive > 2 or bound <= expected + 1e-7


def test_a_leaf_pays_for_raising_a_negative_price_of_the_signal():
    """For two users with one channel, these prices cancel in the costs."""
    problem = network(np.ones((1, 2, 1, 1)), 2.0)
    prices = np.full((1, 2, 1, 1), -1e3)
    proofs = Proofs(np.eye(1, 3), prices, prices, np.zeros((1, 2, 5)), np.zeros((2, 2)))
    leaves = Leaves(np.zeros(1, int), np.ones((1, 2)), np.ones((1, 2)))
    assert lagrangians(checkers(problem), problem.most_power, proofs, leaves) >= 2 * np.log(1.5)


def test_the_root_box_is_reached_by_all_power_on_the_strongest_mode():
    H = rayleigh(np.random.default_rng(0), 2, 2, 3, 4)
    problem = network(H, 5.0)
    most_power, root = find_region(checkers(problem), np.array([9, 9, 1, 1.0]), np.zeros(6))
    strongest = np.linalg.svd(H[[1, 0], [0, 1]], compute_uv=False)[:, :1] ** 2
    assert most_power == pytest.approx([10, 10], rel=1e-12)
    assert root == pytest.approx((10 * strongest / [1, 2, 3]).ravel(), rel=1e-12)
