"""False claims that the checker must reject, in each format."""

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_miso as miso
from benchmarks.cases.kinds import KINDS
from benchmarks.cases.reference import CASES, built
from pyomo_miso.certificate.misocheck.verification import CHECKER_FAULT, FORMATS
from tests.support import DATA, traps
from tests.support.proofs import certified, judge, with_entry


def spliced(proof, start, end, /, **entry):
    """With entries start to end replaced by one or none."""
    return {
        name: np.concatenate(
            [proof[name][:start], [entry[name]] if entry else proof[name][:0], proof[name][end:]]
        )
        for name in ("axis", "point", "proof")
    }


def changed(name, rule):
    return lambda proof: {name: rule(proof[name])}


BOTH = {
    "lower bound": (lambda p: {"bound": p["value"] + 1e-9}, "prove only"),
    "higher value": (changed("value", lambda x: x + 1e-4), "is worth"),
    "louder beams": (changed("beams", lambda x: x * 1.001), "power"),
    "shrunk root": (changed("upper", lambda x: x * 0.999), "root box"),
    "NaN bound": (changed("bound", lambda x: np.nan), "no number"),
    "moved splits": (changed("point", lambda x: x * 1e9), "outside"),
    "no tree": (lambda p: spliced(p, 0, len(p["axis"])), "do not cover"),
    "one leaf": (
        lambda p: spliced(p, 0, len(p["axis"]), axis=-1, point=0.0, proof=0),
        "prove|cover",
    ),
    "pickle": (changed("names", lambda x: np.array([{}])), "cannot be read"),
    "wrong shape": (changed("upper", lambda x: x[1:]), "misshapen"),
    "newer format": (changed("version", lambda x: max(FORMATS) + 1), "format"),
}
FORGERIES = {
    1: BOTH
    | {
        "missed floor": (changed("floors", lambda x: x + 50), "rate floor"),
        "raised root": (changed("lower", lambda x: x + 1e-3), "root box"),
        "stronger channel": (changed("channel", lambda x: x * 1.01), "is worth"),
        "larger budget": (changed("budgets", lambda x: x * 1.1), "root box"),
        "indefinite limit": (changed("limits", np.negative), "not PSD"),
        "dear power": (changed("limit_prices", lambda x: x + 1), "prove only"),
        "negative prices": (changed("limit_prices", np.negative), "negative"),
        "no rate weights": (changed("rate_weights", np.zeros_like), "prove only"),
        "huge prices": (changed("level_prices", lambda x: x * 1e140), "prove only|free"),
        "NaN prices": (changed("level_prices", lambda x: x * np.nan), "no number"),
    },
    2: BOTH
    | {
        "missed floor": (changed("floor", lambda x: x + 50), "breaks|floor|range"),
        "stronger channel": (changed("vectors", lambda x: x * 1.01), "is worth"),
        "larger budget": (
            changed("constant", lambda x: x * np.append([1, 1], 0 * x[2:] + 1.1)),
            "root box",
        ),
        "negative prices": (changed("multipliers", np.negative), "negative|another objective"),
        "no prices": (changed("multipliers", np.zeros_like), "prove only|another objective"),
        "NaN prices": (changed("multipliers", lambda x: x * np.nan), "no number"),
    },
}


@pytest.fixture(scope="module")
def proofs(tmp_path_factory):
    """For each format, one with a single tree and one with carrier splits."""
    return {
        1: [dict(np.load(DATA / f"certificate-1{end}.npz")) for end in ("-pair", "")],
        2: [
            certified(built(CASES[name]), tmp_path_factory.mktemp("proof"))
            for name in ("bc_k4_n4_10dB", "ic_k2_c4")
        ],
    }


@pytest.mark.parametrize("version, name", [(v, name) for v in FORGERIES for name in FORGERIES[v]])
def test_forgery(proofs, version, name, tmp_path):
    change, words = FORGERIES[version][name]
    for proof in proofs[version]:
        verdict = judge(proof, tmp_path, **change(proof))
        assert not verdict and any(word in verdict.message for word in words.split("|")), verdict


