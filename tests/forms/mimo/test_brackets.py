"""The parts of the matrix levels' bound, in plain Python, against brute force."""

import inspect

import numpy as np
import pytest

from pyomo_miso.forms.mimo.engine.levels import atoms, compiled, dual, small, smooth_pairing
from pyomo_miso.forms.mimo.engine.levels.boxes import frames_of, root_top
from pyomo_miso.forms.mimo.engine.levels.data import CORNERS, data_of, matrices_of, spans_of
from pyomo_miso.forms.mimo.engine.levels.derivatives import derivatives_at
from pyomo_miso.forms.mimo.engine.levels.pairing import paired_bracket
from tests.support.mimo import network, rayleigh
from tests.support.receivers import ct, unitary


def with_spectrum(vectors, values):
    return vectors * values[..., None, :] @ ct(vectors)


def basis_of(receive):
    return matrices_of(np.eye(receive**2))


def prices_of(weight, L, M):
    coordinates = np.einsum("apq,nqp->na", basis_of(len(L)), np.array([L, M])).real / 2
    return np.append(weight, coordinates)


def reached(weight, L, M, streams, R):
    """Return [R] what the brackets' terms add up to, at the signal that water-filling gives."""
    A = np.eye(len(L)) + R
    root = np.linalg.cholesky(A)
    prices, modes = np.linalg.eigh(ct(root) @ M @ root)
    S = with_spectrum(root @ modes, (weight / prices - 1).clip(0) * (np.arange(len(L)) < streams))
    rate = np.linalg.slogdet(A + S)[1] - np.linalg.slogdet(A)[1]
    return weight * rate + np.einsum("npp->n", L @ R - M @ S).real


def drawn_ranges(rng, receive):
    """Ranges of falling eigenvalues, which often overlap."""
    ends = np.sort(np.expm1(rng.uniform(0, 3, (2, receive))), axis=0)
    return -np.sort(-ends, axis=1)


def levels_in(rng, lower, upper, count):
    """Falling eigenvalues in the ranges, most of them at an end or level with another."""
    levels = rng.choice([*lower, *upper, *rng.uniform(lower, upper)], (count, len(lower)))
    return -np.sort(-levels.clip(lower, upper), axis=1)


@pytest.mark.parametrize(("receive", "streams"), [(1, 1), (2, 1), (3, 1), (3, 2), (3, 3), (4, 4)])
def test_pairing_lies_over_the_bracket_and_meets_it_where_all_is_aligned(receive, streams):
    rng = np.random.default_rng(receive + streams)
    for trial in range(30):
        lower, upper = drawn_ranges(rng, receive)
        weight, turns = rng.uniform(0.2, 2) * (trial > 0), unitary(rng, 2, receive)
        spectra = np.sort([rng.normal(0.1, 0.2, receive), 10 ** rng.uniform(-3, 0, receive)])
        L, M = with_spectrum(turns, spectra)
        levels = levels_in(rng, lower, upper, 100)
        bound = paired_bracket(basis_of(receive), streams, prices_of(weight, L, M), lower, upper)
        anyhow = with_spectrum(unitary(rng, 100, receive), levels)
        assert bound >= reached(weight, L, M, streams, anyhow).max() - 1e-10

        L, aligned = with_spectrum(turns[1], spectra[0]), with_spectrum(turns[1], levels[:, ::-1])
        values, z = reached(weight, L, M, streams, aligned), prices_of(weight, L, M)
        assert bound >= values.max() - 1e-10
        at_point = paired_bracket(basis_of(receive), streams, z, levels[0], levels[0])
        assert at_point == pytest.approx(values[0], abs=1e-9)


def by_sphere(weight, L, M, streams, lower, upper):
    table = atoms.blank_atoms(1)
    atoms.scatter(table, 0, lower, upper)
    z = prices_of(weight, L, M)
    return atoms.sphere_bracket(table, 0, streams, z, lower, upper, 1e-7, np.zeros(CORNERS))[0]


def on_grid(levels, lower, upper, count):
    """Return the matrices with these pairs of eigenvalues, on a grid of the cell."""
    polar, azimuth = (own.ravel() for own in np.meshgrid(*np.linspace(lower, upper, count).T[2:]))
    first = np.stack([np.cos(polar / 2), np.sin(polar / 2) * np.exp(1j * azimuth)], 1)[..., None]
    return np.vstack([b * np.eye(2) + (a - b) * first @ ct(first) for a, b in levels])


@pytest.mark.parametrize("streams", [1, 2])
def test_the_sphere_lies_over_the_bracket_in_any_cell_and_is_usually_exact(streams):
    rng, excesses = np.random.default_rng(streams), []
    for trial in range(60):
        angles = np.sort(rng.uniform(-0.3, 1.3, (2, 2)).clip(0, 1), axis=0) * [np.pi, 2 * np.pi]
        lower, upper = np.hstack([drawn_ranges(rng, 2), angles])
        weight = rng.uniform(0.2, 2) * (trial > 0)
        spectra = np.array([rng.normal(0.1, 0.2, 2), 10 ** rng.uniform(-3, 0, 2)])
        L, M = with_spectrum(unitary(rng, 2, 2), spectra)
        levels = np.unique(levels_in(rng, lower[:2], upper[:2], 60), axis=0)
        best = reached(weight, L, M, streams, on_grid(levels, lower, upper, 13)).max()
        excesses.append(by_sphere(weight, L, M, streams, lower, upper) - best)
    assert min(excesses) >= -1e-10 and np.median(excesses) < 0.01


