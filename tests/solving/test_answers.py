"""Models on which a wrong reading gives a false answer, a misleading message or a bad proof."""

import itertools
import logging
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction
from scipy.optimize import brentq

import pyomo_miso as miso
from benchmarks.cases.kinds import KINDS
from tests.support.reference import rayleigh, solve
from tests.support.traps import (
    ALIKE,
    BIG_M_SPELLINGS,
    WEAK,
    H,
    admission,
    dispersion,
    null_sector,
    relieved_admission,
    short_rate,
    steering,
    superposition,
)

SECTORS = [(5, 2, 50), (6, 5, -20), (6, 5, 50), (5, 2, 45), (5, 2, 55), (5, 2, -20), (6, 4, 50)]


def answer(model, **options):
    results = solve(model, **options)
    ending = str(results.solver.termination_condition)
    return ending, results.problem.lower_bound, results.problem.upper_bound


def certified_answer(model, folder, **options):
    found = answer(model, certificate=folder / "proof.npz", **options)
    verdict = miso.verify(folder / "proof.npz", against=model)
    assert verdict, verdict.message
    return found


def with_least_power(model):
    model.utility.expr, model.utility.sense = model.power.body, pyo.minimize
    return model


@pytest.mark.slow
@pytest.mark.parametrize("spelling", BIG_M_SPELLINGS)
@pytest.mark.parametrize(
    "amplitude, big", [(1, 1e3), (1, 1e9), (1, 1e18), (1e-7, 1.0), (1e-7, 1e6)]
)
def test_admission_serves_only_who_can_be_served(amplitude, big, spelling, tmp_path):
    m = admission(amplitude * ALIKE, amplitude**2, 1, big, spelling)
    ending, value, bound = certified_answer(m, tmp_path, backend="native")
    assert (ending, value) == ("optimal", 1) and 1 <= bound < 1.002
    served = [k for k in m.K if m.on[k].value == 1]
    assert pyo.value(m.sinr[served[0], 0]) >= 1 - 1e-8


@pytest.mark.parametrize("spelling", BIG_M_SPELLINGS)
@pytest.mark.parametrize("domain", [pyo.Binary, pyo.UnitInterval])
@pytest.mark.parametrize("bound", ["auto", "monotone"])
def test_a_fixed_switch_does_not_erase_the_noise(spelling, domain, bound):
    plain = with_least_power(miso.broadcast_channel(H, 10, min_rate=math.log2(3)))
    m = with_least_power(admission(1e-7 * H, 1e-14, 2, 1e3, spelling))
    m.on.domain = domain
    m.on.fix(1)
    assert answer(m, bound=bound)[2] == pytest.approx(answer(plain)[2], rel=2e-3)


@pytest.mark.parametrize("noise, big", [(1, 1e9), (1e-10, 1), (1e-14, 1e3), (9e-12, 1e6)])
@pytest.mark.parametrize("copy", [None, lambda z, on: z == on, lambda z, on: z >= on])
def test_a_switch_on_the_noise_or_a_continuous_copy_of_it(copy, noise, big, tmp_path):
    G = math.sqrt(noise) * ALIKE
    m = admission(G, noise, 1, big)
    m.served.clear()
    m.z = pyo.Var(m.K, bounds=(0, 1))
    for k in m.K:
        heard, leak = m.Q[k].gain(G[k]), m.Q[1 - k].gain(G[k])
        if copy:
            m.served.add(copy(m.z[k], m.on[k]))
            m.served.add(heard + big * (1 - m.z[k]) >= leak + noise)
        else:
            m.served.add(heard + big * (1 - m.on[k]) >= leak + noise * m.on[k])
    assert certified_answer(m, tmp_path, backend="native")[:2] == ("optimal", 1)