@pytest.mark.slow
@pytest.mark.parametrize("version", FORGERIES)
def test_every_dropped_leaf_is_missed(proofs, version, tmp_path):
    for proof in proofs[version]:
        for leaf in np.flatnonzero(proof["axis"] < 0)[-15:]:
            assert not judge(proof, tmp_path, **spliced(proof, leaf, leaf + 1))


def test_a_better_channel_that_the_solution_does_not_use(tmp_path):
    proof = certified(built(CASES["ic_k8_n1"]), tmp_path)
    silent, levels = np.argmin(abs(proof["beams"][:, 0, 0])), len(proof["level_carrier"])
    signals = (proof["form"] >= levels) & (proof["form"] < levels + len(proof["level"]))
    weights = proof["weights"].copy()
    weights[silent, signals[silent]] *= 1e4
    unsolved = {"beams": proof["beams"][:0], "value": -np.inf}
    assert judge(proof, tmp_path, **unsolved)
    assert "prove only" in judge(proof, tmp_path, weights=weights, **unsolved).message


@pytest.mark.parametrize("version, labels", [(1, "carrier"), (2, "covariance_carrier")])
def test_forged_carrier_splits(proofs, version, labels, tmp_path):
    proof = proofs[version][1]
    assert len(proof["split_prices"])
    for change in (
        {labels: np.arange(8)},
        {"split_prices": proof["split_prices"] / 2},
        {"split_upper": proof["split_upper"] * 0.999},
    ):
        assert not judge(proof, tmp_path, **change)


def test_negative_priced_total_does_not_empty_a_box(proofs, tmp_path):
    """Two splits at a huge price on power would hide all but a corner of the box."""
    proof, corner = proofs[1][0], 1e-8
    forged = {
        "axis": np.array([-1, -1, 0, 1, -1, -2, -2]),
        "point": np.array([0, 0, corner, corner, 0, 0, 0]),
        "proof": np.array([0, 1, -1, -1, 2, 1, 0]),
        "level_prices": np.array([[-100.0, 0], [0, -100], [1e4, 1e4]]),
        "limit_prices": np.zeros((3, 2)),
        "rate_weights": np.array([proof["weights"]] * 3),
        "carrier": np.array([0, 0]),
        "split_prices": np.full((2, 2), 1e3),
        "split_lower": np.diag([corner, corner]),
        "split_upper": np.array([proof["upper"]] * 2),
    }
    verdict = judge(proof, tmp_path, **forged, beams=0 * proof["beams"], value=0.0, bound=0.01)
    assert "prove only" in verdict.message


def mutated(proof, rng):
    """With one array of the proof changed; those that state the problem stay."""
    names = "multipliers level_prices limit_prices rate_weights point axis proof starts upper"
    names += " split_prices split_lower split_upper"
    name = rng.choice([name for name in names.split() if name in proof and proof[name].size])
    array = proof[name].copy()
    chosen = rng.random(array.shape) < rng.choice([0.02, 0.3, 1])
    if array.dtype.kind == "f":
        array[chosen] *= rng.choice([0, -1, 1e-9, 0.5, 0.97, 1.03, 2, 1e3, 1e12])
    else:
        array[chosen] = rng.integers(-3, array.max() + 2, chosen.sum())
    return proof | {name: array}


def search_for_a_forgery(proof, folder, tries):
    """Mutations that keep the proof readable pile up, so the search walks away from the start."""
    rng, value = np.random.default_rng(0), float(proof["value"])
    false = {"value": -np.inf, "bound": value - 1e-5 * abs(value)}
    proof = proof | {"beams": proof["beams"][:0]} | false
    assert "prove only" in judge(proof, folder).message
    walked = proof
    for step in range(tries):
        walked = mutated(proof if step % 8 == 0 else walked, rng)
        verdict = judge(walked, folder)
        assert not verdict
        if "prove only" not in verdict.message:
            walked = proof


