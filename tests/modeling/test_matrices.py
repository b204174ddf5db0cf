"""Products of precoders and covariances have the values that NumPy gives their numbers."""

import pickle
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_miso as miso
from pyomo_miso.modeling.functions import Complex
from tests.support.mimo import rayleigh

pytestmark = pytest.mark.filterwarnings("ignore:the matrix subclass")
RNG = np.random.default_rng(5)
H, G, h = rayleigh(RNG, 3, 4), rayleigh(RNG, 3, 4), rayleigh(RNG, 4)
VALUES = {"V": rayleigh(RNG, 4, 2), "W": rayleigh(RNG, 4, 1), "w": rayleigh(RNG, 4)}
ROOT = rayleigh(RNG, 4, 3)
ON_NUMBERS = SimpleNamespace(
    norm=np.linalg.norm, inverse=np.linalg.inv, log_det=lambda M: np.linalg.slogdet(M)[1]
)


def declared():
    m = pyo.ConcreteModel()
    m.V = miso.Precoder(antennas=4, streams=2)
    m.W = miso.Precoder([0], antennas=4, streams={0: 1})
    m.w = miso.Beamformer(antennas=4)
    m.Q = miso.Covariance(antennas=4)
    m.noise = pyo.Param(initialize=0.3, mutable=True)
    m.V.set_precoder(VALUES["V"])
    m.W[0].set_precoder(VALUES["W"])
    m.w.set_precoder(VALUES["w"])
    m.Q.set_precoder(ROOT)
    return m


def evaluated(code, m=None):
    """Run the code on a model's components, or else on their values."""
    names = VALUES | {"Q": ROOT @ ROOT.conj().T, "noise": 0.3, "miso": ON_NUMBERS}
    if m is not None:
        names = {"V": m.V, "W": m.W[0], "w": m.w, "Q": m.Q, "noise": m.noise, "miso": miso}
    names |= {"np": np, "H": H, "G": G, "h": h, "I": np.eye(3), "M": np.linalg.inv(G @ G.T.conj())}
    names["S"] = eval("H @ V @ V.conj().T @ H.conj().T", names)
    names["R"] = eval("sum([G @ Q @ G.conj().T, (G @ W) @ (G @ W).conj().T])", names)
    return eval(code, names)


def number(entry):
    entry = Complex.of(entry)
    return complex(pyo.value(entry.real), pyo.value(entry.imag))


@pytest.mark.parametrize(
    "code",
    [
        "S",
        "noise * I + R - 2j * S.T / noise",
        "H @ (Q + V @ V.conj().T) @ G.conj().T",
        "G @ np.conj(H).T @ S.conj()",
        "np.matmul(H, V) @ np.transpose(np.conj(V))",
        "(S + 1)[1:, 0]",
        "np.block([[S, R], [R, I]])",
        "np.outer(H @ w, (H @ w).conj())",
        "np.diag(V @ V.conj().T)",
        "np.real(-Q - Q / 4) + (V @ V.conj().T - Q)",
        "Q @ h",
        "h @ Q @ G[0]",
        "np.trace(H.conj().T @ G @ Q)",
        "miso.norm(S - I)",
        "1 - Q + Q.T - 2 * Q.conj() + +Q.conjugate().transpose() / Q.shape[0]",
        "Q.diagonal() + Q.dot(h) + Q[1] + Q[0, 2]",
        "np.asmatrix(H) @ Q @ np.asmatrix(G).H",
        "np.trace(H.conj().T @ H @ Q).imag + np.trace(Q).conj()",
    ],
)
def test_entries(code):
    found = np.vectorize(number)(np.asarray(evaluated(code, declared()), dtype=object))
    assert found == pytest.approx(evaluated(code), abs=1e-12)


