"""Models with log-dets become the problems that NumPy computes, or are refused by name."""

import math
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory

import pyomo_miso as miso
from pyomo_miso.forms.general import form as general
from pyomo_miso.forms.mimo.engine.problem import FIRST_CONSTRAINT
from pyomo_miso.reading.judge import judge
from pyomo_miso.reading.receivers import receivers_of
from pyomo_miso.solving.route import read
from tests.support.mimo import rayleigh

AXES = "user,receive,antenna"
USERS = range(3)


def ct(A):
    return A.conj().T


def rate(channels, precoders, k, noise):
    """User k's rate in bits, for its channel from each sender."""
    heard = [H @ V @ ct(H @ V) for H, V in zip(channels, precoders, strict=True)]
    disturbance = noise + sum(own for j, own in enumerate(heard) if j != k)
    with_signal, without = (np.linalg.slogdet(disturbance + S)[1] for S in (heard[k], 0))
    return (with_signal - without) / math.log(2)


def point_of(reading, precoders):
    factors = dict(zip(reading.layout.matrices, precoders, strict=True))
    return reading.point(reading.program.present()._replace(factors=factors))


RECEIVED = {
    "precoder": lambda H, V: H @ V @ V.conj().T @ H.conj().T,
    "amplitudes": lambda H, V: (H @ V) @ (H @ V).conj().T,
    "covariance": lambda H, Q: H @ Q @ H.conj().T,
    "entries": lambda H, Q: H @ Q.entries() @ H.conj().T,
    "method": lambda H, Q: Q.received(H),
}
RATES = {
    "difference": lambda N, S, R: miso.log_det(N + R + S) - miso.log_det(N + R),
    "right": lambda N, S, R: miso.log_det(np.eye(len(N)) + S @ miso.inverse(N + R)),
    "left": lambda N, S, R: miso.log_det(np.eye(len(N)) + miso.inverse(R + N) @ S),
}


def written(H, noise, received="method", spelling="difference"):
    m = pyo.ConcreteModel()
    counts = {"streams": 2} if received in ("precoder", "amplitudes") else {}
    m.V = (miso.Precoder if counts else miso.Covariance)(USERS, antennas=H.shape[2], **counts)
    m.rate = pyo.Expression(USERS)
    for k in USERS:
        heard = [RECEIVED[received](H[k], m.V[j]) for j in USERS]
        m.rate[k] = RATES[spelling](noise, heard.pop(k), sum(heard)) / math.log(2)
    m.power = pyo.Constraint(expr=sum(V.trace() for V in m.V.values()) <= 10)
    m.goal = pyo.Objective(expr=sum((1 + k) * m.rate[k] for k in USERS), sense=pyo.maximize)
    return m


@pytest.mark.parametrize("spelling", RATES)
@pytest.mark.parametrize("received", RECEIVED)
def test_each_spelling_in_physical_units_with_awkward_channels(received, spelling):
    rng = np.random.default_rng(1)
    H = 1e-6 * rayleigh(rng, 3, 3, 4)
    H[0, 0] = 0
    H[1] *= [[1e-7], [1], [30]]
    H[2, 2] = 1j * H[2, 0]
    root = rayleigh(rng, 3, 5)
    noise = 1e-13 * root @ ct(root)
    reading = read(written(H, noise, received, spelling))
    assert len(reading.problem.channels) == 1
    V = rayleigh(rng, 3, 4, 2) / 3
    rates = [rate([H[k]] * 3, V, k, noise) for k in USERS]
    assert reading.problem.rates_at(V) / math.log(2) == pytest.approx(rates, rel=1e-10)
    value = np.dot([1, 2, 3], rates)
    assert reading.problem.value(V) == pytest.approx(value, rel=1e-10)
    assert judge(reading.program, reading.solution(V)).value == pytest.approx(value, rel=1e-10)


