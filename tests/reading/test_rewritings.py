"""Each rewriting by itself: it applies, it maps points both ways, and it leaves alone what it must.

test_translation.py compares the whole chain with Pyomo's own evaluation.
"""

import math
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import minimize_scalar

import pyomo_miso as miso
from benchmarks.cases import matrix_models
from benchmarks.cases.kinds import KINDS
from pyomo_miso.forms.links import form as links
from pyomo_miso.reading import chains
from pyomo_miso.reading.judge import judge
from pyomo_miso.reading.rewriting import Rewriting, Rewritten, Step
from pyomo_miso.reading.stating import has_own_marks, stated_program
from pyomo_miso.reading.walker import walk
from tests.support import ROOT, traps, uplinks
from tests.support.reference import rayleigh, solve
from tests.support.translations import Links, in_model, random_solution, reaches

MANUAL = (ROOT / "docs/rewritings.md").read_text(encoding="utf-8").splitlines()
STAGES = [
    chains.STATEMENT,
    chains.MARKING,
    chains.SHRINKING,
    chains.CONVEX_PARTS,
    *chains.link_stages(),
]
REWRITINGS = {type(rewriting).__name__: rewriting for stage in STAGES for rewriting in stage}


def kind(name):
    return lambda: KINDS[name](np.random.default_rng(3), 2, 2, 10.0)


def pair(row=None, objective=None, **keywords):
    """Two users and two scalars, with a further row or another objective."""

    def make():
        m = miso.broadcast_channel(traps.H, 10, **keywords)
        m.x = pyo.Var([0, 1], bounds=(0, 3))
        m.on = pyo.Var(within=pyo.Binary)
        if row:
            m.row = pyo.Constraint(rule=row)
        if objective:
            m.utility.expr = objective(m)
        return m

    return make


def with_an_ordered_set():
    m = pair(lambda m: m.x[0] <= m.rate[0], lambda m: m.x[0] + 0.1 * m.x[1] + m.rate[1])()
    m.one = pyo.SOSConstraint(var=m.x, sos=1)
    return m


def with_a_continuous_switch():
    m = traps.relieved_admission(1, 1e3, marked=False)
    m.tie = pyo.Constraint(m.K, rule=lambda m, k: m.z[k] >= m.on[k])
    return m


def with_a_free_sum():
    m = pair(lambda m: m.x[0] + m.x[1] <= m.rate[0])()
    m.total = pyo.Var()
    m.summed = pyo.Constraint(expr=m.total == 2 * m.x[0] - m.x[1])
    m.utility.expr = m.total + m.rate[1]
    return m


def sum_rate(m):
    return m.rate[0] + m.rate[1]


def consumed(m):
    return 1 + m.power.body


APPLIES = {
    "OrderedSets": with_an_ordered_set,
    "Complements": with_a_continuous_switch,
    "SquaredRows": pair(lambda m: m.Q[0].trace() ** 0.5 <= 0.5 * (1 + m.i[0, 0]) ** 0.5),
    "MarkedDenominators": kind("unmarked_vectors"),
    "Isotropy": lambda: matrix_models.rate_and_sensing(rayleigh(0, 1, 6)),
    "SlackMatrices": kind("sensing_inverse"),
    "FractionalObjective": kind("efficiency"),
    "OneSidedRows": pair(lambda m: (0.3, m.Q[0].trace(), 2)),
    "ScalarBounds": pair(lambda m: 2 * m.x[0] <= 1, lambda m: sum_rate(m) + m.x[0]),
    "AbsoluteValues": pair(objective=lambda m: sum_rate(m) - abs(m.Q[0].trace() - 2)),
    "MultipliedOutRatios": kind("multiplied_out_sinrs"),
    "TimeShares": kind("time_slots"),
    "PowerSplitting": kind("power_splitting"),
    "PositiveFactors": kind("delivery_time"),
    "SplitLogarithms": kind("secrecy_as_one_logarithm"),
    "Energies": kind("slots_with_peak_powers"),
    "ClearedDenominators": kind("compressed_fronthaul"),
    "CoherentSums": kind("coherent_amplitudes"),
    "PowersAsCovariances": lambda: traps.superposition()[0],
    "LinearFloors": pair(lambda m: m.Q[0].gain(traps.H[0]) >= 0.5 * (1 + m.i[0, 0])),
    "MmseReceivers": lambda: uplinks.uplink(powers=lambda m: [m.p[0], 1, m.p[2]]),
    "SinrFunctions": kind("squared_error"),
    "Dispersions": kind("short_packets"),
    "ShortPacketRates": kind("short_packets"),
    "InvertedRows": kind("rates_in_exponents"),
    "Quotients": kind("sum_of_efficiencies"),
    "DefinedScalars": pair(lambda m: m.x[0] <= m.rate[0], lambda m: m.x[0] + m.rate[1]),
    "ObjectiveDenominator": pair(objective=lambda m: sum_rate(m) / (consumed(m) + m.rate[0])),
    "SinrCeilings": pair(lambda m: m.rate[0] <= 0.5),
    "FloorsPastTheDip": pair(lambda m: traps.short_rate(m, 0) >= 0, min_rate=0.02),
    "ClippedShortPackets": kind("short_packets"),
    "FallingRates": kind("two_eavesdroppers"),
    "SwitchedTerms": kind("switched_rates"),
    "Tables": kind("logistic_harvester"),
    "Utilities": pair(objective=lambda m: pyo.log(sum_rate(m))),
    "AuxiliarySignals": kind("sum_of_efficiencies"),
    "SignedSignals": kind("worst_case_signals"),
    "AuxiliaryInterference": kind("power_splitting"),
    "Products": kind("paid_rates"),
    "ImpliedBounds": with_a_free_sum,
    "DecodedRates": kind("successive_decoding"),
}

