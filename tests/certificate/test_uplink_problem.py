"""An uplink in a certificate: format 6, its stored point, and `against`.

The proofs here are one ordinary leaf, which bounds each user as if it were alone.
"""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_miso as miso
from pyomo_miso.certificate.misocheck import format6
from pyomo_miso.certificate.misocheck.comparison import compare
from pyomo_miso.certificate.misocheck.pairing import rearranged
from pyomo_miso.certificate.misocheck.residuals import residuals_up
from pyomo_miso.certificate.misocheck.tree import CAPACITY, LAGRANGIAN
from pyomo_miso.forms.claims import Claim
from pyomo_miso.forms.links.engine.record import Record
from pyomo_miso.solving.route import read
from tests.support import stored
from tests.support.proofs import judge, with_entry
from tests.support.reference import rayleigh
from tests.support.uplinks import TOP, H, sinrs, uplink

POWERS = np.array([1.0, 2.5, 0.5])
ALONE = (abs(H) ** 2).sum(1)


def arrays_of(model, leaf=LAGRANGIAN):
    """Return a certificate of the model's present point, with the bound of the users' caps."""
    reading = read(model, certify=True)
    problem = reading.prepared.reduced
    point = reading.point(reading.program.present())
    value = reading.value(point)
    bound = 1e-6 + problem.values[0] @ problem.function_values(reading.prepared.ranges.highest)
    record = Record.of_root(reading.prepared, np.eye(problem.quantities)[problem.rows.start], leaf)
    arrays = reading.certificate(model, Claim(point, value, bound), record)
    return arrays | {"value": np.array(value), "bound": np.array(bound)}


def at_powers(model, powers=POWERS):
    model.p.set_values(dict(enumerate(powers)))
    return model


def without_interference():
    return at_powers(uplink(lambda m: sum(miso.log2(1 + ALONE[k] * m.p[k]) for k in m.K)))


def against(arrays, model, folder):
    np.savez(folder / "proof.npz", **arrays)
    return miso.verify(folder / "proof.npz", against=model)


@pytest.fixture(scope="module")
def arrays():
    return arrays_of(at_powers(uplink()))


def test_it_is_written_in_format_6_and_verified(arrays, tmp_path):
    assert arrays["version"] == 6 and np.array_equal(arrays["uplink"], H)
    verdict = against(arrays, uplink(), tmp_path)
    assert verdict, verdict.message
    assert verdict.value == pytest.approx(np.log2(1 + sinrs(H, POWERS)).sum(), 1e-12)
    assert verdict.bound == pytest.approx(np.log2(1 + TOP * ALONE).sum(), 1e-6)
    assert "/ (1 + residual('p[1]'))" in verdict.problem and "u['p[2]'] = [" in verdict.problem


def test_other_problems_have_the_array_only_if_their_leaves_need_format_6():
    plain = arrays_of(without_interference())
    assert plain["version"] == 2 and "uplink" not in plain and "share" not in plain
    newer = arrays_of(without_interference(), CAPACITY)
    assert newer["version"] == 6 and format6.read(newer).problem.uplink.shape == (3, 0)


def test_the_digest_covers_the_channels(arrays):
    other = arrays | {"uplink": H[::-1]}
    assert format6.read(arrays).digests.whole != format6.read(other).digests.whole


def test_a_value_that_leaves_the_residual_out_is_found_false(arrays, tmp_path):
    forged = arrays | {"value": np.log2(1 + POWERS * ALONE).sum()}
    assert "the solution is worth" in judge(forged, tmp_path).message
    hint = arrays["beams"], arrays["scalars"]
    assert "the stored point is worth" in stored.false_claim(forged, hint)
    assert stored.false_claim(arrays, hint) == ""
    lowered = arrays | {"bound": arrays["value"]}
    assert "beyond the bound" in stored.false_claim(lowered, hint) and not judge(lowered, tmp_path)