def test_a_model_with_everything_that_is_covered():
    """Arrays and receivers of different sizes, and each kind of component and of row."""
    rng = np.random.default_rng(2)
    antennas, receive = [4, 3, 2, 4, 3], [3, 2, 1]
    H = [[rayleigh(rng, rows, size) for size in antennas] for rows in receive]
    V = [rayleigh(rng, size, rank) for size, rank in zip(antennas, [2, 1, 2, 3, 1], strict=True)]
    g = rayleigh(rng, 4)
    m = pyo.ConcreteModel()
    m.V = miso.Precoder(antennas=4, streams=2)
    m.w = miso.Beamformer(antennas=3)
    m.Q = miso.Covariance(antennas=2)
    m.radar = miso.Covariance(antennas=4)
    m.jammer = miso.Covariance(antennas=3)
    m.jammer.set_precoder(V[4])
    m.jammer.fix_all_vars()
    m.noise = pyo.Param(initialize=7.0, mutable=True)
    senders = [m.V, m.w, m.Q, m.radar, m.jammer]
    rates = []
    for k in (0, 1):
        heard = [Q.received(own) for Q, own in zip(senders, H[k], strict=True)]
        rates.append(RATES["difference"](m.noise * np.eye(receive[k]), heard.pop(k), sum(heard)))
    gains = [Q.gain(h) for Q, h in zip(senders, H[2], strict=True)]
    sinr = gains.pop(2) / (m.noise + sum(gains))
    power = sum(Q.trace() for Q in senders[:2] + senders[3:4])
    m.power = pyo.Constraint(expr=power <= 50)
    m.antenna = pyo.Constraint([0, 1], rule={n: m.Q.gain(np.eye(2)[n]) <= 9 for n in (0, 1)})
    m.sensing = pyo.Constraint(expr=m.V.gain(g) + m.radar.gain(g) >= 1)
    m.spent = pyo.Constraint(expr=m.w.trace() == 2)
    m.floor = pyo.Constraint(expr=rates[0] + rates[1] >= 1)
    m.served = pyo.Constraint(expr=sinr >= 0.1)
    m.goal = pyo.Objective(expr=5 - (rates[0] + 2 * pyo.log(1 + sinr) - power / 9) / (3 + power))
    m.noise = 0.5

    reading = read(pickle.loads(pickle.dumps(m.clone())))
    assert reading.names == ["V", "w", "Q", "radar"]
    assert reading.problem.streams.tolist() == [2, 1, 2, 4]
    point = point_of(reading, V[:4])
    rows, _ = reading.problem.rows_at(point)
    nats = [rate(H[k], V, k, 0.5 * np.eye(receive[k])) * math.log(2) for k in USERS]
    spent = [np.linalg.norm(own) ** 2 for own in V]
    total = spent[0] + spent[1] + spent[3]
    assert rows[0] / rows[1] == pytest.approx((nats[0] + 2 * nats[2] - total / 9) / (3 + total) - 5)
    expected = [50 - total, *(9 - np.linalg.norm(V[2], axis=1) ** 2)]
    expected += [np.linalg.norm(g @ np.hstack([V[0], V[3]])) ** 2 - 1, spent[1] - 2, 2 - spent[1]]
    assert rows[FIRST_CONSTRAINT:-1] == pytest.approx([*expected, nats[0] + nats[1] - 1])
    assert (rows[-1] > 0) == (math.expm1(nats[2]) > 0.1)
    assert reading.row_names[-4:] == ["spent", "spent", "floor", "served"]

    point[1, 3, 0] = 1.0  # on an antenna that `w` does not have
    assert (reading.problem.rows_at(point)[0] <= rows + 1e-12)[FIRST_CONSTRAINT:].all()


@pytest.mark.parametrize(
    ("serving", "sites"), [([0, 1, 1], [0, 1, 1]), ([1, 1, 1], [0, 0, 0]), ("all", [0, 0, 0])]
)
def test_a_builder_has_a_site_for_each_transmitter(serving, sites):
    rng = np.random.default_rng(3)
    H, noise = rayleigh(rng, 2, 3, 2, 4), rng.uniform(1, 2, (3, 2))
    keywords = {"noise": noise, "streams": [1, 2, 1], "antenna_power": 40, "min_rate": 1e-3}
    m = miso.cellular_network(H, [90, 80], serving, axes=f"transmitter,{AXES}", **keywords)
    reading = read(m)
    assert reading.problem.site.tolist() == sites
    channels = [np.concatenate(H, axis=2)] * 3 if serving == "all" else H[serving]
    V = [rayleigh(rng, channels[0].shape[2], streams) for streams in (1, 2, 1)]
    for k in USERS:
        m.Q[k].set_precoder(V[k])
    value = sum(rate([own[k] for own in channels], V, k, np.diag(noise[k])) for k in USERS)
    assert pyo.value(m.utility) == pytest.approx(value)
    assert reading.value(reading.point(reading.program.present())) == pytest.approx(value)

    solution = reading.program.present()
    solution.factors[reading.layout.matrices[0]] = rayleigh(rng, len(V[0]), 2)
    assert list(judge(reading.program, solution).violations) == ["the rank of Q[0,0]"]