@pytest.mark.slow
@pytest.mark.parametrize("noise, big", [(1, 1e3), (1, 1e9), (1e-10, 1)])
@pytest.mark.parametrize("marked", [False, True])
@pytest.mark.parametrize("tie", [lambda z, on: z == on, lambda z, on: z >= 2 * on - 1])
def test_a_big_m_on_a_continuous_variable(tie, marked, noise, big, tmp_path):
    m = relieved_admission(noise, big, marked)
    m.tie = pyo.Constraint(m.K, rule=lambda m, k: tie(m.z[k], m.on[k]))
    assert miso.score(m, np.zeros((2, 2)), backend="native").value == 0
    assert certified_answer(m, tmp_path, backend="native")[:2] == ("optimal", 1)
    for k in m.K:  # at the values that were loaded
        heard, leak = (pyo.value(m.Q[j].gain(math.sqrt(noise) * ALIKE[k])) for j in (k, 1 - k))
        assert heard + big * (1 - m.z[k].value) >= (noise + leak) * (1 - 1e-8)
        assert m.z[k].value >= m.on[k].value


@pytest.mark.parametrize("marked", [False, True])
@pytest.mark.parametrize("bound", ["auto", "monotone"])
@pytest.mark.parametrize("by_bounds", [False, True])
def test_a_continuous_switch_that_is_held_on_relieves_nothing(by_bounds, bound, marked):
    m = with_least_power(relieved_admission(1e-10, 1, marked))
    if by_bounds:
        m.z.setlb(1)
    else:
        m.both = pyo.Constraint(expr=m.z[0] + m.z[1] >= 2)
    assert answer(m, bound=bound, node_limit=50)[2] == math.inf  # it has no point


def test_a_continuous_variable_with_a_big_m_on_both_sides_is_reported(caplog):
    m = relieved_admission(1, 1e9, marked=False)
    m.idle = pyo.Constraint(expr=m.Q[0].trace() <= 1e9 * m.z[0])
    answer(m, node_limit=1)
    assert "big M on the continuous variable 'z[0]'" in caplog.text and "'z[1]'" not in caplog.text


@pytest.mark.parametrize("efficiency", [1, 1e-7, 1e-10])
def test_a_small_variable_that_is_no_switch_keeps_its_precision(efficiency, tmp_path, caplog):
    m = with_least_power(miso.broadcast_channel(H[:1], 10))
    m.z = pyo.Var(bounds=(0.05 * efficiency, 1))
    m.harvest = pyo.Constraint(expr=m.z <= efficiency * m.Q[0].gain(H[0]))
    m.share = pyo.Constraint(expr=m.z + 1e-6 * m.Q[0].trace() <= 1)
    assert certified_answer(m, tmp_path)[2] == pytest.approx(0.05 / 1.25, rel=2e-3)
    assert "big M" not in caplog.text


def test_a_rate_variable_in_an_ordinary_row_is_no_switch(tmp_path):
    m = miso.broadcast_channel(H[:1], 10)
    m.t = pyo.Var(bounds=(0, 1))
    m.decoded = pyo.Constraint(expr=m.t <= m.rate[0])
    m.share = pyo.Constraint(expr=m.t + 0.005 * m.power.body <= 1)
    m.utility.expr = m.t
    powers = np.linspace(0, 10, 100_001)
    best = np.minimum(np.log2(1 + 1.25 * powers), 1 - 0.005 * powers).max()
    assert certified_answer(m, tmp_path)[:2] == ("optimal", pytest.approx(best, abs=1e-3))


@pytest.mark.parametrize("big", [3, 5, 10 / 3, 100])
def test_fixed_values_from_a_solve_keep_their_tolerance_beside_an_exact_big_m(big):
    m = miso.broadcast_channel(H[:1], 10)
    m.x = pyo.Var(range(4), initialize=2.5 + 2.5e-11)
    m.x.fix()
    m.on = pyo.Var(within=pyo.Binary)
    m.on.fix(1)
    m.row = pyo.Constraint(expr=sum(m.x.values()) + big * m.on - big <= 10)
    assert answer(m)[0] == "optimal"


