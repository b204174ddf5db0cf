"""Models with `mmse_sinr`, as link problems."""

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_miso as miso
from pyomo_miso.forms.links.engine.problem import Point
from pyomo_miso.forms.links.engine.scalars import settled
from pyomo_miso.reading.judge import judge
from pyomo_miso.solving import route
from pyomo_miso.solving.objective_size import objective_size
from tests.support import translations
from tests.support.reference import rayleigh
from tests.support.uplinks import TOP, H, max_min, sinrs, sum_rate, uplink

POWERS = np.array([1.0, 2.5, 0.5])
DEAF = H * [[1], [0], [1]]


def summed(term):
    return lambda m: sum(term(m, k) for k in m.K)


def with_rate_variables():
    m = uplink()
    m.r = pyo.Var(m.K, bounds=(0.1, 0.9))
    m.g = pyo.Var(m.K)
    m.named = pyo.Constraint(m.K, rule=lambda m, k: m.g[k] == m.sinr[k])
    m.decoded = pyo.Constraint(m.K, rule=lambda m, k: 2 ** m.r[k] - 1 <= m.g[k])
    m.goal.expr = sum(m.r.values())
    return m


def with_one_call_for_each_user():
    return uplink(summed(lambda m, k: miso.log2(1 + miso.mmse_sinr(H, m.p)[k])))


def with_covariances():
    def powers(m):
        m.Q = miso.Covariance(range(2), antennas=1)
        m.w = miso.Beamformer(antennas=1)
        return [m.Q[0].trace(), m.Q[1].trace(), m.w.trace()]

    return uplink(None, lambda m: sum(q.trace() for q in (*m.Q.values(), m.w)) <= 5, powers=powers)


FLOORS = lambda m: m.rate[0] >= 0.1, lambda m: m.sinr[0] >= 0.01, lambda m: m.sinr[1] >= 0.05
MODELS = {
    "sum rate": (uplink, lambda g, p: np.log2(1 + g).sum()),
    "floors": (lambda: uplink(None, *FLOORS), lambda g, p: np.log2(1 + g).sum()),
    "one call for each user": (with_one_call_for_each_user, lambda g, p: np.log2(1 + g).sum()),
    "proportional fairness with floors": (
        lambda: uplink(summed(lambda m, k: pyo.log(m.rate[k])), *FLOORS),
        lambda g, p: np.log(np.log2(1 + g)).sum(),
    ),
    "harmonic fairness": (
        lambda: uplink(summed(lambda m, k: -1 / m.rate[k]), *FLOORS),
        lambda g, p: -(1 / np.log2(1 + g)).sum(),
    ),
    "SNR gap": (
        lambda: uplink(summed(lambda m, k: pyo.log(1 + m.sinr[k] / 3)), *FLOORS),
        lambda g, p: np.log1p(g / 3).sum(),
    ),
    "MSE": (
        lambda: uplink(summed(lambda m, k: m.sinr[k] / (1 + m.sinr[k]))),
        lambda g, p: (g / (1 + g)).sum(),
    ),
    "logarithm of the MSE": (
        lambda: uplink(summed(lambda m, k: -pyo.log(1 / (1 + m.sinr[k])))),
        lambda g, p: np.log1p(g).sum(),
    ),
    "logarithm of a product": (
        lambda: uplink(lambda m: pyo.log((1 + m.sinr[0]) * (1 + m.sinr[1]))),
        lambda g, p: np.log1p(g[:2]).sum(),
    ),
    "SINRs in dB": (
        lambda: uplink(summed(lambda m, k: 10 * pyo.log10(m.sinr[k]))),
        lambda g, p: 10 * np.log10(g).sum(),
    ),
    "priced SINRs": (
        lambda: uplink(summed(lambda m, k: m.sinr[k] - 0.1 * m.p[k])),
        lambda g, p: (g - 0.1 * p).sum(),
    ),
    "efficiency": (
        lambda: uplink(lambda m: sum_rate(m) / (1 + sum(m.p.values())), *FLOORS),
        lambda g, p: np.log2(1 + g).sum() / (1 + p.sum()),
    ),
    "least power": (
        lambda: uplink(lambda m: -sum(m.p.values()), *FLOORS),
        lambda g, p: -p.sum(),
    ),
    "a row that looks like a floor": (
        lambda: uplink(None, lambda m: m.p[1] - 2 * m.p[2] >= 0.1, lambda m: m.p[0] >= 0.2),
        lambda g, p: np.log2(1 + g).sum(),
    ),
    "a user without a link": (
        lambda: uplink(lambda m: m.rate[0] + m.rate[2], lambda m: sum(m.p.values()) == 4),
        lambda g, p: np.log2(1 + g[::2]).sum(),
    ),
    "table": (
        lambda: uplink(summed(lambda m, k: 1 - pyo.exp(-m.sinr[k])), *FLOORS),
        lambda g, p: (1 - np.exp(-g)).sum(),
    ),
    "max-min": (max_min, lambda g, p: np.log2(1 + g).min()),
    "logarithm of a sum": (
        lambda: uplink(lambda m: pyo.log(m.rate[0] + m.rate[1]) + pyo.log(m.rate[2])),
        lambda g, p: np.log(np.log2(1 + g[:2]).sum() * np.log2(1 + g[2])),
    ),
    "rate variables": (with_rate_variables, lambda g, p: np.log2(1 + g).clip(0, 0.9).sum()),
}