WOULD_BE_FALSE = {
    "SquaredRows": pair(lambda m: pyo.sqrt(m.Q[0].trace() - m.Q[1].trace()) <= 1),
    "MarkedDenominators": pair(objective=lambda m: m.x[0] / (9 + m.Q[0].trace() - m.Q[1].trace())),
    "AbsoluteValues": pair(lambda m: abs(m.x[0] - 1) >= 0.5),
    "MultipliedOutRatios": pair(lambda m: m.Q[0].trace() >= m.x[0] * (m.i[0, 0] - 1)),
    "TimeShares": pair(lambda m: m.x[0] * pyo.log(1 + m.Q[0].trace() / m.x[0]) <= 1),
    "PowerSplitting": pair(lambda m: m.x[0] * m.Q[0].trace() / (m.x[0] * m.i[0, 0] + 1) <= 1),
    "PositiveFactors": pair(lambda m: (m.x[0] - 1) * (m.rate[0] - 2) >= 0.5),
    "SplitLogarithms": pair(objective=lambda m: pyo.log((m.x[0] - 1) * (m.rate[0] - 1))),
    "Energies": pair(objective=lambda m: m.x[0] * m.rate[0] + m.rate[1]),
    "ClearedDenominators": pair(lambda m: m.Q[0].trace() / (m.x[0] - 1) <= 1),
    "CoherentSums": pair(lambda m: (m.x[0] ** 0.5 + m.x[1] ** 0.5) ** 2 <= 2),
    "InvertedRows": pair(lambda m: (m.x[0] - 1) ** 2 <= m.rate[0]),
    "DefinedScalars": pair(lambda m: m.x[0] <= m.rate[0], lambda m: -((m.x[0] - 1) ** 2)),
    "ClippedShortPackets": pair(lambda m: traps.short_rate(m, 0) <= 1),
    "FallingRates": pair(),
    "Utilities": pair(lambda m: pyo.log(1 + m.rate[0] + m.rate[1]) <= 1),
}


def stated(model):
    return Rewritten(walk(model)).through(*STAGES[:4])


def worth(program, solution):
    value, violations, _ = judge(program, solution, any_rank=True)
    within = all(low <= solution.scalars[s] <= high for s, (low, high) in program.bounds.items())
    met = max(violations.values(), default=0.0) < 1e-14  # a row of links can cancel to zero
    return value if within and met and math.isfinite(value) else -math.inf


@pytest.mark.slow_except(every=2)
@pytest.mark.parametrize("name", REWRITINGS)
def test_points_are_mapped_both_ways(name):
    rng = np.random.default_rng(0)
    with np.errstate(all="ignore"):
        read = links.read(stated(APPLIES[name]()))
        steps = read.rewritten.steps
        place = [type(rewriting).__name__ for rewriting, _ in steps].index(name)
        rewriting, step = steps[place]
        old = Rewritten(read.program, steps[:place]).program
        later = replace(read, rewritten=Rewritten(step.program, steps[place + 1 :]))
        new_points = [point for point, _ in Links(later).feasible_points(rng, 9)]
        new_points = [point for point in new_points if worth(step.program, point) > -math.inf]
        old_points = list(map(step.backward, new_points))
        for new, back in zip(new_points, old_points, strict=True):
            if rewriting.exact or not step.looseness(back):
                assert reaches(worth(old, back), worth(step.program, new))
        if not old.ordered_sets:  # which only the new program can judge
            old_points += [random_solution(old, rng, old_points[0]) for _ in range(30)]
        old_points = [point for point in old_points if worth(old, point) > -math.inf]
        for point in old_points:
            assert reaches(worth(step.program, step.forward(point)), worth(old, point))
    assert new_points and old_points