@pytest.mark.parametrize("backend", ["scs", "native"])
def test_a_level_that_a_switch_cuts_to_zero_is_certified(backend, tmp_path):
    m = miso.interference_channel(np.sqrt([[1.05, 0.08], [0.49, 2.24]])[..., None], 50, unit="nat")
    m.on = pyo.Var(within=pyo.Binary)
    m.full = pyo.Constraint(expr=m.Q[0, 0].trace() == 50 * m.on)
    m.utility.expr /= 1 + sum(Q.trace() for Q in m.Q.values())
    powers = np.linspace(0, 5, 5001)
    _, _, bound = certified_answer(m, tmp_path, backend=backend, node_limit=200)
    assert bound >= (np.log1p(2.24 * powers) / (1 + powers)).max()


@pytest.mark.parametrize("big", [2, 1e3, 1000 * math.pi])
@pytest.mark.parametrize("bound", ["auto", "monotone"])
def test_a_big_m_that_is_a_fixed_variable_does_not_erase_the_noise(big, bound):
    m = with_least_power(miso.broadcast_channel(1e-5 * H[:1], 10))
    m.big = pyo.Var(initialize=big)
    m.big.fix()
    m.served = pyo.Constraint(expr=m.Q[0].gain(1e-5 * H[0]) + big - m.big >= 2e-10)
    assert answer(m, bound=bound)[2] == pytest.approx(2 / 1.25, rel=1e-3)


def test_fixed_powers_from_a_solve_stay_within_their_budget():
    m, _ = superposition()
    m.p[0].fix(10.0)
    m.p[1].fix(1e-17 * math.pi)
    assert answer(m)[0] == "optimal"


@pytest.mark.slow_except(every=2)
@pytest.mark.parametrize("backend", ["scs", "clarabel"])
def test_admission_with_a_price_on_power_closes_on_conic_backends(backend):
    m = admission(rayleigh(4, 3, 2), 1, 1.5, 50)
    m.utility.expr -= 0.01 * m.power.body
    ending, value, bound = answer(m, backend=backend)
    enumerated = []
    for chosen in itertools.product((0, 1), repeat=3):
        for switch, state in zip(m.on.values(), chosen, strict=True):
            switch.fix(state)
        enumerated.append(answer(m)[1])
    assert ending == "optimal" and value - 1e-3 <= max(enumerated) <= bound


def test_a_switch_that_is_a_parameter_does_not_erase_the_noise():
    m = with_least_power(miso.broadcast_channel(1e-7 * H[:1], 10))
    m.on = pyo.Param(initialize=1, mutable=True)
    m.served = pyo.Constraint(expr=m.Q[0].gain(1e-7 * H[0]) >= 1e3 * m.on + 2e-14 - 1e3)
    assert answer(m)[2] == pytest.approx(2 / 1.25, rel=1e-3)


def test_a_row_of_binaries_holds_up_to_the_rounding_of_its_data(tmp_path):
    m = admission(H, 1, 1, 100)
    m.budget_of_users = pyo.Constraint(expr=0.1 * m.on[0] + 0.2 * m.on[1] <= 0.3)
    assert certified_answer(m, tmp_path)[:2] == ("optimal", 2)


@pytest.mark.parametrize("in_objective", [False, True])
def test_switches_that_cancel_up_to_rounding_are_certified(in_objective, tmp_path):
    m = miso.broadcast_channel(H, 10)
    m.on = pyo.Var(m.K, within=pyo.Binary)
    m.both = pyo.Constraint(expr=m.on[0] + m.on[1] >= 2)
    left = 2.42 - 0.89 * m.on[0] - 1.53 * m.on[1] - m.Q[0].trace()
    if in_objective:
        m.utility.expr = left
    else:
        m.cost = pyo.Constraint(expr=left >= 0)
    _, value, _ = certified_answer(m, tmp_path, backend="native", node_limit=20)
    assert value == pytest.approx(0 if in_objective else math.log2(1 + 10 * 1.09), abs=1e-3)