def test_covariances_that_are_spelled_differently_share_their_site():
    rng = np.random.default_rng(8)
    H, g = rayleigh(rng, 2, 2, 4), rayleigh(rng, 4)
    m = pyo.ConcreteModel()
    m.V, m.Q = miso.Precoder(antennas=4, streams=2), miso.Covariance(antennas=4)
    heard = [[m.V.received(own), RECEIVED["entries"](own, m.Q)] for own in H]
    rates = [RATES["right"](np.eye(2), heard[k][k], heard[k][1 - k]) for k in (0, 1)]
    m.goal = pyo.Objective(expr=-sum(rates))
    m.power = pyo.Constraint(expr=miso.norm(m.V) ** 2 + np.trace(m.Q) <= 1)
    m.ceiling = pyo.Constraint(expr=m.V.gain(g) + m.Q.gain(g) <= 0.1)
    assert read(m).problem.site.tolist() == [0, 0]
    m.ceiling = m.V.gain(g) + m.Q.gain(g + 1e-9) <= 0.1
    assert read(m).problem.site.tolist() == [0, 1]


def test_a_receiver_is_found_in_the_units_of_the_model():
    rng = np.random.default_rng(4)
    H, V = 1e-6 * rayleigh(rng, 3, 2, 4), rayleigh(rng, 3, 4, 2)
    reading = read(written(H, 1e-13 * np.eye(2)))
    receiver = {own.matrix.name: own for own in receivers_of(reading.program)}["V[1]"]
    others = H[1] @ np.hstack([V[0], V[2]])
    found = receiver.disturbance(reading.solution(V))
    assert found == pytest.approx(1e-13 * np.eye(2) + others @ ct(others), abs=1e-24)
    assert ct(receiver.channel) @ receiver.channel == pytest.approx(ct(H[1]) @ H[1], abs=1e-24)


@pytest.mark.parametrize("receive", [1, 2])
@pytest.mark.parametrize(
    "heard", [[[1, 1], [0, 2]], [[1, 1], [1, 1]], [[1, 0], [0, 1]], [[0, 1], [0, 1]]]
)
def test_a_builder_whose_receivers_hear_the_same_or_nothing(heard, receive):
    rng = np.random.default_rng(12)
    H = np.array([np.zeros((receive, 3)), *rayleigh(rng, 2, receive, 3)])[heard]
    m = miso.interference_channel(H, 10, axes=f"transmitter,{AXES}")
    results = solved(m, rel_gap=0.05)
    V = [m.Q[k].precoder() for k in (0, 1)]
    value = sum(rate(H[:, k], V, k, np.eye(receive)) for k in (0, 1))
    assert results.incumbent_objective == pytest.approx(value)


@pytest.mark.parametrize("spelling", RATES)
@pytest.mark.parametrize("weights", [(1, 1, 1), (3, 2, 1), (1, 2, 3)])
def test_successive_decoding_though_the_log_dets_cancel(spelling, weights):
    rng = np.random.default_rng(13)
    H, V = rayleigh(rng, 3, 2, 4), rayleigh(rng, 3, 4, 2) / 3
    m = written(H, np.eye(2))
    S = [m.V[k].received(H[k]) for k in USERS]
    m.goal.expr = sum(weights[k] * RATES[spelling](np.eye(2), S[k], sum(S[:k])) for k in USERS)
    rates = [rate(H[: k + 1], V[: k + 1], k, np.eye(2)) for k in USERS]
    assert read(m).problem.value(V) == pytest.approx(np.dot(weights, rates) * math.log(2))