def with_fixed(user, power):
    m = uplink()
    m.p[user].fix(power)
    return m


def with_a_param():
    def powers(m):
        m.level = pyo.Param(initialize=0.7, mutable=True)
        return [m.level * m.p[0], m.level, m.p[2]]

    return uplink(powers=powers, noise=[2, 0.5])


OF_POWERS = {
    "a number": (
        lambda: uplink(powers=lambda m: [m.p[0], 3, m.p[2]]),
        lambda p: sinrs(H, [p[0], 3, p[2]]),
    ),
    "a fixed variable": (lambda: with_fixed(1, 2.0), lambda p: sinrs(H, [p[0], 2, p[2]])),
    "a silent user": (lambda: with_fixed(0, 0), lambda p: sinrs(H, [0, p[1], p[2]])),
    "a Param": (with_a_param, lambda p: sinrs(H, [0.7 * p[0], 0.7, p[2]], np.array([2, 0.5]))),
    "a zero channel": (lambda: uplink(H=DEAF), lambda p: sinrs(DEAF, p)),
    "one variable for two": (
        lambda: uplink(powers=lambda m: [m.p[0], 2 * m.p[0], m.p[2]]),
        lambda p: sinrs(H, [p[0], 2 * p[0], p[2]]),
    ),
    "the rest of a budget": (
        lambda: uplink(powers=lambda m: [m.p[0], TOP - m.p[0], m.p[2] + 1]),
        lambda p: sinrs(H, [p[0], TOP - p[0], p[2] + 1]),
    ),
}


def value_at(model, powers):
    """The worth of these powers in the link problem, which must keep the uplink's contract."""
    reading = route.read(model)
    problem = reading.prepared.problem
    assert problem.uplink.shape[1] == 2 and (problem.size == 1).all()
    assert problem.levels == problem.links == len(set(problem.senders))
    assert not (problem.weight * (problem.quantity < problem.levels)).any()
    assert not (problem.auxiliary.size or problem.constant_signal.any() or problem.nonconcave.any())
    model.p.set_values({k: power for k, power in enumerate(powers) if not model.p[k].fixed})
    return problem.value(settled(problem, reading.unreduced_point(reading.program.present())))


@pytest.mark.parametrize("name", MODELS)
def test_the_problem_has_the_value_of_the_formula(name):
    make, formula = MODELS[name]
    expected = formula(sinrs(H, POWERS), POWERS)
    assert value_at(make(), POWERS) == pytest.approx(expected, 1e-6 if name == "table" else 1e-12)


@pytest.mark.parametrize("name", OF_POWERS)
def test_a_power_need_not_be_a_variable_of_its_own(name):
    make, formula = OF_POWERS[name]
    assert value_at(make(), POWERS) == pytest.approx(np.log2(1 + formula(POWERS)).sum(), 1e-12)


TRANSLATED = {name: make for name, (make, _) in (MODELS | OF_POWERS).items()}


@pytest.mark.parametrize("make", [*TRANSLATED.values(), with_covariances], ids=[*TRANSLATED, "Q"])
def test_the_translation_loses_and_gains_nothing(make):
    compared = translations.compare(make(), np.random.default_rng(0))
    assert compared["onward"] and compared["back"]


def test_a_floor_is_judged_with_the_residual():
    reached = sinrs(H, POWERS)[0]
    assert value_at(uplink(None, lambda m: m.sinr[0] >= 0.999 * reached), POWERS) > 0
    assert value_at(uplink(None, lambda m: m.sinr[0] >= 1.001 * reached), POWERS) == -np.inf


def test_a_covariance_that_is_reduced_to_nothing_is_not_heard():
    problem = route.read(uplink(None, lambda m: m.p[1] <= 0)).prepared.reduced
    assert problem.size.tolist() == [1, 0, 1]
    point = Point(np.sqrt(POWERS).reshape(3, 1, 1) + 0j, np.zeros(0))
    g = sinrs(H, POWERS * [1, 0, 1])
    assert problem.value(point) == pytest.approx(np.log2(1 + g).sum())
    residuals = (POWERS * (abs(H) ** 2).sum(1))[::2] / g[::2] - 1
    np.testing.assert_allclose(problem.levels_at(point)[problem.level][::2], residuals)