@pytest.mark.parametrize("count, width, user", SECTORS)
def test_a_sector_of_nulls(count, width, user, tmp_path):
    m, best = null_sector(8, np.linspace(30, 30 + width, count), user)
    # Some of these rates are tiny, and the general form's bound is not within 0.1% of those.
    for found in (certified_answer(m, tmp_path), answer(m, bound="monotone", abs_gap=1e-4)):
        assert found[0] == "optimal" and best - 1e-3 <= found[1] <= best + 1e-7
        assert found[2] >= best - 1e-8


@pytest.mark.parametrize("backend", ["scs", "native"])
@pytest.mark.parametrize("antennas, count, width", [(8, 7, 1), (16, 12, 6), (32, 20, 10)])
def test_nulls_that_are_nearly_dependent_are_relaxed_aloud(
    antennas, count, width, backend, tmp_path, caplog
):
    m, best = null_sector(antennas, np.linspace(30, 30 + width, count), 50)
    with caplog.at_level(logging.WARNING):
        ending, _, bound = certified_answer(m, tmp_path, backend=backend)
    assert ending == "optimal" and bound >= best
    assert "nearly dependent" in caplog.text
    assert max(pyo.value(row.body) for row in m.nulls.values()) < 1e-13 * 10 * antennas


@pytest.mark.parametrize("backend", ["scs", "native"])
@pytest.mark.parametrize("count, width, user", [(5, 2, 33), (6, 5, 32.2), (4, 3, 31.5), (6, 4, 36)])
def test_a_user_beside_the_nulls_gets_a_certificate(count, width, user, backend, tmp_path):
    m, best = null_sector(8, np.linspace(30, 30 + width, count), user)
    assert certified_answer(m, tmp_path, backend=backend)[2] >= best


@pytest.mark.parametrize("seed", range(6))
def test_a_null_on_an_antenna_that_also_has_a_limit(seed, tmp_path):
    m = miso.broadcast_channel(rayleigh(seed, 2, 4), 100, antenna_power=5)
    first, other = np.eye(4)[0], rayleigh(9, 4).real
    m.nulls = pyo.Constraint(m.K, rule=lambda m, k: m.Q[k].gain(first) + m.Q[k].gain(other) <= 0)
    assert certified_answer(m, tmp_path, backend="native")[0] == "optimal"


def test_nulls_that_leave_one_direction_under_limits_on_each_antenna(tmp_path):
    m = miso.broadcast_channel(rayleigh(0, 2, 3), 1000, antenna_power=5)
    m.nulls = pyo.Constraint(m.K, [20, 30], rule=lambda m, k, a: m.Q[k].gain(steering(3, a)) <= 0)
    assert certified_answer(m, tmp_path, backend="native")[0] == "optimal"


def test_nulls_of_different_sizes_can_share_a_row():
    first, second = rayleigh(0, 2, 4)
    apart, joined = (miso.broadcast_channel(rayleigh(1, 1, 4), 10) for _ in range(2))
    apart.nulls = pyo.Constraint([0, 1], rule=lambda m, n: m.Q[0].gain([first, second][n]) <= 0)
    joined.nulls = pyo.Constraint(
        expr=joined.Q[0].gain(first) + joined.Q[0].gain(5e-4 * second) <= 0
    )
    assert answer(joined)[:2] == ("optimal", pytest.approx(answer(apart)[1], abs=1e-6))


@pytest.mark.parametrize("bound", ["auto", "monotone"])
def test_a_sector_summed_into_one_row_is_refused(bound):
    m = miso.broadcast_channel(steering(8, 50)[None], 10)
    gains = [m.Q[0].gain(steering(8, angle)) for angle in np.linspace(30, 32, 5)]
    m.nulls = pyo.Constraint(expr=sum(gains) <= 0)
    with pytest.raises(miso.ModelError, match="one constraint .* for each channel"):
        solve(m, bound=bound)