@pytest.mark.parametrize("streams", [1, 2])
@pytest.mark.parametrize("determinant", [0.05, 0.8, 1.3, 4.0])
def test_the_sphere_lies_over_a_peak_inside_the_cell(determinant, streams):
    """The determinant of M (I + R) is this multiple of the squared weight.

    Over 1, the surplus is not concave in the trace. The price L opposes M, so that no end wins.
    """
    rng, weight, inner_peaks = np.random.default_rng(0), 1.5, 0
    for _ in range(40):
        a, condition = 10 ** rng.uniform(0.5, 1.5, 2)
        M = np.diag([condition, 1 / condition]) * weight * np.sqrt(determinant / (1 + a))
        L = -(rng.uniform(0, 1) ** 3) * M
        north, south = np.sort(rng.uniform(-0.3, 1.2, 2).clip(0, 1)) * np.pi
        lower, upper = np.array([[a, 0, north, 0], [a, 0, south, 0]])
        polar = np.linspace(north, south, 400)
        first = np.stack([np.cos(polar / 2), np.sin(polar / 2)], 1)[..., None]
        values = reached(weight, L, M, streams, a * first @ ct(first))
        assert by_sphere(weight, L, M, streams, lower, upper) >= values.max() - 1e-10
        inner_peaks += values.max() > values[[0, -1]].max() + 1e-3
    assert inner_peaks


@pytest.mark.parametrize(("receive", "streams"), [(1, 1), (2, 1), (2, 2), (3, 2), (3, 3)])
def test_the_derivatives_are_those_of_the_smooth_bound(receive, streams, monkeypatch):
    for module in (atoms, smooth_pairing):  # it only damps the steps
        monkeypatch.setattr(module, "far_curvature", lambda *_: 0.0)
    rng, tau = np.random.default_rng(0), 0.05
    H = rayleigh(rng, 2, 3, receive, 4)
    problem = network(H, 10, streams=streams, floors=0.1, antenna_power=4)
    data = data_of(
        problem,
        frames_of(rng.random((3, 2)), receive),
        spans_of(problem),
        1.0,
        1 + abs(problem.constant),
    )
    top = root_top(problem)
    top[:, :receive] /= 100
    box = dual.box_of(data, 0.2 * top, 0.8 * top)

    def smooth(x):
        trial = dual.trial_at(data, x)
        slopes = np.zeros(trial.z.shape)
        curvatures = np.zeros((*slopes.shape, slopes.shape[1]))
        value = dual.smooth_bound(data, box, trial, tau, slopes, curvatures)
        return value, *derivatives_at(data, trial, tau, slopes, curvatures)

    x, move = rng.normal(size=(2, data.spread.shape[2])) * [[0.002], [1e-7]]
    x[: len(problem.constant)] = data.budget + 0.01 * data.usual
    x[:2], move[:2] = (1, 0), 0
    (_, gradient, hessian), ahead, behind = (smooth(x + side * move) for side in (0, 1, -1))
    assert (ahead[0] - behind[0]) / 2 == pytest.approx(gradient @ move, rel=1e-5, abs=0)
    expected = (hessian @ move)[2:]
    assert abs((ahead[1] - behind[1])[2:] / 2 - expected).max() < 1e-4 * abs(expected).max()


def arguments_for(name):
    rng = np.random.default_rng(0)
    square, wide, other = rayleigh(rng, 3, 3), rayleigh(rng, 3, 4), rayleigh(rng, 3, 4)
    three, four = rng.normal(size=3) * [1, 0, 1], rng.normal(size=4)
    return {
        "dagger": [wide],
        "inverse_of": [wide @ ct(wide)],
        "rows_times": [square[0], wide],
        "row_products": [wide, other],
        "real_part": [wide],
        "add_outer": [wide.real, 0.7, three, four],
        "matrix_of": [basis_of(3), rng.normal(size=9)],
        "coordinates_of": [basis_of(3), wide @ ct(wide)],
        "times": [np.array([wide, other]), four],
        "copy": [wide, other],
        "add": [three, square[0].real],
        "add_crossed": [wide, 0.7, other, rayleigh(rng, 4, 3)],
    }[name]


@pytest.mark.parametrize("name", dict(inspect.getmembers(small, inspect.isfunction)))
def test_each_twin_returns_and_writes_what_its_original_does(name):
    def outcome(function):
        arguments = arguments_for(name)
        result = function(*arguments)
        return arguments + list(result if isinstance(result, tuple) else [result])

    pairs = zip(outcome(getattr(small, name)), outcome(getattr(compiled, f"_{name}")), strict=True)
    for original, twin in pairs:
        assert twin == pytest.approx(original, abs=1e-12)


@pytest.mark.parametrize("corner", [0.5, 1.0, np.nan, np.inf])
def test_both_inverses_refuse_a_matrix_that_is_not_definite(corner):
    matrix = np.array([[1, 1j], [-1j, corner]])
    with np.errstate(all="ignore"):
        assert small.inverse_of(matrix)[1] == compiled._inverse_of(matrix)[1] == -np.inf
