"""Phases, amplitudes and complex expressions do what NumPy does with their values, or refuse."""

import operator
import pickle
import sys
from collections import Counter

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_miso as miso
from pyomo_miso.modeling.amplitudes import Amplitudes, PhasedAmplitude
from pyomo_miso.modeling.channels import PhasedArray
from pyomo_miso.modeling.symbolic import Symbolic
from tests.support.reference import rayleigh, solve

N = 3  # all axes have this length, so that a wrong broadcast raises no error
T, W, A = np.exp(1j * np.arange(1, N + 1)), rayleigh(0, N, N), rayleigh(1, N, N)
Q, U = A @ A.conj().T, np.linalg.qr(A)[0]


def valued_model():
    m = pyo.ConcreteModel()
    m.t = miso.Phases(N)
    m.one = miso.Beamformer(antennas=N)
    m.w = miso.Beamformer(range(N), antennas=N)
    m.Q = miso.Covariance(antennas=N)
    m.x = pyo.Var(initialize=0.7)
    m.U, m.F, m.s = miso.Scattering(N), miso.Shifters(N, N), miso.Phases(N, sides=N)
    m.U.set_matrix(U)
    m.F.set_matrix(A / abs(A))
    m.s.set_vector(U)
    m.t.set_vector(T)
    m.one.set_vector(W[0])
    for k in m.w:
        m.w[k].set_vector(W[k])
    m.Q.set_matrix(Q)
    return m


def real_value(x, known):
    """As pyo.value, which would evaluate each shared part of a chain's expression again."""
    if not getattr(x, "is_expression_type", bool)():
        return pyo.value(x)
    if id(x) not in known:
        known[id(x)] = x._apply_operation([real_value(part, known) for part in x.args])
    return known[id(x)]


def value_of(x):
    """The complex value, from the coefficients that an object holds."""
    if isinstance(x, PhasedArray):
        held = [b._coefficients().conj() if c else b._coefficients() for b, c in x._held.items()]
        return x._parts[0] + np.tensordot(np.concatenate(held), x._parts[1:], 1)
    if isinstance(x, Amplitudes):
        amplitudes = x._table() @ x._beam.vector()
        return amplitudes.conj() if x._conjugated else amplitudes
    if isinstance(x, miso.Complex):
        return real_value(x.real, {}) + 1j * real_value(x.imag, {})
    if isinstance(x, Symbolic):
        return value_of(x._array())
    if isinstance(x, np.ndarray):
        return np.array([value_of(entry) for entry in x.flat]).reshape(x.shape)
    return np.array([value_of(part) for part in x]) if isinstance(x, list) else real_value(x, {})


STARTS = {
    "phases": (lambda m: m.t, T),
    "channels": (lambda m: W + A @ np.diag(m.t) @ Q, W + A @ np.diag(T) @ Q),
    "diagonal": (lambda m: np.diag(m.t), np.diag(T)),
    "scattering": (lambda m: m.U, U),
    "one hop": (lambda m: A @ m.U.conj().T, A @ U.conj().T),
    "shifters": (lambda m: m.F, A / abs(A)),
    "two surfaces": (lambda m: A * m.s[1] + m.t.conj() @ W, A * U[1] + T.conj() @ W),
    "beamformer": (lambda m: m.one, W[0]),
    "member": (lambda m: m.w[1], W[1]),
    "amplitudes": (lambda m: A @ m.one, A @ W[0]),
    "all amplitudes": (lambda m: A @ m.w, A @ W.T),
    "entries": (lambda m: m.Q.entries(), Q),
    "complex": (lambda m: m.Q.complex_trace(W), np.trace(W @ Q)),
}