@pytest.mark.parametrize("backend", ["scs", "native"])
def test_nulls_on_the_other_users_and_on_a_users_own_channel(backend, tmp_path):
    G = rayleigh(0, 3, 4)
    m = miso.broadcast_channel(G, 100)
    m.nulls = pyo.ConstraintList()
    for j, k in [(0, 1), (0, 2), (1, 0), (1, 2), (2, 2)]:
        m.nulls.add(m.Q[j].gain(G[k]) <= 0)
    m.utility.expr -= 0.05 * m.power.body
    assert certified_answer(m, tmp_path, backend=backend)[0] == "optimal"


@pytest.mark.parametrize("consumed", [lambda m, k: 1, lambda m, k: 1 + m.Q[k].trace()])
def test_the_reciprocal_of_a_short_packet_rate_needs_that_to_be_positive(consumed):
    m = miso.broadcast_channel(H, 10)
    m.utility.expr = sum(-((short_rate(m, k, 0.3) / consumed(m, k)) ** -1) for k in m.K)
    with pytest.raises(miso.ModelError, match="^'utility' divides by a short-packet rate"):
        solve(m)
    m.useful = pyo.Constraint(m.K, rule=lambda m, k: short_rate(m, k, 0.3) >= 0.1)
    ending, value, _ = answer(m, backend="native")
    assert ending == "optimal" and value == pytest.approx(pyo.value(m.utility))


def test_the_root_of_a_short_packet_rate_has_a_value():
    m = miso.broadcast_channel(H, 10, min_rate=0.02)
    m.utility.expr = 10 * pyo.sqrt(short_rate(m, 0)) + 0.01 * pyo.sqrt(short_rate(m, 1))
    assert answer(m, backend="native")[1] == pytest.approx(pyo.value(m.utility), rel=1e-5)
    m = miso.broadcast_channel(WEAK, 10, min_rate=0.02)
    m.utility.expr = sum(pyo.sqrt(short_rate(m, k)) for k in m.K)
    assert answer(m)[0] == "infeasible"  # the weak user cannot pass the dip


def test_a_point_without_a_value_is_never_returned():
    """The weak user's short-packet rate is negative from its floor to its highest SINR."""
    m = miso.broadcast_channel(WEAK, 10, min_rate=0.02)
    m.utility.expr = m.rate[0] + pyo.sqrt(short_rate(m, 1) + 1e-4 * m.rate[0])
    assert answer(m, backend="native")[0] == "infeasible"
    assert pyo.value(m.Q[0].trace()) == 0


@pytest.mark.parametrize("backend", ["native", "scs"])
def test_a_negative_short_packet_rate_counts_in_the_bound(backend, tmp_path):
    """With one antenna, the optimum is on a line of powers that sum to the budget."""
    gains = np.array([1.0, 0.01])
    m = miso.broadcast_channel(np.sqrt(gains)[:, None], 10, min_rate=0.02)
    m.utility.expr = sum(short_rate(m, k) for k in m.K)
    powers = np.linspace([0, 10], [10, 0], 200_001)
    g = gains * powers / (1 + gains * powers[:, ::-1])
    rates = np.log2(1 + g) - 0.5 * np.sqrt(1 - (1 + g) ** -2)
    best = rates[np.log2(1 + g).min(1) >= 0.02].sum(1).max()
    ending, value, bound = certified_answer(m, tmp_path, backend=backend)
    assert ending == "optimal" and pyo.value(short_rate(m, 1)) < 0
    assert value == pytest.approx(pyo.value(m.utility)) and best <= bound <= best + 1.1e-3


