"""The checker's tolerances must not grow with numbers that a file's author can choose."""

import math
from fractions import Fraction

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_miso as miso
from pyomo_miso.certificate.misocheck import format2
from pyomo_miso.certificate.misocheck.region import find_region
from pyomo_miso.certificate.misocheck.rounding import EPS, MARGIN, dot
from pyomo_miso.certificate.misocheck.verification import verify_arrays
from tests.support.proofs import FIRST, FIRST_LIMIT, SECOND, SIGNAL, TRACE, certified, one_link
from tests.support.reference import rayleigh


@pytest.mark.parametrize("elsewhere", [1e7, 1e8, 1e12])
def test_power_sent_elsewhere_does_not_widen_a_budget(elsewhere):
    terms = [(SIGNAL, 1, FIRST), (FIRST_LIMIT, -1, FIRST)]
    assert verify_arrays(one_link(terms, [1], [1, elsewhere], math.log(2)))
    over_budget = one_link(terms, [1], [2, elsewhere], math.log(5))
    assert "breaks 'limit[0]'" in verify_arrays(over_budget).message


def test_a_solution_that_needs_a_leak_is_said_to():
    """The exact nulls leave no direction, so the exact optimum is zero."""
    terms = [(SIGNAL, 1, SECOND), (FIRST_LIMIT, -1, TRACE), (FIRST_LIMIT + 1, -1, FIRST)]
    point = [0, 3], math.log(10)
    leaking = one_link([*terms, (FIRST_LIMIT + 2, -1, [1, 1e-7])], [9, 0, 0], *point)
    assert "off by 9e-14 in 'limit[2]'" in verify_arrays(leaking).message
    exact = verify_arrays(one_link(terms, [9, 0], *point))
    assert exact and "leak" not in exact.message


@pytest.mark.slow_except("*-native", "1e-14-scs")
@pytest.mark.parametrize("backend", ["scs", "native"])
@pytest.mark.parametrize("budget", [1e-10, 1e-14, 1e-17, 1e-20, 1e-26])
def test_a_small_budget_is_met_and_certified(budget, backend, tmp_path):
    m = miso.broadcast_channel(rayleigh(0, 2, 8), 10)
    m.quiet = pyo.Constraint(expr=sum(Q.gain(np.eye(8)[0]) for Q in m.Q.values()) <= budget)
    beams = certified(m, tmp_path, backend=backend, abs_gap=1e-3, node_limit=20)["beams"]
    assert np.linalg.norm(beams[:, 0]) <= math.sqrt(budget) + 1e-13


@pytest.mark.parametrize(
    "faint, changed",
    [
        ((-1, TRACE), (-9, TRACE)),
        ((-1, SECOND), (-1.001, SECOND)),
        ((1, SECOND), (-1, SECOND)),
    ],
)
@pytest.mark.parametrize("strong", [1e6, 1e14, 1e30])
def test_a_strong_term_hides_no_change_in_a_faint_one(strong, faint, changed):
    def proof(*limit):
        terms = [(FIRST_LIMIT, weight, vector) for weight, vector in limit]
        return one_link([(SIGNAL, 1, SECOND), *terms], [10])

    mine = format2.read_problem(proof((-strong, FIRST), faint))
    assert verify_arrays(proof((-strong / 4, [2j, 0]), faint), against=mine)
    assert "another problem" in verify_arrays(proof((-strong, FIRST), changed), mine).message


def test_another_factorisation_is_the_same_problem():
    def proof(vectors):
        return one_link([(SIGNAL, 1, SECOND), *((FIRST_LIMIT, -1, v) for v in vectors)], [10])

    vectors = rayleigh(0, 2, 2)
    rotation = np.linalg.qr(rayleigh(1, 2, 2)).Q
    assert verify_arrays(proof(rotation @ vectors), against=format2.read_problem(proof(vectors)))


@pytest.mark.parametrize("faint", [1e-2, 1e-4])
def test_a_limit_in_another_order_and_scale_is_the_same(faint, tmp_path):
    def model(order, scale):
        m = miso.broadcast_channel(rayleigh(0, 1, 4), 10)
        channels = rayleigh(1, 3, 4) * [[1], [math.sqrt(faint)], [faint]]
        leak = sum(m.Q[0].gain(h) for h in channels[::order])
        m.limit = pyo.Constraint(expr=scale * leak <= scale * 0.01)
        return m

    certified(model(1, 1), tmp_path)
    assert miso.verify(tmp_path / "proof.npz", against=model(-1, 3))


def test_long_sums_keep_their_small_terms():
    """Each small term is lost if it is added to the large one by itself."""
    count = 400_000
    small = 0.49 * EPS
    terms = np.append(1.0, np.full(count, small))
    assert abs(Fraction(dot(terms, np.ones(count + 1))) - 1 - count * Fraction(small)) < MARGIN / 10

    signal = [(SIGNAL, weight, TRACE) for weight in terms[:20_001]]
    problem = format2.read_problem(one_link([*signal, (FIRST_LIMIT, -1, TRACE)], [1]))
    assert find_region(problem, -np.inf).cap[0] >= 1 + 20_000 * small