def test_a_floor_that_holds_only_without_the_residual_is_missed(arrays, tmp_path):
    floor = sinrs(H, POWERS) * [1 + 1e-7, 0, 0]
    assert "misses a rate floor" in judge(arrays, tmp_path, floor=floor).message


@pytest.mark.parametrize("shape", [(1, 1), (3, 5), (4, 2), (3, 3)])
@pytest.mark.parametrize("decibels", [-40, 10, 90])
def test_the_residual_is_rounded_up_and_only_a_little(shape, decibels):
    rng = np.random.default_rng(0)
    channels = rayleigh(1, *shape) * 10 ** rng.uniform(-3, 0, (shape[0], 1))
    problem = format6.read(arrays_of(at_powers(uplink(H=channels), np.ones(shape[0])))).problem
    powers = 10 ** (decibels / 10) * rng.uniform(0.1, 1, shape[0]) * (np.arange(shape[0]) != 2)
    exact = [stored.exact_loss(channels, stored.exact(powers), j) for j in problem.senders]
    excess = (1 + residuals_up(problem, powers)) / np.array(exact, dtype=float) - 1
    assert (excess >= 0).all() and (excess <= 1e-9).all()


MALFORMED = {
    "linear terms": with_entry("form", (0, 0), 1),
    "no multiple of one power": with_entry("steady", 0, 1.0),
    "has no channel": with_entry("uplink", 1, 0),
    "too small or too large": with_entry("uplink", 1, 1e-60),
    "share a level": lambda arrays: {
        "level": np.array([0, 1, 1]),
        "form": arrays["form"] - 1,
    },
    "misshapen": lambda arrays: {"uplink": H[:2]},
    "has a matrix": lambda arrays: {
        "size": np.array([2, 1, 1]),
        "vectors": np.tile(arrays["vectors"], 2),
        "beams": np.pad(arrays["beams"], ((0, 0), (0, 1), (0, 0))),
    },
    "has two links": lambda arrays: {
        "form": np.array([[3, 4], [8, 9], [5, 10]]),
        "weights": np.array([[1.0, 1], [-1, -1], [1, -1]]),
    },
}


@pytest.mark.parametrize("reason", MALFORMED)
def test_what_is_no_uplink_is_rejected(arrays, tmp_path, reason):
    assert reason in judge(arrays, tmp_path, **MALFORMED[reason](arrays)).message


def test_it_is_about_no_other_channels(arrays, tmp_path):
    turned = H.copy()
    turned[1, 1] *= 1j  # the same strengths, so only the array's channels tell
    assert "'p[1]' has another channel" in against(arrays, uplink(H=turned), tmp_path).message
    wider = uplink(H=np.pad(H, ((0, 0), (0, 1))))
    assert "its array has 2 antennas" in against(arrays, wider, tmp_path).message
    assert against(arrays, uplink(H=H * [[1j], [-1], [1]]), tmp_path)


def test_an_uplink_and_the_same_links_without_it_are_told_apart(arrays, tmp_path):
    plain = without_interference()
    for proof, model in ((arrays, plain), (arrays_of(plain), uplink())):
        verdict = against(proof, model, tmp_path)
        assert not verdict and "only one of the two is an uplink" in verdict.message


def test_the_rearranged_problem_has_the_given_channels(arrays, tmp_path):
    model = pyo.ConcreteModel()
    model.p = pyo.Var([2, 0, 1], bounds=(0, TOP))
    sinr = miso.mmse_sinr(1j * H, [model.p[k] for k in range(3)])
    model.goal = pyo.Objective(expr=sum(miso.log2(1 + g) for g in sinr[::-1]), sense=pyo.maximize)
    assert against(arrays, model, tmp_path)
    own, given = format6.read(arrays).problem, read(model).given_problem(model).problem
    pairing = compare(own, given)
    assert np.array_equal(rearranged(given, own, pairing).uplink, 1j * H)
    other = replace(given, uplink=2 * given.uplink)
    assert np.array_equal(rearranged(other, own, pairing).uplink, 2j * H)