def test_a_beam_that_serves_sensing_keeps_out_of_its_own_dip():
    m = KINDS["short_packets_with_sensing"](np.random.default_rng(0), 2, 2, 10.0)
    ending, value, _ = answer(m, backend="native", abs_gap=1e-5, node_limit=500)
    assert ending == "optimal" and value == pytest.approx(pyo.value(m.objective))


@pytest.mark.parametrize("least", [0, -0.01])
def test_a_short_packet_rate_can_be_kept_from_its_dip(least):
    m = miso.broadcast_channel(ALIKE, 10, min_rate=0.02)
    m.useful = pyo.Constraint(m.K, rule=lambda m, k: short_rate(m, k) >= least)
    assert answer(m, backend="native")[0] == "optimal"
    assert min(pyo.value(short_rate(m, k)) for k in m.K) == pytest.approx(least, abs=1e-3)


def test_a_floor_on_a_dispersion_is_one_on_its_sinr():
    m = with_least_power(miso.broadcast_channel(H[:1], 10))
    m.floor = pyo.Constraint(expr=dispersion(m, 0) >= 0.6)  # so 1 + SINR >= 1.25
    assert answer(m)[2] == pytest.approx(0.25 / 1.25, rel=1e-3)


@pytest.mark.parametrize("turned", [False, True])
def test_an_equation_on_a_decoded_rate_holds(turned):
    m, first = superposition()
    m.r = pyo.Var(bounds=(0, 1))
    m.named = pyo.Constraint(expr=first[1] == m.r if turned else m.r == first[1])
    ending, value, bound = answer(m)
    own, other = np.meshgrid(*[np.linspace(0, 10, 1001)] * 2)
    worth = 3 * np.log2(1 + own / (1 + other)) + np.log2(1 + 2 * other)
    best = worth[(own + other <= 10) & (2 * own <= 1 + 2 * other)].max()
    assert ending == "optimal" and best <= bound and value <= best + 0.02
    assert m.r.value == pytest.approx(pyo.value(first[1]))


def test_an_equation_that_defines_nothing_is_not_read_as_an_inequality():
    m, first = superposition()
    m.fixed = pyo.Constraint(expr=first[1] + first[0] == 1)
    with pytest.raises(miso.ModelError, match="^'fixed'.* an equation"):
        solve(m)


@pytest.mark.parametrize(
    "ceiling, best",
    [
        (lambda m, efficiency: efficiency <= 0.1, 1.1),
        (lambda m, efficiency: pyo.log(1 + efficiency) <= 0.1, 11 * math.expm1(0.1)),
        (lambda m, efficiency: pyo.log(1 + efficiency) - m.rate[0] <= -1, math.log2(13.5)),
    ],
)
def test_a_ceiling_on_an_efficiency_is_met_by_wasting_power(ceiling, best, tmp_path):
    m = miso.broadcast_channel(H[:1], 10)
    m.ceiling = pyo.Constraint(expr=ceiling(m, m.rate[0] / (1 + m.Q[0].trace())))
    ending, value, bound = certified_answer(m, tmp_path, backend="native")
    assert ending == "optimal" and value - 1e-5 <= best <= bound


def test_ceilings_on_leaks_give_the_optimum_of_the_secrecy_rates():
    E, m = 0.7 * rayleigh(0, 2, 2), miso.broadcast_channel(H, 10)
    m.mask = miso.Interference(m.K, [0, 1], rule=lambda m, k, e: m.Q[1 - k].gain(E[e]))
    leak = {(k, e): miso.log2(1 + m.Q[k].gain(E[e]) / (1 + m.mask[k, e])) for k, e in m.mask}
    m.z = pyo.Var(m.K, bounds=(0, None))
    m.best = pyo.Constraint(list(leak), rule=lambda m, k, e: leak[k, e] <= m.z[k])
    m.utility.expr = sum(m.rate[k] - m.z[k] for k in m.K)
    with_ceilings = answer(m, backend="native")

    m.best.deactivate()
    m.secret = pyo.Var(m.K)
    m.kept = pyo.Constraint(list(leak), rule=lambda m, k, e: m.secret[k] <= m.rate[k] - leak[k, e])
    m.utility.expr = sum(m.secret.values())
    ending, value, _ = answer(m, backend="native")
    secrecy = [pyo.value(m.rate[k]) - max(pyo.value(leak[k, e]) for e in (0, 1)) for k in m.K]
    assert ending == "optimal" and value == pytest.approx(sum(secrecy))
    assert with_ceilings[:2] == ("optimal", pytest.approx(value, abs=1e-3))