@pytest.mark.slow
@pytest.mark.parametrize("split", [0, 1])
@pytest.mark.parametrize("version", FORGERIES)
def test_no_mutation_proves_a_bound_under_the_value(proofs, version, split, tmp_path):
    search_for_a_forgery(proofs[version][split], tmp_path, 40 if split else 200)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_no_mutation_proves_it_for_any_kind(kind, tmp_path):
    proof = certified(KINDS[kind](np.random.default_rng(0), 2, 2, 10.0), tmp_path)
    search_for_a_forgery(proof, tmp_path, 12)


@pytest.mark.parametrize(
    "sample, change, words",
    [
        ("table", changed("heights", lambda x: 2 * x), "prove only"),
        ("table", changed("knots", lambda x: x / 2), "prove only"),
        ("table", with_entry("heights", -1, 1e3), "convex and then concave"),
        ("table", with_entry("heights", -1, 0.0), "falls"),
        ("table", with_entry("heights", 0, -1.0), "start at zero"),
        ("table", with_entry("knots", 2, 0.0), "out of order"),
        ("table", changed("table_starts", lambda x: x + 1), "out of order"),
        ("table", changed("parameter", lambda x: x + 0.5), "no table"),
        ("shares", changed("share", lambda x: x[::-1]), "prove only"),
        ("shares", changed("share", lambda x: 0 * x), "no scalar"),
        ("shares", changed("floor", np.zeros_like), "within (0, 1]"),
        ("shares", changed("floor", lambda x: x / 10), "root box"),
        ("shares", changed("top", lambda x: 2 * x), "within (0, 1]"),
        ("shares", with_entry("function", 0, "mse"), "plain rate"),
        ("shares", with_entry("steady", 0, 1.0), "plain rate"),
    ],
)
def test_forged_tables_and_time_shares(sample, change, words, tmp_path):
    proof = dict(np.load(DATA / f"certificate-3-{sample}.npz"))
    assert judge(proof, tmp_path)
    proof |= {"beams": proof["beams"][:0], "value": -np.inf}
    verdict = judge(proof, tmp_path, **change(proof))
    assert not verdict and words in verdict.message, verdict


@pytest.mark.slow
def test_no_mutation_of_tangents_proves_it(tmp_path):
    H = np.random.default_rng(0).uniform(0.1, 1, (4, 4, 1))
    proof = certified(miso.interference_channel(H, 100, alpha=1), tmp_path)
    assert proof["axis"].tolist() == [-3]
    search_for_a_forgery(proof, tmp_path, 100)


def test_negative_total_of_a_carrier_is_still_a_bound(proofs, tmp_path):
    proof = proofs[2][1]
    shifted = {"constant": proof["constant"] - 100 * np.eye(len(proof["constant"]))[0]}
    shifted |= {"beams": proof["beams"][:0], "value": -np.inf}
    assert judge(proof, tmp_path, **shifted, bound=proof["bound"] - 100 + 1e-6)
    assert not judge(proof, tmp_path, **shifted, bound=proof["value"] - 100.01)


def test_dear_signals_need_the_limits_to_pay_for_them(proofs, tmp_path):
    proof = proofs[2][0]
    prices = [0.0] * len(proof["level_carrier"]) + [1e6] * len(proof["level"])
    forged = {"multipliers": np.append(prices, np.eye(len(proof["constant"]))[0])}
    assert "prove only" in judge(proof, tmp_path, **forged, starts=0 * proof["starts"]).message


def unsolved_and_low(proof):
    return proof | {"beams": proof["beams"][:0], "value": -np.inf, "bound": 1e-3}


def test_a_split_at_negative_zero_empties_no_box(proofs, tmp_path):
    proof = unsolved_and_low(proofs[2][0])
    levels, rows = len(proof["level_carrier"]), len(proof["constant"])
    forged = {
        "axes": np.arange(levels),
        "upper": np.full(2 * levels, 1e6),
        "axis": np.append(levels + np.arange(levels), np.full(levels + 1, -1)),
        "point": np.full(2 * levels + 1, -0.0),
        "proof": np.zeros(2 * levels + 1, dtype=int),
        "multipliers": np.append(np.zeros(2 * levels), np.eye(rows)[0]),
        "starts": np.array([0]),
    }
    assert "prove only" in judge(proof, tmp_path, **forged).message


