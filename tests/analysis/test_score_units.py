"""A point is judged alike in any units, and a score finds the best values of other variables."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import brentq

import pyomo_miso as miso
from benchmarks.cases.kinds import KINDS
from benchmarks.cases.matrix_models import one_robust_user, robust
from pyomo_miso.analysis.evaluation import evaluate_in_place
from pyomo_miso.analysis.precoders import match
from pyomo_miso.base.tolerances import TOLERANCE
from pyomo_miso.reading import spectra
from pyomo_miso.solving.route import read
from tests.support.reference import rayleigh

UNITS = [(1.0, 1.0), (1e-3, 1e-6), (1e-6, 1e-13), (1e-7, 1e-20), (1e5, 1e12)]  # channel, noise


def judged(model, beams):
    """A score without its solve."""
    problem = read(model)
    return evaluate_in_place(problem, match(model, problem, beams, None), TOLERANCE)


@pytest.mark.parametrize(
    ("scale", "noise", "is_fixed", "antennas"),
    [(*units, is_fixed, 3) for units in UNITS for is_fixed in (False, True)]
    + [(1e-6, 1e-13, False, 26)],
)
def test_a_robust_beam_needs_its_whole_power(scale, noise, is_fixed, antennas):
    h = scale * rayleigh(0, antennas)
    radius = 0.1 * np.linalg.norm(h)
    power = one_robust_user(h, radius, target=1.0, noise=noise)
    m = robust(h[None], radius, target=1.0, noise=noise)
    if is_fixed:
        m.weight.fix(9 * power)  # the S-lemma's best multiplier
    beam = np.sqrt(power) * h.conj() / np.linalg.norm(h)
    assert judged(m, beam[None]).feasible
    assert list(judged(m, 0.999 * beam[None]).violations) == ["safe[1]"]


def test_a_score_gives_no_distance_for_a_broken_matrix_inequality():
    h = 1e-3 * rayleigh(1, 3)
    m = robust(h[None], 1e-4, noise=1e-6)
    m.weight.fix(20.0)
    found = miso.score(m, 0.3 * h.conj()[None] / np.linalg.norm(h), node_limit=1)
    assert not found.feasible and found.distance is None


CONSTRAINTS = {  # each holds just if the gain g reaches the noise n; the power p is of order 1
    "row": lambda m, g, n, p: g >= n,
    "cone": lambda m, g, n, p: miso.norm([0.6 * n * m.x, 0.8 * n]) <= g,
    "fraction": lambda m, g, n, p: miso.quad_over_lin([n * m.x], g) <= n,
    "matrix": lambda m, g, n, p: miso.semidefinite([[g, n**0.5], [n**0.5, 1.0]]),
    "eigenvalue": lambda m, g, n, p: miso.smallest_eigenvalue([[g, 0], [0, n + p]]) >= n * m.x,
    "inverse": lambda m, g, n, p: miso.trace_inverse([[g, 0], [0, 1e9 * n]]) <= 1 / n,
}


@pytest.mark.parametrize("name", CONSTRAINTS)
def test_each_kind_of_constraint_is_judged_alike_in_all_units(name):
    for scale, noise in UNITS:
        h = scale * rayleigh(2, 2)
        m = pyo.ConcreteModel()
        m.Q, m.x = miso.Covariance(antennas=2), pyo.Var(bounds=(1, 2))
        beam = np.sqrt(noise) * h.conj()[None] / np.linalg.norm(h) ** 2
        m.limit = pyo.Constraint(expr=m.Q.trace() <= 9 * np.linalg.norm(beam) ** 2)
        m.kept = pyo.Constraint(expr=CONSTRAINTS[name](m, m.Q.gain(h), noise, m.Q.trace()))
        m.power = pyo.Objective(expr=m.Q.trace())
        assert judged(m, beam).feasible
        assert not judged(m, 0.999 * beam).feasible


def test_matrix_functions_stay_accurate_beside_rows_in_other_units():
    root = rayleigh(3, 4, 4)
    core, units = root @ root.conj().T, np.array([1e-9, 1e9, 1.0, 1e-3])
    inverse = np.linalg.inv(core) / np.outer(units, units)
    matrix = core * np.outer(units, units)
    assert spectra.trace_inverse(matrix) == pytest.approx(inverse.trace().real, rel=1e-9)
    least = 1 / np.linalg.eigvalsh(inverse)[-1]
    assert spectra.smallest_eigenvalue(matrix) == pytest.approx(least, rel=1e-8, abs=0)


@pytest.mark.parametrize("is_fair", [False, True])
@pytest.mark.parametrize(("scale", "density", "band"), [(1.0, 1.0, 1.0), (1e-6, 4e-21, 2e7)])
def test_the_band_is_shared_out_in_the_best_way(scale, density, band, is_fair):
    H, beams = scale * rayleigh(4, 2, 3), rayleigh(5, 2, 3)
    m = pyo.ConcreteModel()
    m.w, m.b = miso.Beamformer([0, 1], antennas=3), pyo.Var([0, 1], bounds=(0, band))
    m.band = pyo.Constraint(expr=m.b[0] + m.b[1] <= band)
    m.power = pyo.Constraint(expr=miso.norm(m.w) ** 2 <= 30)
    rates = [m.b[k] * miso.log2(1 + m.w[k].gain(H[k]) / (density * m.b[k])) for k in (0, 1)]
    received = abs((H * beams).sum(1)) ** 2 / density

    def rate(share, signal):
        return share * np.log2(1 + signal / share)

    if is_fair:
        m.least = pyo.Var(bounds=(0, None))
        m.reached = pyo.Constraint([0, 1], rule=lambda m, k: m.least <= rates[k])
        ends = 1e-9 * band, (1 - 1e-9) * band
        share = brentq(lambda b: rate(b, received[0]) - rate(band - b, received[1]), *ends)
    m.goal = pyo.Objective(expr=m.least if is_fair else sum(rates), sense=pyo.maximize)
    best = rate(share, received[0]) if is_fair else rate(band, received.sum())
    found = miso.score(m, beams, node_limit=1)
    assert found.feasible and found.value == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize("kind", ["time_slots", "compressed_fronthaul"])
def test_variables_that_are_not_convex_get_their_best_values(kind):
    m = KINDS[kind](np.random.default_rng(0), 2, 2, 10.0)
    beams = rayleigh(6, len(m.Q), 2)
    grid = np.linspace(1e-9, 1 - 1e-9, 20_001)
    x = np.c_[grid, 1 - grid] if kind == "time_slots" else 10 * grid[:, None]
    W = np.broadcast_to(beams[..., None], (len(x), *beams.shape, 1))
    values, rows = m.twin.function(W, x)
    best = values[np.min(rows, axis=0) >= -1e-12].max()
    found = judged(m, beams)
    assert found.feasible and best - 1e-5 <= found.value <= best + 1e-3