@pytest.mark.slow_except(every=5)
@pytest.mark.parametrize("representation", ["SOS2", "CC"])
@pytest.mark.parametrize("power", [1, 4, 10])
def test_a_piecewise_keeps_its_function(representation, power):
    knots, worth = [0, 2, 3, 8], [0, 0.2, 1, 1.3]
    m = miso.broadcast_channel(H[:1], power)
    m.r, m.u = pyo.Var(bounds=(0, 8)), pyo.Var(bounds=(0, 2))
    m.reached = pyo.Constraint(expr=m.r <= m.rate[0])
    m.curve = pyo.Piecewise(
        m.u, m.r, pw_pts=knots, f_rule=worth, pw_constr_type="EQ", pw_repn=representation
    )
    m.utility.expr = m.u
    best = np.interp(math.log2(1 + 1.25 * power), knots, worth)
    assert answer(m)[:2] == ("optimal", pytest.approx(best, abs=1e-3))


def test_the_cure_for_a_disjunction_keeps_it():
    m = miso.broadcast_channel(H[:1], 10)
    m.either = Disjunction(expr=[[m.Q[0].trace() <= 1], [m.Q[0].trace() >= 11]])
    with pytest.raises(miso.ModelError, match="^'either' is a Disjunction.*gdp.bigm"):
        solve(m)
    pyo.TransformationFactory("gdp.bigm").apply_to(m, bigM=1e6)
    assert answer(m)[:2] == ("optimal", pytest.approx(math.log2(2.25), abs=1e-3))


def test_the_cure_for_a_logical_constraint_keeps_it():
    m = admission(H, 1, 1, 100)
    m.served_user = pyo.BooleanVar(m.K)
    for k in m.K:
        m.served_user[k].associate_binary_var(m.on[k])
    m.one = pyo.LogicalConstraint(expr=pyo.atmost(1, m.served_user))
    with pytest.raises(miso.ModelError, match="^'one' is a LogicalConstraint.*logical_to_linear"):
        solve(m)
    pyo.TransformationFactory("core.logical_to_linear").apply_to(m)
    assert answer(m)[:2] == ("optimal", 1)


def test_a_utility_that_only_tends_to_its_floor_is_proved_infeasible(tmp_path):
    m = miso.broadcast_channel(H, 10)
    m.never = pyo.Constraint(expr=-1 / (0.2 + m.rate[0]) >= 0)
    assert certified_answer(m, tmp_path)[0] == "infeasible"


def test_fair_rates_on_several_carriers_keep_their_name():
    m = miso.broadcast_channel(rayleigh(0, 2, 2, 2), 10, alpha=1)
    assert miso.inspect(m).form == "1-fair rates under power limits"


def test_a_ceiling_on_a_short_packet_rate_holds():
    m = miso.broadcast_channel(H[:1], 10)
    m.ceiling = pyo.Constraint(expr=short_rate(m, 0) <= 1)
    best = brentq(lambda rate: rate - 0.5 * math.sqrt(1 - 4**-rate) - 1, 1, 2)
    ending, value, bound = answer(m, backend="native")
    assert ending == "optimal" and value - 1e-5 <= best <= bound