# In these, x is the object, c a number, v a vector, M a matrix and B a stack of matrices.
LINEAR = """
x[None]; x[:, None]; x[..., None]; x[None, ..., 1]; x[...]; x[()]; x[1]; x[-1, 0]; x[::-1]; x[1:]
x[[2, 0, 0]]; x[[0, 1], [1, 2]]; x[:, [1, 2, 0]]; x[v.real > 0]; x[M.real > 0]; x[True]
x[0, :, [1, 2]]; x[np.ix_([0, 2], [1, 2])]; x.T; x.transpose(); np.transpose(x); x.swapaxes(0, -1)
np.moveaxis(x, 0, -1); x.reshape(-1, 1); np.reshape(x, (1, -1)); x.ravel(); x.flatten('F')
x.squeeze(); np.expand_dims(x, 0); np.atleast_2d(x); np.broadcast_to(x, (3, 3)); x.copy()
x * c; c * x; x * v; v * x; M * x; x * M; x * v[:, None]; list(v) * x; x * np.uint8(2); B * x
x / c; x / v; x / list(v); -x; +x; x + x; x - 2 * x; x + x.T; 0 + x; x + 0 * v; np.negative(x)
x @ v; v @ x; x @ M; M @ x; B @ x; x @ B; np.matmul(M.tolist(), x); x.dot(M); np.dot(c, x)
np.dot(x, M); np.dot(M, x); np.dot(B, x); np.dot(x, B); np.vdot(v, x); np.vdot(x, v); np.vdot(M, x)
np.inner(x, v); np.inner(M, x); np.outer(x, v); np.outer(v, x); np.kron(x, v); np.kron(M, x)
np.multiply.outer(v, x); np.tensordot(x, M, 1); np.einsum('i,ij->ij', x, M); np.einsum('ii', x)
np.einsum('...i,ji', x, M); np.linalg.multi_dot([M, x, M]); np.convolve(x, v); np.rot90(x)
np.diag(x); np.diag(x, 1); x.diagonal(); np.trace(x); np.tril(x); np.sum(x); x.sum(0); sum(x)
x.sum(axis=-1, keepdims=True); x.mean(); np.mean(x, axis=0); x.cumsum(); np.diff(x); x.conj()
np.conj(x); x.conjugate(); np.stack([x, 2 * x], -1); np.vstack([x, x]); np.hstack([x, x])
np.concatenate([x, 0 * v]); np.block([[x, x]]); np.column_stack([x, x]); np.tile(x, 2); np.flip(x)
np.repeat(x, 2, axis=0); np.roll(x, 1); np.delete(x, 1, 0); np.take(x, [1, 0]); np.append(x, 0)
np.where(v.real > 0, x, 0); np.split(x, 3)[1]; list(x)[-1]; np.stack([*reversed(x)]); x * len(x)
x * x.ndim * x.size * np.shape(x)[0]; iadd(x, x); imul(x, v); itruediv(x, c); isub(x, x[::-1])
"""
OTHER = """
x + c; v + x; M - x; x - list(v); x - np.uint8(2); np.vstack([x, v]); iadd(x, v); iadd(v + 0, x)
x.real; x.imag; np.real(x); np.imag(x); abs(x); np.abs(x) ** 2; x**2; x**0.5; 2**x; c / x; x // 2
x * x; x * x.conj(); x @ x; x.conj() @ x; np.vdot(x, x); x + x.conj(); np.square(x); np.exp(x)
np.angle(x); np.var(x); np.correlate(v, x); np.linalg.norm(x); np.linalg.norm(x, axis=0); x.max()
np.linalg.norm(x, 2); np.linalg.norm(x, 'fro'); np.linalg.norm(x, 1); np.linalg.inv(x); x.round()
np.sort(x); np.fft.fft(x); np.prod(x); np.sign(x); np.iscomplex(x); np.array(x, dtype=complex)
np.stack([x, x.conj()]); M.dot(x); np.where(x, 1, 2); np.isclose(x, 1); x != 1; complex(x)
np.stack(x); np.hstack(x); np.logical_and(M, x)
"""


def operations(text):
    return [code.strip() for line in text.split("\n") for code in line.split(";") if code]


def applied(code, x):
    names = {"np": np, "x": x, "c": 0.5 - 2j, "v": W[2], "M": A, "B": np.stack([A, W, Q])}
    return eval(code, vars(operator) | {"abs": abs, "__package__": None} | names)  # as in a script


def compare(code, ours, plain):
    """Apply an operation to both. Return their results, or None if either of them has none."""
    try:
        with np.errstate(all="raise"):
            expected = applied(code, np.array(plain)[()])
    except (ValueError, TypeError, IndexError, AttributeError, ArithmeticError):
        return None
    try:
        found = applied(code, ours)
        if isinstance(found, pyo.Var):  # a beamformer's `real` and `imag` refuse their first use
            found = 1 * found
    except miso.InputError:
        return None
    except TypeError:
        # A plain array's dot goes on after an entry has refused, and then fails in one of two ways.
        if code != "M.dot(x)" or compare("np.dot(M, x)", ours, plain) is not None:
            raise
        return None
    assert np.shape(value_of(found)) == np.shape(expected), code
    assert np.allclose(value_of(found), expected, atol=1e-9), code
    return found, expected


@pytest.mark.parametrize("start", STARTS)
def test_each_operation_is_numpys_or_is_refused(start):
    make, plain = STARTS[start]
    m = valued_model()
    for code in operations(LINEAR + OTHER):
        compare(code, make(m), plain)