def test_a_large_uplink_is_read_and_judged():
    channels = rayleigh(0, 64, 128)
    model = uplink(H=channels)
    model.p.set_values(dict.fromkeys(model.K, 2.0))
    program = route.read(model).program
    expected = np.log2(1 + sinrs(channels, np.full(64, 2.0))).sum()
    assert judge(program, program.present()).value == pytest.approx(expected, 1e-12)
    assert not objective_size(program, program.present()).is_zero


def with_a(component, objective=None, *rows, **keywords):
    def powers(m):
        m.x = component()
        return keywords.get("powers", lambda m: m.p)(m)

    return lambda: uplink(objective, *rows, powers=powers)


def binary():
    return pyo.Var(within=pyo.Binary)


def short_packet(m, k):
    return pyo.log(1 + m.sinr[k]) - 0.3 * pyo.sqrt(1 - (1 + m.sinr[k]) ** -2)


REFUSED = {
    "ceiling": (
        lambda: uplink(None, lambda m: m.rate[0] <= 1),
        r"smaller MMSE SINR in 'rows\[1\]'",
    ),
    "equation": (lambda: uplink(None, lambda m: m.sinr[0] == 1), "smaller MMSE SINR"),
    "secrecy": (lambda: uplink(lambda m: m.rate[0] - m.rate[1]), "smaller MMSE SINR"),
    "distance": (lambda: uplink(lambda m: -((m.sinr[0] - 1) ** 2)), "smaller MMSE SINR in 'goal'"),
    "denominator": (lambda: uplink(lambda m: m.rate[0] / (1 + m.rate[1])), "smaller MMSE SINR"),
    "two functions": (
        lambda: uplink(summed(lambda m, k: pyo.log(m.rate[k])), lambda m: sum_rate(m) >= 1),
        "two functions, in 'goal'",
    ),
    "convex": (lambda: uplink(lambda m: m.sinr[0] ** 2), "not concave"),
    "short packets": (lambda: uplink(summed(short_packet)), "not concave"),
    "efficiencies": (
        lambda: uplink(summed(lambda m, k: m.rate[k] / (1 + m.p[k]))),
        "'goal' has a nonlinear term",
    ),
    "product": (lambda: uplink(lambda m: m.p[0] * m.rate[1]), "'goal' has a nonlinear term"),
    "another receiver": (
        lambda: uplink(None, lambda m: m.p[0] / (1 + m.p[1]) + m.rate[1] >= 1),
        r"'rows\[1\]' has a nonlinear term",
    ),
    "other channels": (
        lambda: uplink(None, lambda m: miso.mmse_sinr(2 * H, m.p)[0] >= 1),
        r"'rows\[1\]' has a second receiving array",
    ),
    "other powers": (
        lambda: uplink(None, lambda m: miso.mmse_sinr(H, [m.p[0], m.p[1], 0])[0] >= 1),
        "second receiving array",
    ),
    "switch": (with_a(binary, None, lambda m: m.p[0] <= TOP * m.x), "binary variable 'x'"),
    "binary power": (with_a(binary, powers=lambda m: [m.x, 1, 1]), "binary variable 'x'"),
    "matrix": (
        with_a(lambda: miso.Covariance(antennas=2), None, lambda m: m.x.trace() <= m.p[0]),
        "'x' is a matrix",
    ),
    "signed power": (with_a(pyo.Var, powers=lambda m: [m.x, 1, 1]), "'x' .* lower bound 0"),
    "negative multiple": (lambda: uplink(powers=lambda m: [-m.p[0], 1, 1]), "can be negative"),
    "square": (lambda: uplink(powers=lambda m: [m.p[0] ** 2, 1, 1]), "not linear"),
    "no limit": (lambda: uplink(powers=lambda m: [m.t, 1, 1]), "limits the power of 't'"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_is_no_such_uplink_is_refused(name):
    make, message = REFUSED[name]
    with pytest.raises(miso.ModelError, match=message):
        miso.inspect(make())


def test_no_other_form_takes_an_uplink():
    model = uplink()
    with pytest.raises(miso.ModelError, match="no bound='monotone'"):
        route.read(model, bound="monotone")
    with pytest.raises(miso.ModelError, match="only misobb"):
        pyo.SolverFactory("misopricing").solve(model)
    first = route.read(model)
    assert route.to_prove_infeasible(first.program) is None
    retries = *route.RETRIES, *route.RETRIES_WITH_SINGLE_BEAMS
    assert not any(retry.read([first], certify=False) for retry in retries)


def test_inspect_counts_the_free_powers():
    report = miso.inspect(uplink())
    assert (report.form, report.dimension) == (
        "MMSE uplink, weighted sum rate under power limits",
        3,
    )
    assert [term.kind for term in report.terms] == ["rate"] * 3
    assert miso.inspect(with_fixed(1, 2.0)).dimension == miso.inspect(uplink(H=DEAF)).dimension == 2