@pytest.mark.parametrize("name", REWRITINGS)
def test_inspect_and_the_manual_list_it(name):
    model = APPLIES[name]()
    listed = {applied.name: applied.exact for applied in miso.inspect(model).rewritings}
    rewriting = REWRITINGS[name]
    assert listed[rewriting.name] == rewriting.exact
    (row,) = [line for line in MANUAL if line.startswith(f"| {rewriting.name} |")]
    assert ("A relaxation" in row) != rewriting.exact


@pytest.mark.parametrize("name", WOULD_BE_FALSE)
def test_it_does_not_apply_where_it_would_be_false(name):
    with np.errstate(all="ignore"):
        steps = Rewritten(walk(WOULD_BE_FALSE[name]())).through(*STAGES).steps
    assert steps and name not in [type(rewriting).__name__ for rewriting, _ in steps]


def test_a_rewriting_that_matches_its_own_result_is_named():
    class Endless(Rewriting):
        name = "endless"

        def find(self, program):
            return True

        def apply(self, program, found):
            return Step(program)

    with pytest.raises(RuntimeError, match="'endless' applies without end"):
        Rewritten(walk(pair()())).through([Endless()])


def closed(model, best, tmp_path, backend):
    """Solve with a certificate, and hold the answer against a known optimum."""
    results = solve(model, backend=backend, certificate=tmp_path / "proof.npz")
    assert pyo.check_optimal_termination(results)
    assert results.problem.lower_bound - 1e-6 <= best <= results.problem.upper_bound + 1e-6
    assert miso.verify(tmp_path / "proof.npz", against=model)


def greatest(function, low, high):
    found = minimize_scalar(lambda x: -function(x), bounds=(low, high), options={"xatol": 1e-10})
    return -found.fun


def one_user(**keywords):
    """Its signal is at most 12.5, and at most 1.25 times its power."""
    m = miso.broadcast_channel(traps.H[:1], 10, **keywords)
    m.signal = pyo.Expression(expr=m.Q[0].gain(traps.H[0]))
    return m


every_backend = pytest.mark.parametrize("backend", ["native", "scs", "clarabel"])


@pytest.mark.slow_except("*-native")
@every_backend
@pytest.mark.parametrize(
    "row",
    [
        lambda r, s, d: r == pyo.log(1 + s / d),
        lambda r, s, d: pyo.exp(r) - 1 <= s / d,
        lambda r, s, d: (pyo.exp(r) - 1) * d <= s,
        lambda r, s, d: d / (d + s) <= pyo.exp(-r),
        lambda r, s, d: r**2 <= pyo.log(1 + s / d) ** 2,
        lambda r, s, d: r <= pyo.log(d + s) - pyo.log(d),
    ],
)
def test_spellings_of_a_defining_row(row, backend, tmp_path):
    m = miso.broadcast_channel(traps.H, 10, unit="nat")
    best = solve(m, backend="native", abs_gap=1e-7).problem.lower_bound
    m.r = pyo.Var(m.K, bounds=(0, 5))
    gain = [[m.Q[j].gain(traps.H[k]) for j in m.K] for k in m.K]
    m.defined = pyo.Constraint(m.K, rule=lambda m, k: row(m.r[k], gain[k][k], 1 + gain[k][1 - k]))
    m.utility.expr = sum(m.r.values())
    closed(m, best, tmp_path, backend)


@every_backend
def test_harvesting_and_then_sending(backend, tmp_path):
    """What is harvested in the time 1 - t is sent in the time t."""
    m = pyo.ConcreteModel()
    m.t = pyo.Var(bounds=(0, 1))
    m.bits = pyo.Objective(expr=m.t * pyo.log(1 + 7 * (1 - m.t) / m.t), sense=pyo.maximize)
    closed(m, greatest(lambda t: t * np.log1p(7 * (1 - t) / t), 0, 1), tmp_path, backend)