@pytest.mark.parametrize(
    "code",
    [
        "ld(I + V.H @ ct(H) @ M @ H @ V)",
        "ld(I + M @ S)",
        "ld(I + (S + R) @ M) - ld(I + R @ M)",
        "ld(I + (S + R) @ miso.inverse(N + T)) - ld(I + R @ miso.inverse(N + T))",
    ],
)
def test_a_constant_factor_is_the_inverse_of_the_noise(code):
    rng = np.random.default_rng(14)
    H, root = rayleigh(rng, 2, 4), rayleigh(rng, 2, 3)
    N = root @ ct(root)
    m = written(np.array([H] * 3), N, "precoder")
    names = {"ld": miso.log_det, "I": np.eye(2), "H": H, "N": N, "M": np.linalg.inv(N)}
    names |= {"V": m.V[0], "ct": ct, "miso": miso}
    m.goal.expr = eval(code, names, {name: m.V[k].received(H) for k, name in enumerate("SRT")})
    (receiver,) = receivers_of(read(m).program)
    assert receiver.noise == pytest.approx(N)
    assert ct(receiver.channel) @ receiver.channel == pytest.approx(ct(H) @ H)


def test_a_sum_of_amplitudes_has_a_power():
    rng = np.random.default_rng(15)
    H, V = rayleigh(rng, 3, 2, 4), rayleigh(rng, 3, 4, 2)
    m = written(H, np.eye(2), "precoder")
    m.leak = pyo.Constraint(expr=miso.norm(H[0] @ m.V[0] - H[1] @ m.V[0]) ** 2 <= 1)
    rows, _ = read(m).problem.rows_at(V)
    assert rows[-1] == pytest.approx(1 - np.linalg.norm((H[0] - H[1]) @ V[0]) ** 2)


def test_a_rate_without_a_limit_is_left_out():
    H = rayleigh(np.random.default_rng(16), 3, 2, 4)
    m = written(H, np.eye(2))
    m.floor = pyo.Constraint(expr=(None, m.rate[0], math.inf))
    m.goal.expr = m.V[0].gain(H[0, 0])
    best = 10 * np.linalg.norm(H[0, 0]) ** 2
    assert solved(m).incumbent_objective == pytest.approx(best, rel=1e-3)


REFUSED = {
    "m.x = pyo.Var(); m.goal.expr += m.x": "'x' is a scalar variable",
    "m.x = pyo.Var(within=pyo.Binary); m.c = C(m.V[0].trace() <= 9 * m.x)": "'x' is a binary",
    "m.goal.expr = sum(map(pyo.log, m.rate.values()))": "'goal' has a term.*floors",
    "m.goal.expr = m.rate[0] * m.rate[1]": "'goal' has a term",
    "m.c = C(miso.trace_inverse(m.V[0].entries()) <= 9)": "'c' has a term",
    "m.goal.expr -= ld(S[0])": "'goal' pushes a rate down",
    "m.goal.sense = pyo.minimize": "'goal' pushes a rate down",
    "m.c = C(m.rate[1] == 1)": "'c' pushes a rate down",
    "m.c = C(ld(S[0]) >= 1)": r"'V\[0\]' is the signal of two rates",
    "m.goal.expr = ld(S[0] + S[1])": "multiple-access",
    "m.V[0].set_precoder(G[0]); m.V[0].fix_all_vars()": "fixed",
    "m.goal.expr = ld(S[0] + m.V[0].received(H[0]))": r"'V\[0\]' reaches.*another way",
    "m.goal.expr = ld(S[0] + 1e-10 * m.V[0].trace() * I)": "another way",
    "m.goal.expr = ld(S[0].T)": "another way",
    "m.goal.expr = ld(-S[0] / 99)": "another way",
    "m.goal.expr = miso.log_det(S[0])": "not positive definite",
    "m.goal.expr = m.rate[0] / m.power.body": "'goal' divides by",
    "m.goal.expr = m.rate[0] / (11 - m.power.body)": "'goal' divides by",
    "m.power.set_value(m.V[0].trace() + m.V[2].trace() <= 1)": r"no positive limit.*'V\[1\]'",
    "m.t = miso.Phases(2); m.c = C(m.V[0].gain(m.t @ G) <= 1)": "'t' is a free surface",
}


@pytest.mark.parametrize("change", REFUSED)
def test_refusals(change):
    rng = np.random.default_rng(5)
    H, G = rayleigh(rng, 3, 2, 4), rayleigh(rng, 2, 4)
    m = written(H, np.eye(2))
    names = {"m": m, "pyo": pyo, "miso": miso, "H": H, "G": G, "I": np.eye(2)}
    names["S"] = [Q.received(G) for Q in m.V.values()]
    names["C"] = lambda expr: pyo.Constraint(expr=expr)
    names["ld"] = lambda received: miso.log_det(np.eye(2) + received)
    exec(change, names)
    with pytest.raises(miso.ModelError, match=REFUSED[change]):
        miso.inspect(m)


