"""Each function of the SINR against differences, a grid, and the checker's own version."""

import numpy as np
import pytest

from pyomo_miso.certificate.misocheck import functions as checker
from pyomo_miso.certificate.misocheck.tables import Table as CheckersTable
from pyomo_miso.functions import FUNCTIONS, Table
from pyomo_miso.functions.table import make_table, points_of

GRID = np.geomspace(1e-3, 1e3, 6001)
KNOTS = np.append(0, np.geomspace(1e-4, 2e3, 200_001))
CURVES = {"concave": KNOTS / (1 + KNOTS), "S-shaped": KNOTS**2 / (4 + KNOTS**2)}
CASES = [
    pytest.param(f, a, id=f"{f.name}-{a}")
    for f in FUNCTIONS
    if f is not Table
    for a in (0.3, 1.0, 3.0)
]
CASES += [pytest.param(Table, make_table(KNOTS, y), id=f"table-{n}") for n, y in CURVES.items()]
pytestmark = pytest.mark.parametrize("f, a", CASES)


def test_slopes_are_the_derivatives(f, a):
    step = 1e-3
    g = GRID[:4500]
    g = g[(f.value(g * (1 - step), a) == 0) == (f.value(g * (1 + step), a) == 0)]  # not at a kink
    slope, curvature = f.slopes(g, a)
    values = [f.value(g * (1 + side), a) for side in (-step, step)]
    slopes = [f.slopes(g * (1 + side), a)[0] + 0 * g for side in (-step, step)]
    assert slope + 0 * g == pytest.approx((values[1] - values[0]) / (2 * step * g), rel=1e-4)
    differences = (slopes[1] - slopes[0]) / (2 * step * g)
    assert curvature + 0 * g == pytest.approx(differences, rel=1e-3, abs=1e-4)


def test_the_inverse_gives_the_least_sinr(f, a):
    for g in GRID[:4500:100]:
        if f.value(g, a) != f.value(g / 2, a):
            assert f.inverse(f.value(g, a), a) == pytest.approx(g, rel=1e-8)


def test_the_maximiser_beats_a_grid(f, a):
    for price in np.geomspace(1e-3, 30, 40):
        candidates = np.array([GRID[0], np.clip(f.best(price, a), GRID[0], GRID[-1])])
        profits = f.value(candidates, a) - price * candidates
        best = profits[1] if f.concave(a) else profits.max()
        assert best >= (f.value(GRID, a) - price * GRID).max() - 1e-12 * (1 + abs(best))


def test_the_declared_shape_holds(f, a):
    slope = f.slopes(GRID, a)[0] + 0 * GRID
    assert (slope >= 0).all()
    assert f.concave(a) == (np.diff(slope) <= 0).all()
    if f.convex_in_interference(a):
        assert (np.diff(np.log(GRID**2 * slope)) >= -1e-12).all()
    if f.log_concave(a):
        assert (np.diff(np.log(GRID * slope)) <= 1e-12).all()


def test_the_checker_has_the_same_function(f, a):
    tables = (CheckersTable(*points_of(a)),) if f is Table else ()
    theirs = checker.Functions(np.array([f.name]), np.array([0.0 if tables else a]), tables)
    assert theirs.value(GRID[:, None])[:, 0] == pytest.approx(f.value(GRID, a), 1e-11, 1e-14)
    slope = theirs.slope(GRID[:, None])[:, 0]
    concave = slope < np.inf
    assert slope[concave] == pytest.approx((f.slopes(GRID, a)[0] + 0 * GRID)[concave], rel=1e-3)
    # What the search assumes of a function, the checker has to know too.
    assert theirs.convex_in_interference()[0] >= f.convex_in_interference(a)
    assert theirs.concave_in_log()[0] >= f.log_concave(a)
