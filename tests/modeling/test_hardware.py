"""Surfaces and phase shifters in hand-written models, and the programs that are read from them."""

import pickle
import tracemalloc

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_miso as miso
from pyomo_miso.reading.affine import Affine
from pyomo_miso.reading.extent import extent_of
from pyomo_miso.reading.judge import judge
from pyomo_miso.reading.linear import is_semidefinite
from pyomo_miso.reading.program import Solution
from pyomo_miso.reading.walker import walk
from pyomo_miso.scenarios.panels import Connected, Elements
from tests.support import ROOT
from tests.support.reference import rayleigh, solve

D, R, G, W = rayleigh(0, 2), rayleigh(1, 4), rayleigh(2, 4, 2), rayleigh(3, 2)
KINDS = {
    "plain": (lambda: miso.Phases(4, 4), lambda t: D + (R * t) @ G),
    "absorbing": (lambda: miso.Phases(4, absorbing=True), lambda t: D + t.conj() @ G),
    "star": (lambda: miso.Phases(4, 3, sides=2), lambda t: t[0] @ G + R @ np.diag(t[1]) @ G),
    "connected": (lambda: miso.Scattering(4, symmetric=True), lambda T: D + R @ T @ G),
    "groups": (lambda: miso.Scattering(4, 2), lambda T: D + R @ (T.conj().T @ G)),
    "shifters": (lambda: miso.Shifters(4, 2, levels=8), lambda F: R @ F),
}


def setting(block, seed=0):
    """A random value that it can take, in its own shape."""
    coefficients = block._panel.random(np.random.default_rng(seed), 1)[0]
    if not isinstance(block, miso.Scattering):
        return coefficients.reshape(block.shape)
    groups = coefficients.reshape(block._panel.shape)
    return np.einsum("gab,gh->gahb", groups, np.eye(len(groups))).reshape(block.shape)


def most_heard(channel, **blocks):
    m = pyo.ConcreteModel()
    for name, block in blocks.items():
        m.add_component(name, block)
        block.set_vector(setting(block))
    m.w = miso.Beamformer(antennas=2)
    m.w.set_vector(W)
    m.heard = pyo.Objective(expr=abs(channel(*blocks.values()) @ m.w) ** 2, sense=pyo.maximize)
    return m


def model_of(kind):
    make, channel = KINDS[kind]
    return most_heard(channel, t=make()), channel


def gains_of(program):
    return [gain for affine, _ in program.expressions() for gain in affine.linear]


@pytest.mark.parametrize("kind", KINDS)
def test_a_model_and_its_copies_have_numpys_value(kind):
    m, channel = model_of(kind)
    assert m.t.vector() == pytest.approx(setting(m.t))
    scaled = m.clone()
    scaled.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    scaled = pyo.TransformationFactory("core.scale_model").create_using(scaled)
    for copy in (m.clone(), pickle.loads(pickle.dumps(m)), scaled, m):
        assert copy.t.vector() == pytest.approx(setting(m.t))
        copy.t.set_vector(setting(m.t, 1))
        expected = abs(channel(setting(m.t, 1)) @ W) ** 2
        assert pyo.value(next(copy.component_objects(pyo.Objective))) == pytest.approx(expected)
        program = walk(copy)
        assert judge(program, program.present())[:2] == (pytest.approx(expected), {})


@pytest.mark.parametrize("kind", KINDS)
def test_a_programs_coefficients_and_scalars_are_inverse(kind):
    m, channel = model_of(kind)
    program = walk(m)
    surface, (gain,) = program.surface, gains_of(program)
    (coefficients,) = surface.panels[0].random(np.random.default_rng(1), 1)
    scalars = surface.scalars(coefficients)
    assert surface.coefficients(scalars) == pytest.approx(coefficients)
    program.load(Solution(program.present().factors, scalars))
    h = channel(m.t.vector())
    factors = coefficients.conj() if gain.conjugated[0] else coefficients
    assert gain.paths[0] + factors @ gain.paths[1:] == pytest.approx(h)
    assert np.linalg.eigvalsh(gain.factored.matrix() - np.outer(h.conj(), h))[0] >= 0


@pytest.mark.parametrize("kind", KINDS)
def test_a_value_that_it_cannot_take_is_not_set_judged_feasible_or_fixed(kind):
    m, channel = model_of(kind)
    with pytest.raises(miso.InputError, match="t cannot take this value"):
        m.t.set_vector(1.5 * setting(m.t) / abs(setting(m.t)).max())
    with pytest.raises(miso.InputError, match="has shape"):
        m.t.set_vector(np.ones(3))
    m.t.fix()
    program = walk(m)
    assert program.surface is None
    assert gains_of(program)[0].factored.rows[0] == pytest.approx(channel(setting(m.t)))
    m.t._variables()[-1].value += 1.1
    with pytest.raises(miso.ModelError, match="'t' is fixed at a value that it cannot take"):
        walk(m)
    m.t.unfix()
    program = walk(m)
    (name,) = judge(program, program.present()).violations
    assert name.endswith("of t")


