"""Models whose optimum is known in closed form, and is as small or as large as their data make it.

Each function takes a generator and a `unit`, and returns a model with its optimum, which is
roughly in proportion to that unit.
"""

import numpy as np
import pyomo.environ as pyo

import pyomo_miso as miso
from benchmarks.cases import matrix_models
from benchmarks.cases.kinds import rayleigh


def _with_covariance(antennas, power):
    m = pyo.ConcreteModel()
    m.Q = miso.Covariance(antennas=antennas)
    m.power = pyo.Constraint(expr=m.Q.trace() <= power)
    return m


def weakest_direction(rng, unit):
    A, m = np.sqrt(unit) * rayleigh(rng, 3, 4), _with_covariance(4, 2)
    least = miso.smallest_eigenvalue(A @ m.Q.entries() @ A.conj().T)
    m.goal = pyo.Objective(expr=least, sense=pyo.maximize)
    return m, 2 / (np.linalg.svd(A)[1] ** -2.0).sum()


def estimation_error(rng, unit):
    A, m = rayleigh(rng, 3, 4) / np.sqrt(unit), _with_covariance(4, 2)
    m.goal = pyo.Objective(expr=miso.trace_inverse(A @ m.Q.entries() @ A.conj().T))
    return m, (1 / np.linalg.svd(A)[1]).sum() ** 2 / 2


def sensing_beside_a_user(rng, unit):
    h, power = rayleigh(rng, 3), 10 / unit
    signal = 0.6 * power * np.linalg.norm(h) ** 2
    return matrix_models.sensing(h, signal, power), matrix_models.least_error(h, signal, power)


def robust_power(rng, unit):
    h = 1 + rayleigh(rng, 1, 3) / 3
    return matrix_models.robust(h, noise=unit), matrix_models.one_robust_user(h, noise=unit)


def energy_of_packets(rng, unit):
    """Each user needs so little of the frame that it can take its own best power."""
    gains, bits = 10 ** rng.uniform(1, 4, 2), min(unit, 0.05)
    m = pyo.ConcreteModel()
    m.time, m.p = pyo.Var(range(2), bounds=(0, 1)), pyo.Var(range(2), bounds=(0, 0.2))
    m.frame = pyo.Constraint(expr=sum(m.time.values()) <= 1)
    sent = {k: m.time[k] * miso.log2(1 + gains[k] * m.p[k]) >= bits for k in range(2)}
    m.sent = pyo.Constraint(range(2), rule=sent)
    m.goal = pyo.Objective(expr=sum(m.time[k] * (m.p[k] + 0.01) for k in range(2)))
    p = np.geomspace(1e-5, 0.2, 20_001)[:, None]
    return m, (bits * (p + 0.01) / np.log2(1 + gains * p)).min(0).sum()


def harvest_under_a_guard(rng, unit):
    """The bound on the variable is far beyond any value that it can take."""
    h, m = np.sqrt(unit) * rayleigh(rng, 3), _with_covariance(3, 2)
    m.harvested = pyo.Var(bounds=(0, 1e6 * max(unit, 1)))
    m.heard = pyo.Constraint(expr=m.harvested <= m.Q.gain(h))
    m.goal = pyo.Objective(expr=m.harvested, sense=pyo.maximize)
    return m, 2 * np.linalg.norm(h) ** 2


def delay_under_a_guard(rng, unit):
    h, m = rayleigh(rng, 3), _with_covariance(3, 2)
    m.delay = pyo.Var(bounds=(0, 1e3 * max(unit, 1)))
    m.sent = pyo.Constraint(expr=m.delay >= unit / pyo.log(1 + m.Q.gain(h)))
    m.goal = pyo.Objective(expr=m.delay)
    return m, unit / np.log1p(2 * np.linalg.norm(h) ** 2)


def water_filling(rng, unit):
    """It has scalars alone, and so is of the general form. At a low SNR, one channel gets all."""
    gains = unit * np.array([1, rng.uniform(0.2, 0.9)])
    m = pyo.ConcreteModel()
    m.p = pyo.Var(range(2), bounds=(0, 1))
    m.power = pyo.Constraint(expr=m.p[0] + m.p[1] <= 1)
    rates = [pyo.log(1 + gains[k] * m.p[k]) for k in range(2)]
    m.goal = pyo.Objective(expr=sum(rates), sense=pyo.maximize)
    first = min(0.5 + (1 / gains[1] - 1 / gains[0]) / 2, 1)
    return m, np.log1p(gains * [first, 1 - first]).sum()


def saturating_harvest(rng, unit):
    """The curve s / (1 + s) rises, so the best beam is the matched filter."""
    h, m = np.sqrt(np.clip(unit, 1e-9, 1e4)) * rayleigh(rng, 2), _with_covariance(2, 2)
    m.goal = pyo.Objective(expr=m.Q.gain(h) / (1 + m.Q.gain(h)), sense=pyo.maximize)
    heard = 2 * np.linalg.norm(h) ** 2
    return m, heard / (1 + heard)


def _wiretap(h, eavesdropper):
    m = _with_covariance(len(h), 1)
    rate = pyo.log(1 + m.Q.gain(h)) - pyo.log(1 + m.Q.gain(eavesdropper))
    m.goal = pyo.Objective(expr=rate, sense=pyo.maximize)
    return m


