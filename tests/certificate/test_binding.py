"""A certificate is bound to the user's problem, shows it in the user's terms, and is checked."""

import logging
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_miso as miso
from benchmarks.cases.kinds import KINDS
from benchmarks.cases.reference import CASES, built, by_hand
from pyomo_miso.certificate import checker
from pyomo_miso.cli.main import main
from pyomo_miso.forms.links.engine import dual
from tests.support import DATA
from tests.support.reference import rayleigh, solve
from tests.support.traps import WEAK, H, short_rate

G = rayleigh(0, 3, 2)


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def certify(model):
    solve(model, certificate="proof.npz", backend="native", rel_gap=0.01)


@pytest.mark.slow_except(every=5)
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_is_bound_to_its_own_data(kind):
    def model(seed, power):
        return KINDS[kind](np.random.default_rng(seed), 2, 2, power)

    certify(model(0, 10.0))
    assert miso.verify("proof.npz", against=model(0, 10.0))
    assert "another problem" in miso.verify("proof.npz", against=model(1, 10.0)).message
    if kind != "least_power":  # it has no budget
        assert not miso.verify("proof.npz", against=model(0, 10.0 + 1e-9))


def changed_entry():
    changed = G.copy()
    changed[2, 1] += 1e-10
    return changed


@pytest.mark.parametrize(
    "other, words",
    [
        (lambda: miso.broadcast_channel(changed_entry(), 10), "sinr[2,0]"),
        (lambda: miso.broadcast_channel(G.conj(), 10), "sinr[0,0]"),
        (lambda: miso.broadcast_channel(G[::-1], 10), "sinr[0,0]"),
        (lambda: miso.broadcast_channel(G[:2], 10), "3 covariances"),
        (lambda: miso.broadcast_channel(np.pad(G, ((0, 0), (0, 1))), 10), "antennas"),
        (lambda: miso.broadcast_channel(G, 10, noise=[1, 1.001, 1]), "sinr[1,0]"),
        (lambda: miso.broadcast_channel(G, 10, min_rate=[0, 1e-6, 0]), "sinr[1,0]"),
        (lambda: miso.broadcast_channel(G, 10, weights=[1, 1, 0]), "yours lacks"),
        (lambda: miso.broadcast_channel(G, 10, weights=[1, 1, 2]), "objective"),
        (lambda: miso.broadcast_channel(G, 10, unit="nat"), "objective"),
        (lambda: miso.broadcast_channel(G, 10, circuit_power=1), "objective"),
        (lambda: miso.broadcast_channel(G, 10.001), "'power'"),
        (lambda: miso.broadcast_channel(G, 10, antenna_power=9), "'antenna_power[0,0]'"),
    ],
)
def test_any_other_problem_is_told_apart(other, words):
    certify(miso.broadcast_channel(G, 10))
    verdict = miso.verify("proof.npz", against=other())
    assert not verdict and words in verdict.message


def test_a_constraint_that_only_the_certificate_has_is_noticed():
    certify(miso.broadcast_channel(G, 10, antenna_power=4))
    assert "yours lacks" in miso.verify("proof.npz", miso.broadcast_channel(G, 10)).message


def test_a_big_m_does_not_hide_a_target():
    def model(target):
        m = miso.broadcast_channel(H, 10)
        m.z = pyo.Var(bounds=(1, 1))
        m.served = pyo.Constraint(expr=m.Q[0].gain(H[0]) + 1e14 * (1 - m.z) >= target + m.i[0, 0])
        return m

    certify(model(9))
    assert miso.verify("proof.npz", against=model(9))
    assert not miso.verify("proof.npz", against=model(1))


def test_a_faint_null_cannot_hide_in_a_constraint():
    def model(faint):
        m = miso.broadcast_channel(rayleigh(0, 1, 17), 10)
        rows = np.eye(17)
        m.null = pyo.Constraint(expr=m.Q[0].gain(rows[0]) + m.Q[0].gain(faint * rows[1]) <= 1)
        return m

    certify(model(1e-9))
    assert not miso.verify("proof.npz", against=model(0))