@pytest.mark.parametrize(
    "wrong, words",
    [
        (lambda: miso.Scattering(4, 2).set_matrix(np.eye(4)[::-1]), "diagonal blocks of size 2"),
        (lambda: miso.Scattering(2, symmetric=True).set_matrix([[0, 1], [-1, 0]]), "symmetric"),
        (lambda: miso.Scattering(4, 3), "must divide"),
        (lambda: miso.Scattering(300), "over the limit"),
        (lambda: miso.Phases(4, sides=[0, 1]), "number of sides"),
        (lambda: miso.Phases(4, absorbing=0.8), "True or False"),
        (lambda: miso.Shifters(4, 0), "chains"),
        (lambda: miso.Shifters(4, 2).set_matrix(np.ones((2, 4))), r"\[antenna, chain\]"),
    ],
)
def test_bad_arguments_are_explained(wrong, words):
    block = pyo.ConcreteModel()
    with pytest.raises(miso.InputError, match=words):
        block.t = wrong()


def test_whole_elements_and_groups_can_be_fixed_among_several_components():
    def channel(s, T, t):
        return D + t.conj() @ G + R @ T @ G + s[1] @ G

    m = most_heard(channel, s=miso.Phases(4, sides=2), T=miso.Scattering(4, 2), t=miso.Phases(4))
    m.other = pyo.Constraint(expr=m.w.gain(m.s[0] @ G) <= 1e3)
    for variable in (m.s.angle[:, 1], m.s.amplitude[:, 1]):
        variable.fix()
    for entry in np.ndindex(2, 2):
        m.T.real_part[entry].fix()
        m.T.imag_part[entry].fix()
    program = walk(m)
    surface = program.surface
    assert surface.name == "t, T, s"
    assert surface.panels == (Elements(4), Connected(1, 2), Elements(3, sides=2))
    first, second = gains_of(program)
    assert (first.conjugated, second.conjugated) == ((True, False, False), (None, None, False))
    rng, fixed = np.random.default_rng(5), m.s.vector()[:, 1]
    scalars = surface.scalars(np.hstack([panel.random(rng, 1)[0] for panel in surface.panels]))
    program.load(Solution(program.present().factors, scalars))
    assert (m.s.vector()[:, 1] == fixed).all()
    s, T, t = m.s.vector(), m.T.matrix(), m.t.vector()
    assert first.at(scalars).rows[0] == pytest.approx(channel(s, T, t))
    assert second.at(scalars).rows[0] == pytest.approx(s[0] @ G)
    m.s.amplitude[0, 2].fix()
    with pytest.raises(miso.ModelError, match=r"'s.angle\[0,2\]' is free, but"):
        walk(m)


def test_a_further_component_is_added_in_place_unless_a_view_would_miss_it():
    m = most_heard(lambda t, s: t @ G, t=miso.Phases(4), s=miso.Phases(4, 2))
    h = same = m.t @ G
    h += m.s @ G
    expected = abs((m.t.vector() + m.s.vector()) @ G @ W) ** 2
    assert pyo.value(m.w.gain(same)) == pytest.approx(expected)
    row = np.stack([m.t @ G, D])[0]
    with pytest.raises(miso.InputError, match=r"a = a \+ b"):
        row += m.s @ G


@pytest.mark.parametrize(
    "make, channel, size",
    [
        (lambda: miso.Phases(512), lambda t, R, G, k: t @ (R[k, :, None] * G), 512),
        (lambda: miso.Phases(512), lambda t, R, G, k: (R @ np.diag(t) @ G)[k], 512),
        (lambda: miso.Phases(512, sides=2), lambda t, R, G, k: (R[k] * t[k % 2]) @ G, 1024),
        (lambda: miso.Scattering(64), lambda T, R, G, k: R[k] @ T.conj().T @ G, 4096),
    ],
)
def test_a_channel_that_is_rebuilt_for_each_beam_is_held_once(make, channel, size):
    users, antennas = 6, 8
    m = pyo.ConcreteModel()
    m.t, m.w = make(), miso.Beamformer(range(users), antennas=antennas)
    R, G = rayleigh(0, users, m.t.elements), rayleigh(1, m.t.elements, antennas)
    tracemalloc.start()
    try:
        heard = [abs(channel(m.t, R, G, k) @ w) ** 2 for k in m.w for w in m.w.values()]
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 5 * 16 * users * size * antennas
    m.heard = pyo.Objective(expr=sum(heard))
    gains = gains_of(walk(m))
    assert len(gains) == users**2
    assert len({id(g.paths) for g in gains}) == len({id(g.factored) for g in gains}) == users


