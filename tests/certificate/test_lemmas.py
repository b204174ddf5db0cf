"""The checker's lemmas one by one, each against brute force."""

import numpy as np
import pytest

from benchmarks.cases.kinds import KINDS
from pyomo_miso.certificate.misocheck import format2
from pyomo_miso.certificate.misocheck.functions import FUNCTIONS, Functions, peak
from pyomo_miso.certificate.misocheck.region import find_region
from pyomo_miso.certificate.misocheck.tree import TreeEntry, walk
from tests.support import stored
from tests.support.proofs import certified
from tests.support.reference import rayleigh

GRID = np.geomspace(1e-4, 1e4, 4001)
CASES = [(name, a) for name in FUNCTIONS for a in (0.3, 1.0, 2.0, 3.0)]


def one(name, a):
    return Functions(np.array([name]), np.array([a]))


@pytest.mark.parametrize("name, a", CASES)
def test_each_function_has_the_properties_that_the_lemmas_use(name, a):
    functions = one(name, a)
    value, slope = functions.value(GRID[:, None])[:, 0], functions.slope(GRID[:, None])[:, 0]
    assert value == pytest.approx(stored.FUNCTIONS[name](GRID, a), rel=1e-9, abs=1e-12)
    chords = np.diff(value) / np.diff(GRID)
    concave = slope[:-1] < np.inf
    assert (chords >= 0).all() and concave[np.argmax(concave) :].all()
    assert (chords <= slope[:-1] * (1 + 1e-6))[concave].all()
    assert (chords >= slope[1:] * (1 - 1e-6))[concave].all()
    assert (np.diff(chords[slope[1:] == np.inf]) >= -1e-12).all()
    if functions.convex_in_interference()[0]:
        assert (np.diff(np.log(GRID**2 * slope)) >= -1e-12).all()
    if functions.concave_in_log()[0]:
        assert (np.diff(np.log(GRID * slope)) <= 1e-12).all()


@pytest.mark.parametrize("name, a", CASES)
def test_a_peak_is_true_and_tight(name, a):
    rng = np.random.default_rng(0)
    weight = rng.choice([0, 1, 5], (200, 1))
    price = rng.choice([-1, 0, 1, 1, 1], (200, 1)) * 10 ** rng.uniform(-3, 1, (200, 1))
    low, high = np.sort(rng.choice(GRID, (2, 200, 1)), axis=0)
    with np.errstate(all="raise", under="ignore"):
        found = peak(one(name, a), weight, price, low, high)[:, 0]
    inside = GRID.clip(low, high)
    sampled = (weight * stored.FUNCTIONS[name](inside, a) - price * inside).max(1)
    assert (sampled <= found).all() and found == pytest.approx(sampled, rel=1e-4, abs=1e-4)


def test_the_peak_of_a_line_without_an_end():
    price, low, high = np.array([[2, 0, np.inf], [0.5, 0, np.inf], [2, -np.inf, 0]]).T[..., None]
    assert peak(one("sinr", 0), 1.0, price, low, high)[:, 0].tolist() == [0, np.inf, np.inf]


def test_a_slope_that_underflows_does_not_end_the_climb():
    low, high = np.zeros(1), np.array([1e200])
    assert peak(one("mse", 0), np.array([1e100]), low, low, high) >= -1e-100


def test_the_leaves_cover_their_root():
    entries = [(0, 2.0, -1), (-1, 0, 0), (1, 1.0, -1), (0, 3.0, -1), *[(-1, 0, 0)] * 3]
    leaves = [
        leaf for _, leaf in walk((TreeEntry(*e) for e in entries), np.zeros(2), np.full(2, 4.0))
    ]
    points = np.random.default_rng(0).uniform(0, 4, (200, 2))
    counts = sum(((leaf.lower <= points) & (points <= leaf.upper)).all(1) for leaf in leaves)
    assert (counts == 1).all()


@pytest.mark.parametrize(
    "kind", ["efficiency", "priced_power", "least_power", "proportional_fairness", "multicast"]
)
def test_the_region_holds_every_point_that_reaches_the_claim(kind, tmp_path):
    arrays = certified(KINDS[kind](np.random.default_rng(0), 2, 2, 10.0), tmp_path)
    problem, judge = format2.read(arrays).problem, stored.stored_problem(arrays)
    rng = np.random.default_rng(0)
    steps = 10 ** rng.uniform(-3, 0.3, (4000, 1, 1, 1)) * abs(arrays["beams"]).max()
    beams = arrays["beams"] + steps * rayleigh(1, 4000, *arrays["beams"].shape)
    scalars = arrays["scalars"] * rng.uniform(0, 1, (4000, len(arrays["scalars"])))
    with np.errstate(all="ignore"):
        values, missed = judge.rough(beams, scalars)
    claim = np.median(values[missed == 0])
    reaching = (missed == 0) & (values >= claim)
    assert reaching.sum() > 100

    region = find_region(problem, claim)
    gains = (abs(arrays["vectors"] @ beams[reaching]) ** 2).sum(3)
    levels, signals = np.split(np.tensordot(gains, judge.enters, 2)[:, :4], 2, axis=1)
    variables = np.hstack([signals / (1 + levels[:, arrays["level"]]), scalars[reaching]])
    assert ((abs(beams[reaching]) ** 2).sum((2, 3)) <= region.power).all()
    assert (levels <= region.interference).all() and (signals <= region.cap).all()
    assert ((region.floor <= variables) & (variables <= region.top)).all()