def test_a_spare_term_cannot_smuggle_a_null_in():
    def model(third):
        m = miso.broadcast_channel(channel, 10)
        m.null = pyo.Constraint(expr=sum(m.Q[0].gain(h) for h in third) <= 0)
        return m

    channel, (a, b) = rayleigh(0, 1, 20), rayleigh(1, 2, 20)
    honest = np.array([a, b, a + b])
    _, values, directions = np.linalg.svd(honest, full_matrices=False)
    certify(model([*(values[:2, None] * directions[:2]), 1e-4 * channel[0]]))
    forged = dict(np.load("proof.npz"))
    forged["vectors"][abs(forged["vectors"]).max(2) < 1e-3] *= 1e-3
    np.savez("proof.npz", **forged)
    assert miso.verify("proof.npz").bound < 1e-3
    assert not miso.verify("proof.npz", against=model(honest))


def test_a_link_that_counts_for_nothing_cannot_empty_the_problem():
    certify(m := miso.broadcast_channel(H, 10))
    proof = dict(np.load("proof.npz"))
    extra = {"level": 1, "steady": 0.0, "binary": False, "function": "rate", "parameter": 0.0}
    extra |= {"floor": 0.0, "top": -1.0, "variable_names": "spare"}
    proof |= {name: np.append(proof[name], entry) for name, entry in extra.items()}
    proof |= {name: np.pad(proof[name], ((0, 0), (0, 1))) for name in ("values", "arguments")}
    proof |= {"form": proof["form"] + (proof["form"] >= 4), "beams": proof["beams"][:0]}
    np.savez("proof.npz", **proof | {"value": -np.inf, "bound": -np.inf})
    assert "negative top" in miso.verify("proof.npz", against=m).message


def test_the_stored_point_must_be_worth_its_value_in_the_model_itself(monkeypatch):
    """The link form counts a negative short-packet rate as zero."""
    m = miso.broadcast_channel(WEAK, 10, min_rate=0.02)
    m.utility.expr = sum(short_rate(m, k) for k in m.K)
    monkeypatch.setattr("pyomo_miso.solving.route.RETRIES", ())
    monkeypatch.setattr("pyomo_miso.plugin.misobb.judged", lambda reading, outcome, log: outcome)
    monkeypatch.setattr("pyomo_miso.solving.certifying._holds_its_point", lambda *_: True)
    certify(m)
    assert miso.verify("proof.npz")
    assert "worth only" in miso.verify("proof.npz", against=m).message


def test_the_same_problem_in_other_words_is_accepted():
    certify(miso.broadcast_channel(G, 10))
    m = pyo.ConcreteModel()
    turned = dict(zip("cab", 3 * G * np.exp([[1j], [2j], [3j]]), strict=True))
    m.W = miso.Covariance(list(turned), antennas=2)
    m.limit = pyo.Constraint(expr=sum(0.1 * w.trace() for w in m.W.values()) <= 1)
    m.rest = miso.Interference(
        list(turned), rule=lambda m, u: sum(m.W[v].gain(turned[u]) for v in turned if v != u)
    )
    rates = [miso.log2(1 + m.W[u].gain(turned[u]) / (9 + m.rest[u])) for u in sorted(turned)]
    m.goal = pyo.Objective(expr=sum(rates), sense=pyo.maximize)
    assert miso.verify("proof.npz", against=m)

    certify(m)
    lines = miso.verify("proof.npz").problem.splitlines()
    assert [line.split()[0] for line in lines if line.startswith(("  sinr", "  h["))] == [
        f"{symbol}[{user}]" for symbol in ("sinr", "h") for user in "cab"
    ]


def test_rate_variables_state_the_same_problem_as_the_builder():
    certify(built(CASES["bc_k2_n2"]))
    assert miso.verify("proof.npz", against=by_hand(CASES["bc_k2_n2"]))


def test_the_problem_is_printed_in_the_users_order():
    m = miso.broadcast_channel(H, 10)
    m.both = pyo.Constraint(expr=m.rate[0] + m.rate[1] >= 1)
    certify(m)
    text = miso.verify("proof.npz").problem
    assert "h[0,0] = [1+0j, 0+0.5j]\n  h[1,0] = [0.3+0j, 1+0j]" in text
    assert "sinr[0,0] = (gain('Q[0,0]', h[0,0])) / (1 + gain('Q[1,0]', h[0,0]))" in text
    assert text.index("'power'") < text.index("'both'")