@every_backend
def test_a_beam_that_charges_a_sender(backend, tmp_path):
    """The sender harvests at most 12.5 in the time 1 - t, and spends the power p in the time t."""
    m = one_user()
    m.t = pyo.Var(bounds=(0, 1))
    m.p = pyo.Var(within=pyo.NonNegativeReals)
    m.charged = pyo.Constraint(expr=m.t * m.p <= (1 - m.t) * m.signal)
    m.utility.expr = m.t * pyo.log(1 + m.p)
    best = greatest(lambda t: t * np.log1p(12.5 * (1 - t) / t), 0, 1)
    closed(m, best, tmp_path, backend)
    assert pyo.value(m.utility) == pytest.approx(best, abs=1e-3)
    assert pyo.value(m.Q[0].trace()) == pytest.approx(10, abs=0.1)


def test_energy_cannot_be_sent_in_no_time():
    m = one_user()
    m.t = pyo.Var([0, 1], bounds=(0, 1))
    m.burst = pyo.Var(within=pyo.NonNegativeReals)
    m.frame = pyo.Constraint(expr=m.t[0] + m.t[1] <= 1)
    m.whole = pyo.Constraint(expr=m.t[0] >= 1)
    m.energy = pyo.Constraint(expr=m.t[1] * m.burst <= 1)
    m.utility.expr = m.rate[0] + m.t[1] * m.burst
    with pytest.raises(miso.ModelError, match="'burst' has no finite range"):
        solve(m)
    m.burst.setub(1e3)
    assert solve(m).problem.lower_bound == pytest.approx(np.log2(13.5), abs=1e-3)


@every_backend
@pytest.mark.parametrize("switched", [False, True])
def test_a_slot_that_stays_empty(switched, backend, tmp_path):
    m = pyo.ConcreteModel()
    m.w = miso.Beamformer([0, 1], antennas=2)
    m.t = pyo.Var([0, 1], bounds=(0, 1))
    m.on = pyo.Var(within=pyo.Binary)
    m.peak = pyo.Constraint([0, 1], rule=lambda m, k: miso.norm(m.w[k]) ** 2 <= 10)
    shares = [m.t[0], m.t[1] if switched else 1 - m.t[0]]
    if switched:
        m.frame = pyo.Constraint(expr=sum(shares) <= 1)
        m.chosen = pyo.Constraint(expr=m.t[1] <= m.on)
    rates = [pyo.log(1 + abs(traps.H[k] @ m.w[k]) ** 2) for k in (0, 1)]
    m.bits = pyo.Objective(expr=np.dot(shares, rates) - 0.1 * m.on, sense=pyo.maximize)
    closed(m, np.log(13.5), tmp_path, backend)


def test_a_split_sinr_in_db_stays_one_link():
    def in_db(m):
        split = m.x[0] * m.Q[0].gain(traps.H[0]) / (m.x[0] * (1 + m.i[0, 0]) + 0.5)
        return 10 * pyo.log10(split) >= 0

    assert "as a sum" not in str(miso.inspect(pair(in_db)()))


def test_an_amplifying_relay(tmp_path):
    m = one_user()
    m.p = pyo.Var(bounds=(0, 10))
    m.shared = pyo.Constraint(expr=m.Q[0].trace() + m.p <= 10)
    m.utility.expr = pyo.log(1 + m.signal * m.p / (1 + m.signal + m.p))
    best = greatest(lambda p: np.log1p(1.25 * (10 - p) * p / (1 + 1.25 * (10 - p) + p)), 0, 10)
    closed(m, best, tmp_path, "native")


@every_backend
def test_a_fronthaul_with_limits_on_each_antenna(backend, tmp_path):
    """Each antenna sends 3 with a quantisation noise of 1, and the two add up in phase."""
    m = pyo.ConcreteModel()
    m.w = miso.Beamformer(antennas=2)
    m.q = pyo.Var([0, 1], within=pyo.NonNegativeReals)
    m.rows = pyo.ConstraintList()
    for n in (0, 1):
        m.rows.add(abs(m.w[n]) ** 2 + m.q[n] <= 4)
        m.rows.add(miso.log2(1 + abs(m.w[n]) ** 2 / m.q[n]) <= 2)
    sinr = abs([1, 1j] @ m.w) ** 2 / (1 + m.q[0] + m.q[1])
    m.rate = pyo.Objective(expr=pyo.log(1 + sinr), sense=pyo.maximize)
    closed(m, np.log(5), tmp_path, backend)