@pytest.mark.parametrize(
    "code",
    [
        "miso.norm(V) ** 2",
        "miso.norm(h @ V) ** 2 + miso.norm(V[1]) ** 2 + np.linalg.norm(V[1:3, :], 'fro') ** 2",
        "miso.norm(V.conj().T @ h.conj()) + miso.norm((H @ V).T)",
        "miso.norm(H @ V - 2j * G @ V) ** 2 + miso.norm(h @ V + V[0]) ** 2",
        "miso.norm(V.conj().T @ h + V.conj().T @ G[0]) + miso.norm(noise * (H @ V) + G @ V)",
        "np.trace(V @ V.conj().T).real + np.real(np.trace(Q))",
        "np.trace(V.conj().T @ V) + np.trace(V.conj().T @ H.conj().T @ H @ V)",
        "np.real(np.trace(S + R)) + (V @ V.conj().T)[2, 2]",
        "h @ Q @ h.conj() + np.vdot(h @ V, h @ V)",
        "miso.log_det(noise * I + R + S) - miso.log_det(noise * I + R)",
        "miso.log_det(I + S @ miso.inverse(noise * I + R))",
        "miso.log_det(I + miso.inverse(I + R) @ H @ V @ V.conj().T @ H.conj().T)",
        "miso.log_det(np.eye(2) + V.conj().T @ H.conj().T @ miso.inverse(I + R) @ H @ V)",
        "miso.log_det(np.eye(4) + G.conj().T @ miso.inverse(I + S) @ G @ Q)",
        "miso.log_det((I + R + S) @ miso.inverse(I + R))",
        "miso.log_det(I + (S + R) @ miso.inverse(H @ H.conj().T) / noise)",
        "miso.log_det(I[:1, :1] + S[:1, :1] @ miso.inverse(1 + R[:1, :1]))",
        "miso.log_det(np.eye(2) + V.conj().T @ H.conj().T @ H @ V / noise)",
        "miso.log_det(np.eye(2) + V.conj().T @ H.conj().T @ M @ H @ V)",
        "miso.log_det(np.eye(2) + V.T @ (H.T @ M @ H.conj()) @ V.conj())",
        "miso.log_det(np.eye(2) + V.conj().T @ V)",
        "miso.log_det(I + M @ S) + miso.log_det(I + S @ M)",
        "miso.log_det(I + M @ H @ Q @ H.T.conj())",
        "miso.log_det(I + M @ (S + R)) + miso.log_det(I + (S + R) @ M)",
        "miso.log_det(np.eye(4) + H.conj().T @ H @ Q) + miso.log_det(I + S @ np.ones((3, 3)))",
    ],
)
def test_real_expressions_also_in_copies(code):
    m = declared()
    m.found = pyo.Expression(expr=evaluated(code, m))
    for copy in (m, m.clone(), pickle.loads(pickle.dumps(m))):
        assert pyo.value(copy.found) == pytest.approx(evaluated(code).real, rel=1e-12)


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("np.linalg.det(I + S)", "miso.log_det and miso.inverse"),
        ("np.linalg.slogdet(I + H @ Q.entries() @ H.conj().T)", "miso.log_det and miso.inverse"),
        ("np.linalg.inv(I + R)", r"S @ miso.inverse\(I \+ R\)"),
        ("np.linalg.det(Q)", "miso.log_det"),
        ("miso.log_det(I + H @ Q @ H.T)", "needs a Hermitian matrix"),
        ("miso.log_det(2 * I + S @ M)", "is not real.*miso.inverse"),
        ("miso.log_det(I + S @ M + M @ R)", "Hermitian"),
        ("miso.log_det(I + S @ np.diag([1, 1, -1]))", "Hermitian"),
        ("miso.log_det(1e-13 * np.triu(I + 1) + S)", "Hermitian"),
        ("miso.inverse(1e-13 * np.triu(I + 1) + S)", "Hermitian"),
        ("miso.log_det(I + 1e-20 * H @ Q @ G.conj().T)", "Hermitian"),
        ("(H @ w).conj() @ miso.inverse(I + R) @ (H @ w)", r"log_det.*w.received\(H\)"),
        ("np.asmatrix(G.T @ H) * Q", "numpy.matrix"),
        ("S * np.asmatrix(I)", "numpy.matrix"),
        ("np.asmatrix(H) * V", "numpy.matrix"),
        ("V.H * np.asmatrix(H).H", "numpy.matrix"),
        ("Q >= 0", "miso.semidefinite"),
        ("2 / Q", "divisor"),
        ("Q**2", "power"),
        ("miso.inverse(I + H @ Q @ G.conj().T)", "inverse needs a Hermitian"),
        ("miso.log_det(H @ Q)", "square"),
        ("miso.log_det(2 * I + S @ miso.inverse(I + R))", "only in a rate"),
        ("miso.log_det(I + S @ miso.inverse(I + R) + miso.inverse(I + R) @ S)", "only in a rate"),
        ("np.trace(miso.inverse(I + R))", "only in a rate"),
        ("miso.log_det(I + H @ V @ V.T @ H.conj().T)", "V is not linear"),
        ("miso.norm(H @ V + H @ W @ np.ones((1, 2)))", "not linear"),
        ("miso.log_det(I + H @ V @ H[:2, :3])", "V is not linear"),
        ("miso.norm(V[:, 0])", "V is not linear"),
        ("np.eye(2) + S", "shapes"),
        ("H.T @ V", r"\[receive, antenna\]"),
        ("V.received(H.T)", r"\[receive, antenna\]"),
        ("S >= 0", "miso.semidefinite"),
        ("V.set_precoder(np.eye(4))", "streams=2"),
        ("V.set_matrix(np.eye(4))", "streams=2"),
        ("V.set_precoder(np.ones((2, 4)))", r"\[antenna, stream\]"),
        ("miso.Precoder(antennas=2)", "needs `streams`"),
    ],
)
def test_refusals(code, message):
    with pytest.raises(miso.InputError, match=message):
        evaluated(code, declared())


def test_the_value_of_a_matrix():
    assert pyo.value(evaluated("S + noise * R", declared())) == pytest.approx(
        evaluated("S + 0.3 * R")
    )


def test_a_precoder_keeps_its_value_and_has_a_column_for_each_stream():
    m = declared()
    m.pprint()
    assert m.V.precoder() == pytest.approx(VALUES["V"])
    assert m.V.real_part[3, 1].value == VALUES["V"][3, 1].real
    assert m.Q.precoder() @ m.Q.precoder().conj().T == pytest.approx(ROOT @ ROOT.conj().T)
    assert m.Q.precoder().shape == (4, 3)
    m.V.set_precoder(h)
    assert m.V.precoder() == pytest.approx(np.stack([h, 0 * h], axis=1))
