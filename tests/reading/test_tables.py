"""A table has to lie above its function everywhere, and should lie close to it."""

import numpy as np
import pytest

from pyomo_miso.certificate.misocheck.tables import Table
from pyomo_miso.reading.tables.intervals import Enclosure
from pyomo_miso.reading.tables.sampling import Accuracy, sample
from pyomo_miso.reading.tables.sections import rises_and_falls, sections_of

ACCURACY = Accuracy(relative=1e-6, least=1e-2)
FUNCTIONS = {  # as an enclosure, and in NumPy
    "logistic": (
        lambda x: ((x * -4.0 + 6.0).exp() + 1.0).power(-1),
        lambda x: 1 / (1 + np.exp(6 - 4 * x)),
    ),
    "shortfall": (
        lambda x: (x.log(plus_one=True) + -1.0).power(2) * -1.0,
        lambda x: -((np.log1p(x) - 1) ** 2),
    ),
    "root": (lambda x: x.power(0.5) + x * -0.4, lambda x: np.sqrt(x) - 0.4 * x),
    "cubic": (lambda x: x * (x + -2.0) * (x + -3.0), lambda x: x * (x - 2) * (x - 3)),
    "kink": (lambda x: x.at_most(1.7).power(3), lambda x: np.minimum(x, 1.7) ** 3),
    "spike": (
        lambda x: ((x + -1.2345).power(2) * -1e8).exp(),
        lambda x: np.exp(-1e8 * (x - 1.2345) ** 2),
    ),
}
POINTS = np.unique([*np.linspace(0, 5, 100_001), *np.geomspace(1e-12, 5, 1000), 1.23451])


@pytest.fixture(autouse=True)
def infinite_ends_are_meant():
    with np.errstate(all="ignore"):
        yield


@pytest.mark.parametrize("name", FUNCTIONS)
def test_an_enclosure_holds_the_values_and_both_differences(name):
    enclosed, plain = FUNCTIONS[name]
    rng = np.random.default_rng(0)
    lower, width = rng.uniform(0, 4, 2000), 10 ** rng.uniform(-3, 0, 2000)
    found = enclosed(Enclosure.of_variable(lower, lower + width))
    a, b, c = plain(lower + width * np.array([[0], [0.5], [1]]))
    truths = b, (c - a) / width, (a - 2 * b + c) / (width / 2) ** 2
    for interval, truth in zip((found.value, found.slope, found.curvature), truths, strict=True):
        assert ((interval.lower - 1e-7 <= truth) & (truth <= interval.upper + 1e-7)).all()


@pytest.mark.parametrize("running_maximum", [False, True])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_samples_lie_just_above(name, running_maximum):
    enclosed, plain = FUNCTIONS[name]
    knots, heights, _ = sample(enclosed, 0.0, 5.0, ACCURACY, running_maximum)
    truth = np.maximum.accumulate(plain(POINTS)) if running_maximum else plain(POINTS)
    excess = np.interp(POINTS, knots, heights) - truth
    assert 0 <= excess.min() and excess.max() <= 3e-6 * abs(truth).max()


def test_an_endless_range_gets_the_limit():
    knots, heights, _ = sample(FUNCTIONS["logistic"][0], 0.0, np.inf, ACCURACY, True)
    assert 1 <= heights[-1] <= 1 + 3e-6 and np.isfinite(knots).all()


@pytest.mark.parametrize(
    "function, upper",
    [(lambda x: (x + -1.1).power(-1), 5.0), (lambda x: x.power(2), np.inf)],
    ids=["pole", "unbounded"],
)
def test_a_function_without_a_bound_has_no_table(function, upper):
    assert sample(function, 0.0, upper, ACCURACY, False) is None


@pytest.mark.parametrize("name", FUNCTIONS)
def test_sections_have_the_checkers_shape_and_sum_to_the_rises(name):
    knots, heights, tolerance = sample(FUNCTIONS[name][0], 0.0, 5.0, ACCURACY, False)
    rises, falls, rounding = rises_and_falls(heights)
    assert abs(heights[0] + rises - falls - heights).max() <= rounding
    sections, total = sections_of(knots, rises, tolerance)
    for own_knots, own_heights, knot_unit, height_unit in sections:
        table = Table(own_knots, own_heights)
        table.check()
        total = total + height_unit * table.value(POINTS / knot_unit)
    excess = total - np.interp(POINTS, knots, rises)
    assert 0 <= excess.min() and excess.max() <= 1e-6 * rises[-1]