def test_no_other_form_is_offered_a_log_det():
    m = miso.broadcast_channel(rayleigh(np.random.default_rng(6), 2, 2, 3), 10, axes=AXES)
    assert (miso.inspect(m).form, miso.inspect(m).dimension) == ("MIMO form", 8)
    for bound in ("monotone", "uplink"):
        with pytest.raises(miso.ModelError, match=f"log_det.*bound='{bound}'"):
            pyo.SolverFactory("misobb").solve(m, bound=bound)
    with pytest.raises(miso.ModelError, match="log_det, which only misobb"):
        general.read(read(m).program)


def solved(m, **options):
    return SolverFactory("misobb").solve(m, **options)


@pytest.mark.parametrize("streams", [None, 1])
def test_one_receive_antenna_is_the_link_form(streams):
    H = rayleigh(np.random.default_rng(7), 2, 1, 3)
    m = miso.broadcast_channel(H, 10, axes=AXES, streams=streams)
    assert miso.inspect(m).form == miso.inspect(miso.broadcast_channel(H[:, 0], 10)).form
    results, as_carriers = solved(m, rel_gap=1e-4), solved(miso.broadcast_channel(H, 10))
    assert results.incumbent_objective == pytest.approx(as_carriers.incumbent_objective, rel=1e-3)
    assert "2 users x 1 receive antenna x 3 antennas" in results.solver_log
    assert "axes=" not in results.solver_log
    assert "2 users x 1 carrier x 3 antennas" in as_carriers.solver_log
    assert f"axes='{AXES}'" in as_carriers.solver_log


def water_filled(H, power, streams):
    gains = np.linalg.svd(H, compute_uv=False)[:streams] ** 2
    levels = (power + np.cumsum(1 / gains)) / np.arange(1, len(gains) + 1)
    return np.log2(np.maximum(gains * levels.min(), 1)).sum()


def test_one_user_gets_water_filling_and_no_warning(caplog):
    H = rayleigh(np.random.default_rng(9), 3, 4)
    m = pyo.ConcreteModel()
    m.Q = miso.Covariance(antennas=4)
    m.budget = pyo.Param(initialize=10, mutable=True)
    m.power = pyo.Constraint(expr=np.trace(m.Q) <= m.budget)
    bits = miso.log_det(np.eye(3) + H @ m.Q @ ct(H)) / math.log(2)
    m.rate = pyo.Objective(expr=bits, sense=pyo.maximize)
    for m.budget.value in (10, 0.5):
        results = solved(m, rel_gap=1e-5)
        best = water_filled(H, m.budget.value, 3)
        assert pyo.value(m.rate) == pytest.approx(best, rel=1e-5)
        assert best <= results.objective_bound <= best * (1 + 2e-5)
    assert not caplog.records


def test_a_transmitter_without_power_is_off():
    H = rayleigh(np.random.default_rng(10), 2, 2, 2, 3)
    m = miso.interference_channel(H, 10, axes=f"transmitter,{AXES}")
    m.budget[1] = 0
    results = solved(m, rel_gap=1e-4)
    assert results.incumbent_objective == pytest.approx(water_filled(H[0, 0], 10, 2), rel=1e-4)
    assert not m.Q[1].matrix().any()
    m.budget[0] = 0
    assert solved(m).objective_bound == pytest.approx(0, abs=1e-30)


def test_a_precoder_beside_single_antennas_never_gets_more_streams():
    """Users in so many directions are best served by the identity, which has rank three."""
    m = pyo.ConcreteModel()
    m.V = miso.Precoder(antennas=3, streams=2)
    rows = [*np.eye(3), *rayleigh(np.random.default_rng(11), 30, 3)]
    m.heard = pyo.ConstraintList()
    for h in rows:
        m.heard.add(miso.norm(h @ m.V) ** 2 >= np.linalg.norm(h) ** 2)
    m.power = pyo.Objective(expr=miso.norm(m.V) ** 2)
    results = solved(m, load_solutions=False, raise_exception_on_nonoptimal_result=False)
    assert results.incumbent_objective is None
    assert results.objective_bound == pytest.approx(3, rel=1e-3)
    assert "'V' more beams than it has streams" in results.extra_info.message