def test_the_power_of_a_hybrid_array_shares_its_paths_among_the_beams():
    m = pyo.ConcreteModel()
    m.F, m.w = miso.Shifters(4, 2), miso.Beamformer(range(3), antennas=2)
    m.F.set_matrix(setting(m.F))
    for k in m.w:
        m.w[k].set_vector(G[k])
    m.power = pyo.Objective(expr=miso.norm(m.F @ m.w) ** 2)
    assert pyo.value(m.power) == pytest.approx(np.linalg.norm(setting(m.F) @ G[:3].T) ** 2)
    assert len({id(gain.paths) for gain in gains_of(walk(m))}) == 4


def test_a_gain_through_a_surface_is_not_taken_to_outweigh_another():
    m, _ = model_of("plain")
    m.heard.expr -= 1e-3 * m.w.trace()
    objective = walk(m).objective
    assert not is_semidefinite(objective)
    assert is_semidefinite(objective + Affine(linear={list(objective.linear)[1]: 1.0}))


def test_a_ceiling_through_a_surface_does_not_limit_the_power():
    m, _ = model_of("plain")
    m.ceiling = pyo.Constraint(expr=m.heard.expr <= 1)  # a beam can avoid that receiver
    m.heard.expr = m.w.trace()
    program = walk(m)
    assert extent_of(program).of(program.objective).upper == np.inf


ACTIVE = """
m.a[0] * m.t[0]; a * m.t; np.diag(a) @ np.diag(m.t); m.x * m.T; c[0] * m.t; R @ np.diag(a)
miso.norm(R * m.t); abs(m.t[0]) ** 2; np.vdot(m.t, m.t); miso.norm(np.diag(m.t)); miso.norm(m.T)
np.diag(m.t) @ G @ m.Q; m.t.set_vector(2 * np.ones(4)); miso.Phases(4, active=True)
read(m.w.gain(m.b @ G) / (1 + m.b.amplitude[0] ** 2))
m.b.amplitude.setub(9) or read(m.w.gain(m.b @ G))
"""
POSITIONS = """
np.exp(1j * m.x); np.exp(2j * np.pi * a); np.exp(m.x * D); pyo.cos(m.x) + 1j * pyo.sin(m.x)
m.Q.gain([pyo.cos(m.x), 1]); a[:2] @ m.w; m.Q.gain(c @ G); c[:2] @ m.w; c[0] * m.w[0]; np.exp(c)
c[:2] @ m.Q @ c[:2].conj(); m.Q.trace(np.outer(c[:2], c[:2].conj()))
read(pyo.cos(m.x) * m.Q.trace())
"""
PRODUCTS = "m.t @ m.F; R @ m.T @ m.F; m.t @ (m.F @ m.w); m.t * m.b"


@pytest.mark.parametrize(
    "spellings, words",
    [
        (ACTIVE, "active surface"),
        (POSITIONS, "antenna positions are not covered.*grid.*antenna selection"),
        (PRODUCTS, "surface beside a hybrid array"),
    ],
    ids=["active", "positions", "products"],
)
def test_hardware_that_is_not_covered_is_refused_by_name(spellings, words):
    def read(expression):
        m.objective = pyo.Objective(expr=expression)
        walk(m)

    for code in filter(None, map(str.strip, spellings.replace("\n", ";").split(";"))):
        m = pyo.ConcreteModel()
        m.t, m.b = miso.Phases(4), miso.Phases(4, absorbing=True)
        m.T, m.F = miso.Scattering(4), miso.Shifters(4, 2)
        m.w, m.Q = miso.Beamformer(antennas=2), miso.Covariance(antennas=2)
        m.x, m.a = pyo.Var(), pyo.Var(range(4))
        a = np.array([*m.a.values()])
        c = np.array([miso.Complex(pyo.cos(x), pyo.sin(x)) for x in a])
        with pytest.raises(miso.InputError, match=words):
            eval(code, globals() | {"m": m, "a": a, "c": c, "read": read})


def test_a_complex_factor_stays_pyomos_type_error():
    x = pyo.Var()
    x.construct()
    for factor in (1j, 1j, "text"):
        with pytest.raises(TypeError) as raised:
            x * factor
        assert isinstance(raised.value, miso.InputError) == (factor == 1j)


def test_a_surface_that_an_earlier_release_pickled_is_solved():
    """Its channel is (1 + 1j conj(t[0]) + 2 conj(t[1])) [1, 1j], and it must hear a power of 1."""
    m = pickle.loads((ROOT / "tests/data/surface-1.pickle").read_bytes())
    assert solve(m).problem.upper_bound == pytest.approx(1 / 32, rel=1e-4)
    assert m.t.vector() == pytest.approx([1j, 1])
    for amplitude in (m.amplitude, m.h @ m.w, 4 * (m.theta @ [[1, 1j], [0, 0]])[0] @ m.w):
        assert pyo.value(abs(amplitude)) == pytest.approx(1, rel=1e-4)