def test_a_refusal_inside_dot_does_not_depend_on_pythons_cache_of_methods(monkeypatch):
    clear = getattr(sys, "_clear_internal_caches", None) or sys._clear_type_cache
    monkeypatch.setattr(miso.InputError, "__init__", lambda *_: clear())
    amplitudes = A @ valued_model().w
    for code in ("x.dot(M)", "x.dot(B)", "np.dot(M, x.T)", "np.inner(x, M)"):
        with pytest.raises(miso.InputError):
            applied(code, amplitudes)


@pytest.mark.parametrize(
    "start",
    ["phases", "channels", "scattering", "two surfaces", "beamformer", "amplitudes", "entries"],
)
def test_linear_operations_are_not_refused(start):
    make, plain = STARTS[start]
    m = valued_model()
    for code in operations(LINEAR):
        if compare(code, make(m), plain) is None:
            with pytest.raises((ValueError, IndexError)):
                applied(code, plain.copy())


@pytest.mark.parametrize("start", STARTS)
def test_random_chains_of_operations(start):
    make, first = STARTS[start]
    m, rng, codes = valued_model(), np.random.default_rng(0), operations(LINEAR + OTHER)
    lengths = Counter()
    for _ in range(60):
        ours, plain, length = make(m), first, 0
        for code in rng.choice(codes, 6):
            is_ours = isinstance(ours, Symbolic) or type(ours).__name__ == "SymbolicArray"
            if is_ours and 0 < np.size(plain) <= 27 and (results := compare(code, ours, plain)):
                (ours, plain), length = results, length + 1
        lengths[length] += 1
    assert lengths[3] + lengths[4] + lengths[5] + lengths[6] >= 10


QUESTIONS = """
np.any(x); np.any(0 * x); x.all(); np.all(np.triu(x), axis=0); np.nonzero(np.triu(x))[1]
np.count_nonzero(np.tril(x)); np.array_equal(x, x); np.array_equal(x, x.T); np.array_equal(x, x[0])
np.array_equal(x, x.conj().T); np.nansum(x); np.nanmean(x, axis=0)
"""
MATRICES = """
np.matrix(M) * x; x * np.matrix(M); (np.matrix(M) @ x) * M; (np.matrix(M) @ x)[0]
(x + np.matrix(M)) * x; (x @ np.matrix(M)).H; (x * np.matrix(M)).imag; np.multiply(np.matrix(M), x)
"""


@pytest.mark.filterwarnings("ignore:the matrix subclass")
@pytest.mark.parametrize("code", operations(QUESTIONS + MATRICES))
def test_entries_answer_questions_and_take_numpys_matrices(code):
    assert compare(code, valued_model().Q.entries(), (Q + Q.conj().T) / 2)


@pytest.mark.filterwarnings("ignore:the matrix subclass")
@pytest.mark.parametrize("start", ["phases", "channels", "diagonal", "beamformer", "amplitudes"])
@pytest.mark.parametrize("code", ["np.matrix(M) * x", "x * np.matrix(M)"])
def test_a_star_beside_numpys_matrix_is_refused(code, start):
    with pytest.raises(miso.InputError, match="@"):
        applied(code, STARTS[start][0](valued_model()))


def changed_in_place(x):
    x = x * np.ones((N, 1))
    same, row, turned, entry, twin = x, x[0], x.T, x[0, 0], x.conj()
    for each in x:
        each *= 2j
    row += x[1]
    turned /= W[2]
    entry *= 3
    return [same[0], row, turned[1], entry * np.ones(N), twin[2]]


@pytest.mark.parametrize("start", ["phases", "scattering", "one hop", "beamformer", "entries"])
def test_changes_in_place_reach_the_views(start):
    make, plain = STARTS[start]
    m = valued_model()
    assert value_of(changed_in_place(make(m))) == pytest.approx(np.array(changed_in_place(plain)))


def test_a_power_outlives_a_change_in_place():
    m = valued_model()
    channel, amplitudes = m.t @ A, A @ m.one
    powers = [m.Q.gain(channel), miso.norm(amplitudes)]
    before = value_of(powers)
    channel *= 2
    amplitudes *= 4
    assert value_of(powers) == pytest.approx(before)
    assert value_of([m.Q.gain(channel), miso.norm(amplitudes)]) == pytest.approx(4 * before)