@every_backend
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("gain", [1, 1e-5])
def test_a_free_variable_for_an_snr_in_db(sign, gain, backend, tmp_path):
    m = one_user()
    m.t = pyo.Var()
    m.rows = pyo.Constraint(
        [1, 2], rule=lambda m, n: 10 * pyo.log10(n * gain * m.signal) >= sign * m.t
    )
    m.utility.expr = sign * m.t
    closed(m, 10 * np.log10(12.5 * gain), tmp_path, backend)


def test_a_free_variable_in_large_units():
    m = one_user()
    m.t = pyo.Var()
    m.rows = pyo.Constraint([1, 2], rule=lambda m, n: 1e13 * pyo.log(0.01 * n * m.signal) >= m.t)
    m.utility.expr = m.t
    assert solve(m).problem.lower_bound == pytest.approx(1e13 * np.log(0.125), rel=1e-3)


@pytest.mark.parametrize(
    "objective, words",
    [
        (lambda m: -10 * pyo.log10(m.Q[0].trace()), "minimise the power itself"),
        (lambda m: m.free * m.rate[0], "'free' has no finite range"),
        (lambda m: m.signal / m.free, "positive floor"),
    ],
)
def test_a_refusal_names_the_cure(objective, words):
    m = one_user(min_rate=1)
    m.free = pyo.Var(within=pyo.NonNegativeReals)
    m.utility.expr = objective(m) + m.rate[0] * m.Q[0].gain(traps.H[1]) * 0.1
    with pytest.raises(miso.ModelError, match=words):
        solve(m)


@every_backend
def test_an_s_shaped_utility_at_a_price(backend, tmp_path):
    m = one_user()
    m.utility.expr = 3 / (1 + pyo.exp(6 - m.signal)) - 0.2 * m.Q[0].trace()
    best = greatest(lambda p: 3 / (1 + np.exp(6 - 1.25 * p)) - 0.2 * p, 5, 10)
    closed(m, best, tmp_path, backend)


@every_backend
def test_a_rate_that_has_to_overshoot_its_demand(backend, tmp_path):
    """The first table counts no fall, so this needs the careful reading."""
    m = one_user(min_rate=3)
    m.utility.expr = -((m.rate[0] - 2) ** 2)
    closed(m, -1.0, tmp_path, backend)


@every_backend
def test_the_worst_signal_within_an_error(backend, tmp_path):
    m = one_user()
    m.utility.expr = pyo.log(1 + m.signal - 0.25 * m.Q[0].trace())
    closed(m, math.log(11), tmp_path, backend)


@every_backend
def test_a_ratio_whose_best_value_is_negative(backend, tmp_path):
    m = one_user()
    m.utility.expr = (m.rate[0] - 5) / (1 + m.Q[0].trace())
    closed(m, (math.log2(13.5) - 5) / 11, tmp_path, backend)


@every_backend
def test_amplitudes_from_two_access_points(backend, tmp_path):
    m = pyo.ConcreteModel()
    m.p = pyo.Var([0, 1], bounds=(0, None))
    m.power = pyo.Constraint(expr=m.p[0] + m.p[1] <= 3)
    amplitude = pyo.sqrt(m.p[0]) + 2 * pyo.sqrt(m.p[1])
    m.rate = pyo.Objective(expr=pyo.log(1 + amplitude**2), sense=pyo.maximize)
    closed(m, math.log(1 + 3 * 5), tmp_path, backend)


def test_an_unmarked_model_is_searched_like_its_marked_twin():
    m = miso.broadcast_channel(traps.H, 10)
    marked = solve(m, backend="native")
    gain = [[m.Q[j].gain(traps.H[k]) for j in m.K] for k in m.K]
    m.utility.expr = sum(miso.log2(1 + gain[k][k] / (1 + gain[k][1 - k])) for k in m.K)
    unmarked = solve(m, backend="native")
    assert unmarked.extra_info.nodes == marked.extra_info.nodes
    assert unmarked.problem.upper_bound == pytest.approx(marked.problem.upper_bound)
    assert "marked as interference (exact): interference 1 in utility" in str(miso.inspect(m))


@every_backend
@pytest.mark.parametrize("bits", [1e-3, 1e3])
def test_a_delivery_time_that_only_its_cost_limits(bits, backend, tmp_path):
    m = one_user()
    m.time = pyo.Var(bounds=(0, None))
    m.delivered = pyo.Constraint(expr=bits <= m.time * m.rate[0])
    m.utility.expr = -m.time / bits
    closed(m, -1 / math.log2(13.5), tmp_path, backend)