def test_a_ceiling_on_a_sum_of_rates_is_reached(tmp_path):
    m = miso.broadcast_channel([[1, 0.2], [0.3, 1]], 10)
    m.backhaul = pyo.Constraint(expr=sum(m.rate.values()) <= 2)
    ending, value, bound = certified_answer(m, tmp_path, backend="native", abs_gap=0.01)
    assert ending == "optimal" and value - 1e-5 <= 2 <= bound


def test_a_binary_variable_in_a_mark_is_told_to_leave_it():
    m = relieved_admission(1, 100, marked=True)
    m.z.domain = pyo.Binary
    with pytest.raises(miso.ModelError, match=r"'z\[0\]' is in .* move that term"):
        miso.inspect(m)


def test_a_refusal_does_not_blame_an_innocent_binary_variable():
    m = admission(H, 1, 1, 100)
    m.odd = pyo.Constraint(expr=abs(m.Q[0].trace() - 1) >= 0.1)
    with pytest.raises(miso.ModelError, match="^This model is not of the link form, because 'odd'"):
        solve(m)


@pytest.mark.parametrize(
    "make, smallest",
    [
        (lambda: miso.broadcast_channel(H, 10, rate_splitting=True), False),
        (lambda: KINDS["rate_splitting"](np.random.default_rng(0), 2, 2, 10), False),
        (lambda: KINDS["successive_decoding"](np.random.default_rng(0), 3, 2, 10), False),
        (lambda: admission(H, 1, 1, 100), False),
        (lambda: miso.broadcast_channel(H, 10, alpha=np.inf), True),
        (lambda: miso.broadcast_channel(H, 10, alpha=np.inf, rate_splitting=True), True),
    ],
)
def test_only_a_smallest_rate_is_called_max_min(make, smallest):
    assert ("max-min" in miso.inspect(make()).form) == smallest


@pytest.mark.parametrize(
    "gains", [[[2.438, 3.275], [1.556, 0.748]], [[1.728, 1.721], [1.308, 1.254]]]
)
def test_a_row_without_slack_gets_multipliers_that_a_certificate_can_hold(gains, tmp_path):
    """The model is infeasible: receiver 0 must hear nothing, and yet have an SINR."""
    m = pyo.ConcreteModel()
    m.Q = miso.Covariance(range(2), antennas=1)
    heard = [[gains[j][k] * m.Q[j].trace() for k in range(2)] for j in range(2)]
    m.i = miso.Interference(range(2), rule=lambda m, k: heard[1 - k][k])
    m.power = pyo.Constraint(expr=m.Q[0].trace() + m.Q[1].trace() <= 20)
    worth = pyo.log(1 + heard[1][1] / (1 + m.i[1])) - 0.1 * m.power.body
    m.utility = pyo.Objective(expr=worth, sense=pyo.maximize)
    m.quiet = pyo.Constraint(expr=pyo.log(1 + heard[0][0]) + pyo.log(1 + heard[1][0]) <= 0)
    m.floor = pyo.Constraint(expr=heard[0][0] / (1 + m.i[0]) >= 0.45)
    m.harvest = pyo.Constraint(expr=heard[0][1] >= 3)
    assert certified_answer(m, tmp_path, backend="native", node_limit=40)[1] == -math.inf


@pytest.mark.parametrize("backend", ["native", "scs"])
@pytest.mark.parametrize("seed", range(3))
def test_access_points_that_may_sleep_and_one_that_must_wake(seed, backend, tmp_path):
    m = miso.broadcast_channel(rayleigh(seed, 2, 3), 1)
    m.power.deactivate()
    m.on = pyo.Var(range(3), within=pyo.Binary)
    m.awake = pyo.Constraint(
        range(3), rule=lambda m, n: sum(q.real[n, n] for q in m.Q.values()) <= 3 * m.on[n]
    )
    m.exactly_one = pyo.Constraint(expr=m.on[0] + m.on[1] == 1)
    m.utility.expr /= 1 + m.power.body + 2 * sum(m.on.values())
    assert certified_answer(m, tmp_path, backend=backend)[0] == "optimal"