@pytest.mark.parametrize("name", ["certificate-1.npz", "certificate-2.npz"])
def test_stored_certificates_can_be_bound(name):
    assert miso.verify(DATA / name, against=built(CASES["ic_k2_c4"]))
    assert not miso.verify(DATA / name, against=built(CASES["ic_k2_c4"] | {"noise": 0.123}))


def test_a_model_that_can_have_no_certificate_is_bound_to_none():
    certify(m := miso.broadcast_channel(H, 10))
    m.odd = pyo.Constraint(expr=pyo.exp(m.Q[0].trace()) <= 100)
    assert "'odd'" in miso.verify("proof.npz", against=m).message
    with pytest.raises(miso.ModelError, match="Expected a Pyomo"):
        miso.verify("proof.npz", against=H)


@pytest.mark.slow
@pytest.mark.parametrize(
    "channel, flags",
    [
        (G, "--axes user,antenna --power 10"),
        (G.T, "--axes antenna,user --power-db -3 --conjugate --unit nat"),
        (G[:1], "--axes user,antenna --power 10"),
        (G * [[1], [0], [1]], "--axes user,antenna --power 10 --weights 2,1,0"),
        (1e-6 * G, "--axes user,antenna --power-dbm 30 --noise-dbm -90,-87,-93"),
        (rayleigh(0, 2, 20), "--axes user,antenna --power 10"),
        (rayleigh(0, 2, 2, 2, 2), "--axes sample,user,carrier,antenna --sample 1 --power 3"),
        (rayleigh(0, 3, 3), "--axes transmitter,receiver --power 1 2 0 --noise 0.5"),
    ],
)
def test_both_commands_bind_a_weighted_sum_rate(channel, flags):
    np.save("H.npy", channel)
    np.save("other.npy", channel * (1 + 1e-9))
    assert main(f"solve H.npy {flags} --backend native --certificate proof.npz".split()) == 0
    assert main(f"verify proof.npz --against H.npy {flags} --backend native".split()) == 0
    assert main(f"verify proof.npz --against other.npy {flags}".split()) == 1
    assert checker.main(f"proof.npz --against H.npy {flags}".split()) == 0
    assert checker.main(f"proof.npz --against other.npy {flags}".split()) == 1


def test_the_stand_alone_checker_takes_no_other_objective_for_a_sum_rate():
    np.save("H.npy", G)
    for keywords in ({"alpha": 1}, {"min_rate": 0.1}, {"circuit_power": 1}, {"alpha": np.inf}):
        certify(miso.broadcast_channel(G, 10, **keywords))
        assert checker.main("proof.npz --against H.npy --power 10".split()) == 1


@pytest.mark.parametrize(
    "flags, words",
    [
        ("--power 10", "--against"),
        ("--against H.npy --axes user,antenna", "--power"),
        ("--against none.npy --axes user,antenna --power 10", "none.npy"),
        ("--against H.npy --axes user,antenna --power 10 --weights 1,2", "weights"),
    ],
)
def test_flags_that_state_no_problem_are_refused(flags, words, capsys):
    np.save("H.npy", G)
    certify(miso.broadcast_channel(G, 10))
    assert main(f"verify proof.npz {flags}".split()) == 2
    assert words in capsys.readouterr().err
    with pytest.raises(SystemExit, match="2"):
        checker.main(f"proof.npz {flags}".split())
    assert words in capsys.readouterr().err.splitlines()[-1]


def test_a_certificate_that_the_checker_rejects_is_not_written(monkeypatch, caplog):
    right = dual.bracket_sum
    monkeypatch.setattr(dual, "bracket_sum", lambda *given: right(*given) - 0.05)
    Path("proof.npz").write_text("older")
    with caplog.at_level(logging.WARNING):
        results = solve(miso.broadcast_channel(H, 10), certificate="proof.npz")
    assert "NOT written; the checker rejects it" in caplog.text and "an older one" in caplog.text
    assert "NOT written" in results.solver.termination_message
    assert results.extra_info.certificate is None and Path("proof.npz").read_text() == "older"
    np.save("H.npy", H)
    assert main("solve H.npy --axes user,antenna --power 10 --certificate p.npz".split()) == 1
    assert not Path("p.npz").exists()