@pytest.mark.parametrize("seed", range(4))
def test_marks_change_no_value(seed):
    """Numerators and denominators in the same variables, with any coefficients."""
    rng = np.random.default_rng(seed)
    shapes = [
        lambda a, b: a / b,
        lambda a, b: pyo.log(1 + a / b),
        lambda a, b: pyo.log(a + b) - pyo.log(b),
    ]
    marked = 0
    for _ in range(40):
        m = pair()()
        m.power.deactivate()
        powers = [[1, *m.x.values()], [1, *(m.Q[0].gain(h) for h in traps.H)]][rng.integers(2)]
        a, b, c = (sum(float(rng.choice([0, 1, 1, 3])) * p for p in powers) for _ in range(3))
        shape = shapes[rng.integers(3)]
        m.utility.expr = m.x[0] + shape(a + powers[1], 1 + b) - shape(c + powers[2], 1 + b)
        program = stated_program(m)
        point = random_solution(program, rng, None)
        assert judge(program, point).value == pytest.approx(in_model(m, program, point, 0.0))
        marked += has_own_marks(program)
    assert marked > 10


@every_backend
def test_an_echo_over_its_own_clutter(backend, tmp_path):
    """The best ratio at full power is a generalised eigenvalue."""
    m, (echo, clutter) = one_user(), traps.H
    m.utility.expr = pyo.log(1 + m.Q[0].gain(echo) / (1 + m.Q[0].gain(clutter)))
    base = np.eye(2) / 10 + np.outer(clutter.conj(), clutter)
    closed(m, math.log1p((echo @ np.linalg.solve(base, echo.conj())).real), tmp_path, backend)


def test_a_model_that_is_refused_with_marks_is_read_without():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(-1, 2))
    m.gain = pyo.Objective(expr=pyo.log(1 + m.x) - pyo.log(1 + m.x + m.y) + m.y)
    assert solve(m).problem.upper_bound == pytest.approx(math.log(2) - 1, abs=1e-3)


def test_a_table_at_a_value_of_zero_is_about_its_own_model(tmp_path):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1))
    m.gain = pyo.Objective(expr=pyo.log(1 - 1.5 * m.x / (1 + m.x)) - m.x, sense=pyo.maximize)
    closed(m, 0.0, tmp_path, "native")


def test_a_definition_that_leaves_a_root_without_a_value_is_no_traceback():
    m = one_user()
    m.x = pyo.Var(bounds=(-2, 2))
    m.pinned = pyo.Constraint(expr=m.x == -m.Q[0].trace() - 1)
    m.utility.expr = m.rate[0] + pyo.sqrt(m.x + m.Q[0].trace())
    assert str(solve(m).solver.termination_condition) == "infeasible"


@pytest.mark.slow
def test_squaring_keeps_what_a_constraint_allows():
    rng, squared = np.random.default_rng(0), 0
    for _ in range(150):
        m = pair()()
        m.power.deactivate()
        roots = pyo.sqrt(m.Q[0].trace()), pyo.sqrt(rng.choice([0, 0.5]) + m.i[0, 0])
        a, b, c, limit = rng.choice([-2.0, -0.5, 0.0, 0.0, 0.5, 1.0], 4).tolist()
        ends = [(limit, None), (None, limit), (limit, limit + 1)][rng.integers(3)]
        m.row = pyo.Constraint(expr=(ends[0], (a or 1.0) * roots[0] + b * roots[1] + c, ends[1]))
        program = stated_program(m)
        squared += REWRITINGS["SquaredRows"].name in [own.name for own in program.applied]
        for _ in range(8):
            point = random_solution(program, rng, None)
            allowed = in_model(m, program, point, 0.0) > -math.inf
            assert allowed != bool(judge(program, point).violations)
    assert squared > 30


@every_backend
def test_the_wiretap_channel(backend, tmp_path):
    """The best ratio of the two received powers is a generalised eigenvalue."""
    m = one_user()
    m.utility.expr = pyo.log(1 + m.signal) - pyo.log(1 + m.Q[0].gain(traps.H[1]))
    user, eavesdropper = (np.eye(2) + 10 * np.outer(h.conj(), h) for h in traps.H)
    ratio = np.linalg.eigvals(np.linalg.solve(eavesdropper, user)).real.max()
    closed(m, np.log(ratio), tmp_path, backend)
    assert solve(m, backend=backend).extra_info.nodes < 50