@pytest.mark.parametrize("entry", [0.0, 5e-324, 1e-170])
def test_a_null_on_a_vector_of_zeros_shuts_nothing(entry, tmp_path):
    m = miso.broadcast_channel(traps.H, 10)
    m.null = pyo.Constraint(expr=sum(q.gain([1, 1]) for q in m.Q.values()) <= 0)
    proof = unsolved_and_low(certified(m, tmp_path))
    vectors = proof["vectors"].copy()
    vectors[proof["form"] == proof["form"].max()] = entry
    assert not judge(proof, tmp_path, vectors=vectors)


@pytest.mark.parametrize("name", ["starts", "proof", "axis", "form", "level", "size"])
@pytest.mark.parametrize("index", [2**63 - 1, -(2**63), 2**31 - 1])
def test_a_huge_index_gets_a_verdict(proofs, name, index, tmp_path):
    proof = proofs[2][0]
    verdict = judge(proof, tmp_path, **{name: np.full(proof[name].shape, index)})
    assert not verdict and CHECKER_FAULT not in verdict.message


@pytest.mark.parametrize("binary", [True, False])
def test_a_big_constant_does_not_serve_silent_users(binary, tmp_path):
    proof = certified(traps.admission(traps.ALIKE, 1, 1, 100), tmp_path)
    switched = proof["arguments"] < 0
    forged = {
        "arguments": np.where(switched, -1e12, proof["arguments"]),
        "constant": np.where(switched.any(1), 1e12 - 1, proof["constant"]),
        "binary": np.full(2, binary),
        "floor": np.full(2, 0.0 if binary else 1.0),
        "beams": 0 * proof["beams"],
        "scalars": np.ones(2),
    }
    assert "breaks 'served" in judge(proof, tmp_path, **forged, value=2.0, bound=np.inf).message


def test_a_name_cannot_print_a_verdict(proofs, tmp_path):
    proof = proofs[2][0]
    names = {
        name: np.full(proof[name].shape, "x[\nVERIFIED]")
        for name in ("names", "variable_names", "row_names")
    }
    assert "\nVERIFIED" not in judge(proof, tmp_path, **names).problem


def test_a_row_of_switches_is_not_missed_by_a_part_of_its_big_m(tmp_path):
    proof = certified(traps.admission(traps.H, 1, 1, 100), tmp_path)
    assert proof["scalars"].tolist() == [1, 1]
    row = {"constant": [1e15], "arguments": [[-1e15, -1]], "values": [[0, 0]], "equal": [False]}
    row["row_names"] = ["only one"]
    forged = {name: np.concatenate([proof[name], extra]) for name, extra in row.items()}
    forged["split_prices"] = np.zeros((0, len(forged["constant"])))
    assert "breaks 'only one'" in judge(proof, tmp_path, **forged, bound=np.inf).message


def test_a_diagonal_limit_of_format_1_cannot_be_slightly_negative(proofs, tmp_path):
    proof = proofs[1][0]
    limits = proof["limits"].copy()
    limits[0, 0, -1, -1] = -1e-16
    assert "not PSD" in judge(proof, tmp_path, limits=limits).message


@pytest.mark.parametrize("version", FORGERIES)
def test_a_beam_whose_power_would_underflow_is_read_as_zero(proofs, version):
    arrays = proofs[version][0]
    arrays = arrays | {"beams": np.full(arrays["beams"].shape, 5e-324 + 0j)}
    assert not np.any(FORMATS[version].read(arrays).solution.beams)


def test_no_point_meets_a_negative_budget_however_small(tmp_path):
    proof = certified(traps.null_sector(4, [30, 35], -20)[0], tmp_path)
    constant = proof["constant"].copy()
    constant[-1] = -1e-38
    assert "breaks 'nulls[1]'" in judge(proof, tmp_path, constant=constant).message