@pytest.mark.parametrize("change", [lambda x, y: operator.imul(x, 2), lambda x, y: y.__imul__(2)])
def test_a_copy_that_stands_for_a_view_is_not_changed_in_place(change):
    channel = valued_model().t @ A
    with pytest.raises(miso.InputError, match=r"a = a \+ b"):
        change(channel, channel.reshape(1, N))


@pytest.mark.parametrize(
    "power",
    [
        lambda t, w, all_w: abs(W[1] @ (t[None].T * A) @ w),
        lambda t, w, all_w: abs(W @ (-np.diag(t) / 2) @ A @ w),
        lambda t, w, all_w: abs(w.conj() @ (np.diag(t) @ A)),
        lambda t, w, all_w: abs(np.vdot(t @ A, w)),
        lambda t, w, all_w: abs(np.einsum("km,m,mn->kn", W, t, A) @ all_w),
        lambda t, w, all_w: abs(np.dot(np.stack([t @ A, W[2]]), all_w)).sum(0),
        lambda t, w, all_w: abs(np.diag(t) @ all_w),
        lambda t, w, all_w: abs(np.stack([A, W]) @ all_w),
        lambda t, w, all_w: np.linalg.norm(A * t @ all_w, axis=1),
        lambda t, w, all_w: np.linalg.norm(all_w),
        lambda t, w, all_w: abs(W @ (A * t @ all_w)),
        lambda t, w, all_w: abs(w.conj() @ (A * t) @ W[1] - 2j * np.vdot(w, t)),
        lambda t, w, all_w: abs(np.array([W[1] @ w, W[2] @ w]) * 2j),
    ],
)
def test_received_powers_are_numpys(power):
    m = valued_model()
    found, expected = value_of(power(m.t, m.one, m.w)), power(T, W[0], W.T)
    assert np.shape(found) == np.shape(expected) and found == pytest.approx(expected)


def test_an_amplitude_through_a_surface_has_no_parts():
    m = valued_model()
    amplitudes = (A * m.t) @ m.one
    assert isinstance(amplitudes[0], PhasedAmplitude)
    for code in ("x.real", "x.imag", "x[0].real", "x[0] + 1", "x.conj()", "x * x", "x[0] == 0"):
        with pytest.raises(miso.InputError, match="whole channel"):
            applied(code, amplitudes)


@pytest.mark.parametrize("code", ["x.T", "2 * x", "abs(x)", "x @ v", "np.sum(x)", "x.conj()"])
def test_indexed_beamformers_name_the_way_to_their_matrix(code):
    with pytest.raises(miso.InputError, match=r"numpy.eye\(antennas\) @ w"):
        applied(code, valued_model().w)


@pytest.mark.parametrize("code", ["M @ x", "np.trace(x)", "np.real(x)", "np.linalg.norm(x)"])
def test_a_covariance_is_its_matrix(code):
    assert value_of(np.asarray(applied(code, valued_model().Q))) == pytest.approx(applied(code, Q))


def test_a_list_of_covariances_names_their_entries():
    with pytest.raises(miso.InputError, match=r"entries\(\)"):
        applied("np.stack([x, x])", valued_model().Q)


def test_entries_stay_complex_beside_pyomos_variables():
    m = valued_model()

    def mixed(x, entries):
        square = x * entries + (x * np.eye(N) - entries.T) / x
        return np.block([[square, x * np.ones((N, 1))], [W[:1], x]]).conj()

    for part in (np.real, np.imag):
        assert value_of(part(mixed(m.x, m.Q.entries()))) == pytest.approx(part(mixed(0.7, Q)))


def test_a_large_diagonal_is_never_written_out():
    m = pyo.ConcreteModel()
    m.t = miso.Phases(400)
    assert (np.ones(400) @ (-np.diag(m.t).conj().T / 2) @ np.ones((400, 2))).shape == (2,)
    with pytest.raises(miso.InputError, match="only @"):
        np.diag(m.t) + np.eye(400)


def test_a_channel_with_a_new_axis_is_solved_as_written():
    def channel(t):
        return W[0] + W[1] @ (t[None].T * A)

    m = pyo.ConcreteModel()
    m.t, m.w = miso.Phases(N, levels=2), miso.Beamformer(antennas=N)
    m.channel = channel(m.t)
    m.heard = pyo.Constraint(expr=abs(m.channel @ m.w) ** 2 >= 1)
    m.power = pyo.Objective(expr=miso.norm(m.w) ** 2)
    best = max(np.linalg.norm(channel(2.0 * np.array(t) - 1)) for t in np.ndindex(2, 2, 2))
    results = solve(pickle.loads(pickle.dumps(m)))
    assert results.problem.upper_bound == pytest.approx(best**-2, rel=1e-5)
