"""`mmse_sinr` as a Pyomo expression."""

import io
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_miso as miso
from pyomo_miso.sweeps.fingerprint import fingerprint
from tests.support.stored import exact, exact_loss


def exact_sinr(H, powers, noise, k):
    channels = H / np.sqrt(noise)
    return powers[k] * np.linalg.norm(channels[k]) ** 2 / exact_loss(channels, exact(powers), k)


def uplink(H, powers, noise=1):
    model = pyo.ConcreteModel()
    model.p = pyo.Var(range(len(H)), bounds=(0, None), initialize=dict(enumerate(powers)))
    sinr = miso.mmse_sinr(H, model.p, noise)
    model.sinr = pyo.Expression(range(len(H)), initialize=dict(enumerate(sinr)))
    return model


def values(model):
    return [pyo.value(sinr) for sinr in model.sinr.values()]


@pytest.mark.parametrize("shape", [(1, 1), (2, 4), (3, 3), (5, 2), (3, 1)])
@pytest.mark.parametrize("decibels", [-70, 0, 70])
def test_the_values_are_those_of_exact_arithmetic(shape, decibels):
    rng = np.random.default_rng(0)
    H = rng.normal(size=(*shape, 2)) @ [1, 1j] * 10 ** rng.uniform(-2, 0, (shape[0], 1))
    powers = 10 ** (decibels / 10) * rng.uniform(0.1, 1, shape[0])
    noise = rng.uniform(0.5, 2, shape[1])
    expected = [exact_sinr(H, powers, noise, k) for k in range(len(H))]
    np.testing.assert_allclose(values(uplink(H, powers, noise)), expected, rtol=1e-10)


def test_powers_may_be_multiples_params_and_numbers():
    H = np.array([[1, 0.5j], [0.3, 1], [1j, 1], [0, 0], [2, 1]])
    model = pyo.ConcreteModel()
    model.x = pyo.Var(initialize=0.5)
    model.level = pyo.Param(initialize=2, mutable=True)
    sinr = miso.mmse_sinr(H, [4 * model.x, model.level, 0, 1, np.float32(3)], noise=2)
    for level in (2, 7):
        model.level = level
        expected = [exact_sinr(H, [2, level, 0, 1, 3], [2, 2], k) for k in range(5)]
        np.testing.assert_allclose([pyo.value(own) for own in sinr], expected, rtol=1e-12)
    model.x = -1
    with pytest.raises(ValueError, match="negative power"):
        pyo.value(sinr[1])


def test_a_model_can_be_cloned_pickled_printed_and_fingerprinted():
    H = np.array([[1, 0.5j], [0.3, 1]])
    model = uplink(H, [1, 2])
    digest = fingerprint(model)
    before = values(model)
    assert fingerprint(model) == digest == fingerprint(uplink(H, [1, 2]))
    assert digest != fingerprint(uplink(2 * H, [1, 2]))
    for copy in (model.clone(), pickle.loads(pickle.dumps(model))):
        assert values(copy) == before
        copy.p[1] = 0
        assert values(copy) == pytest.approx([1.25, 0]) and values(model) == before
    text = io.StringIO()
    model.pprint(text)
    assert "mmse_sinr(p[0], ...)[1]" in text.getvalue()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2], [1, 1]), r"\[user, antenna\]"),
        (([[1, np.nan]], [1]), "NaN"),
        ((np.eye(2), [1, 1, 1]), "3 powers for 2 users"),
        ((np.eye(2), 1), "1 powers for 2 users"),
        ((np.eye(2), [1, -1]), "not negative"),
        ((np.eye(2), [1, 1j]), "real"),
        ((np.eye(2), np.eye(2)), "one number"),
        ((np.eye(2), [1, 1], 0), "noise must be positive"),
        ((np.eye(2), [1, 1], [1, 1, 1]), "noise has shape"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(miso.InputError, match=message):
        miso.mmse_sinr(*arguments)