def secrecy(rng, unit):
    """At lower SNRs, 1 + SNR has too few digits left."""
    h, eavesdropper = np.sqrt(np.clip(unit, 1e-9, 1e4)) * rayleigh(rng, 2, 2)
    own, other = (np.outer(g.conj(), g) for g in (h, eavesdropper))
    gain = np.linalg.eigvals(np.linalg.solve(np.eye(2) + other, own - other)).real.max()
    return _wiretap(h, eavesdropper), np.log1p(gain)


def leakage(rng, unit):
    """One antenna cannot steer a null."""
    h, victim = rayleigh(rng, 2, 1) * [[1], [np.sqrt(unit)]]
    m = _with_covariance(1, 1e3 / abs(h[0]) ** 2)
    m.served = pyo.Constraint(expr=m.Q.gain(h) >= 1)
    m.goal = pyo.Objective(expr=m.Q.gain(victim))
    return m, abs(victim[0] / h[0]) ** 2


def hopeless_secrecy(rng, unit):
    h = rayleigh(rng, 2)
    m = _wiretap(h, 1.5 * h)
    m.goal.expr *= unit
    return m, 0.0


def nulled_leakage(rng, unit):
    h, victim = rayleigh(rng, 2, 3) * [[1], [np.sqrt(unit)]]
    m = _with_covariance(3, 1e3)
    m.served = pyo.Constraint(expr=m.Q.gain(h) >= 1)
    m.goal = pyo.Objective(expr=m.Q.gain(victim))
    return m, 0.0


def fairness_with_a_deaf_user(rng, unit):
    m = miso.broadcast_channel(rayleigh(rng, 3, 2) * [[1], [1], [0]], 10, alpha=np.inf)
    m.utility.expr *= unit
    return m, 0.0


def power_that_is_too_dear(rng, unit):
    H = rayleigh(rng, 2, 2)
    m = miso.broadcast_channel(H, 10, unit="nat")
    m.utility.expr = unit * (m.utility.expr - 1.5 * (abs(H) ** 2).sum(1).max() * m.power.body)
    return m, 0.0


def _with_easy_demands(rng):
    """Zero forcing gives both users more than one bit."""
    return miso.broadcast_channel(np.eye(2) + 0.1 * rayleigh(rng, 2, 2), 10)


def missed_demands(rng, unit):
    m = _with_easy_demands(rng)
    m.utility.expr = -unit * ((m.rate[0] - 1) ** 2 + abs(m.rate[1] - 1))
    return m, 0.0


def squared_shortfall(rng, unit):
    m = _with_easy_demands(rng)
    m.short = pyo.Var(m.K, bounds=(0, 1))
    m.served = pyo.Constraint(m.K, rule=lambda m, k: m.rate[k] + m.short[k] >= 1)
    m.utility.expr = -unit * (m.short[0] ** 2 + m.short[1] ** 2)
    return m, 0.0


def bought_power(rng, unit):
    m = _with_easy_demands(rng)
    m.bought = pyo.Var(bounds=(0, 2))
    m.served = pyo.Constraint(expr=m.rate[0] + m.rate[1] >= 2)
    m.supplied = pyo.Constraint(expr=m.power.body <= 8 + m.bought)
    m.utility.expr = -unit * (m.bought**2 + m.bought)
    return m, 0.0


def distance_from_a_point(rng, unit):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-3, 3))
    m.goal = pyo.Objective(expr=unit * (m.x - rng.uniform(-2, 2)) ** 2)
    return m, 0.0


def corner_of_two_lines(rng, unit):
    m = pyo.ConcreteModel()
    m.x, m.y, corner = pyo.Var(), pyo.Var(), rng.normal()
    m.above = pyo.Constraint([-1, 2], rule=lambda m, slope: m.y >= slope * (m.x - corner))
    m.goal = pyo.Objective(expr=unit * m.y)
    return m, 0.0


NONZERO = (
    weakest_direction, estimation_error, sensing_beside_a_user, robust_power, energy_of_packets,
    harvest_under_a_guard, delay_under_a_guard, water_filling, saturating_harvest, secrecy, leakage,
)  # fmt: skip
ZERO = (
    hopeless_secrecy, nulled_leakage, fairness_with_a_deaf_user, power_that_is_too_dear,
    missed_demands, squared_shortfall, bought_power, distance_from_a_point, corner_of_two_lines,
)  # fmt: skip


def check(results, optimum, unit):
    """Assert that the optimum lies between the ends, and what "optimal" promises of the gap."""
    lower, upper = results.problem.lower_bound, results.problem.upper_bound
    rounding = 1e-5 * abs(optimum) if optimum else 1e-6 * unit
    assert lower - rounding <= optimum <= upper + rounding, f"{optimum} is not in {lower, upper}"
    if pyo.check_optimal_termination(results):
        allowed = 1.01e-3 * abs(optimum) if optimum else 1e-4 * unit
        assert upper - lower <= allowed, f"{lower, upper} is called optimal"


def check_beside(results, usual, unit):
    """The same for an objective that is `unit` times the one which gave the `usual` results."""
    lower, upper = results.problem.lower_bound / unit, results.problem.upper_bound / unit
    least, most = usual.problem.lower_bound, usual.problem.upper_bound
    size = min(abs(least), abs(most))
    assert max(lower, least) <= min(upper, most) + 1e-6 * size + 1e-9, "the two solves disagree"
    if pyo.check_optimal_termination(results):
        told = "zero or its terms cancel" in results.solver.termination_message
        allowed = 1e-3 * max(abs(lower), abs(upper))
        assert upper - lower <= (1e-3 if told else allowed), f"{lower, upper} is called optimal"
