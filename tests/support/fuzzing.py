"""Mutate true certificates with Hypothesis, and judge every one that a checker accepts.

The mutations know the files' layout and the special numbers of floating point. They know nothing of
how a checker works. Under `against`, they move single numbers of the stored problem by a few ulps,
and the claim is judged on the model's own numbers. `python -m tests.support.soak certificates`
runs both at length.
"""

import hashlib
import importlib.util
import itertools
import sys
import tempfile
import warnings
from functools import cache, partial
from pathlib import Path

import hypothesis
import numpy as np
import pyomo.environ as pyo
from hypothesis import strategies as st

import pyomo_miso as miso
from benchmarks.cases.kinds import KINDS
from benchmarks.cases.reference import CASES, built
from pyomo_miso.certificate.misocheck import format1, format2, format3, format6
from pyomo_miso.certificate.misocheck.designed import format5, format8, panels
from pyomo_miso.certificate.misocheck.mimo import format7
from pyomo_miso.certificate.misocheck.tree import MATRIX_LEVELS, MIMO_CAPACITY, MIMO_UPLINK, UPLINK
from pyomo_miso.certificate.misocheck.verification import CHECKER_FAULT
from tests.support import DATA, design_proofs, designs, devices, mimo_proofs, stored
from tests.support.proofs import sample, unsolved
from tests.support.reference import rayleigh, solve
from tests.support.traps import ALIKE, H, admission, null_sector
from tests.support.uplink_cases import example

FIELDS = {
    1: format1.PROBLEM | format1.REST,
    2: format2.FIELDS,
    3: format2.FIELDS | format3.ADDED,
    4: format2.FIELDS | format3.ADDED,
    5: format5.FIELDS,
    6: format6.FIELDS,
    7: format7.FIELDS,
    8: format8.FIELDS,
}
FLOATS = [0.0, -0.0, 1.0, -1.0, 0.5, np.inf, -np.inf, np.nan]
FLOATS += [s * x for x in (5e-324, 1e-310, 1e-200, 1e-160, 1e-99, 1e-17) for s in (1, -1)]
FLOATS += [s * x for x in (1e9, 1e17, 1e99, 1e149, 1e200, 1.7e308) for s in (1, -1)]
FACTORS = [
    0.0,
    -0.0,
    -1.0,
    1e-300,
    1e-160,
    1e-40,
    1e-9,
    0.5,
    0.97,
    1.03,
    2.0,
    1e3,
    1e12,
    1e40,
    1e140,
]
INTEGERS = [*range(-11, 9), 2**31 - 1, -(2**31), 2**32, 2**62, 2**63 - 1, -(2**63)]
LEAVES = [-1, -1, -2, -3, -4, -5, -6, -6, -7, -7, -8]
MIMO_LEAVES = [MATRIX_LEVELS] * 6 + [MIMO_CAPACITY, MIMO_UPLINK, -1]
TYPES = "? i1 i4 u1 u8 >i8 f2 f4 >f8 g c8 c16 G U3 S3 O M8[s]".split()
DESIGNS = [
    *itertools.product(
        ["binary", "any phase", "switches", "groups"], ["sum", "weighted min", "power"]
    ),
    ("three phases", "fair"),
    ("multicast", "min"),
]


def models():
    """Small models that between them have every function, kind of row and kind of leaf."""
    found = [make(np.random.default_rng(0), 2, 2, 10.0) for make in KINDS.values()]
    found += [miso.broadcast_channel(H, 10), miso.broadcast_channel(H, 10, alpha=2, min_rate=0.5)]
    found.append(miso.broadcast_channel(ALIKE, 10, min_rate=2))  # infeasible
    found.append(miso.interference_channel(abs(rayleigh(0, 3, 3, 1)), 100, alpha=1))  # tangents
    found.append(miso.interference_channel(rayleigh(0, 2, 2, 4, 1), 3))  # carrier splits
    strong = devices.layout(1, 4)
    found += [devices.power_control(strong), devices.power_control(strong, least=1e-4, budget=0.5)]
    found.append(devices.scheduling(strong))
    found[-1].few = pyo.Constraint(expr=sum(found[-1].on.values()) == 2)
    found += [admission(ALIKE, 1, 1, 100), null_sector(4, [30, 35], -20)[0]]
    without_budget = miso.broadcast_channel(rayleigh(0, 3, 1), 1, min_rate=2)
    without_budget.power.deactivate()
    without_budget.utility.expr, without_budget.utility.sense = (
        without_budget.power.body,
        pyo.minimize,
    )
    with_bonus = miso.broadcast_channel(H, 10)
    with_bonus.bonus = pyo.Var(bounds=(0.5, 0.5))
    with_bonus.utility.expr += with_bonus.bonus
    stopped = miso.broadcast_channel(H, 10, weights=[1, 2], antenna_power=6, rate_splitting=True)
    stopped.limits = {"node_limit": 0}  # so that it ends on the capacity
    return [*found, without_budget, with_bonus, stopped, *uplinks()]


def uplinks():
    """Models that are searched in the powers of their dual or real uplink."""
    goals = "weighted", "harmonic", "max-min", "floors", "efficiency"
    found = [example(goal, is_real).model() for goal in goals for is_real in (False, True)]
    found.append(miso.broadcast_channel(ALIKE, 10, min_rate=2))  # infeasible
    for model in found:
        model.limits = {"bound": "uplink"}
    return found


@cache
def certified_models():
    """Pairs of a model and its certificate. A loose gap keeps their trees small."""
    found = [(built(CASES["ic_k2_c4"]), dict(np.load(DATA / "certificate-1.npz")))]
    with tempfile.TemporaryDirectory() as folder:
        for model in models():
            with devices.in_log_powers():
                options = {"backend": "native", "rel_gap": 0.01} | getattr(model, "limits", {})
                solve(model, certificate=Path(folder, "proof.npz"), **options)
            found.append((model, dict(np.load(Path(folder, "proof.npz")))))
        for hardware, goal in DESIGNS:
            with designs.in_designed_form():
                model = designs.example(hardware, goal).model()
                solve(model, rel_gap=0.02, node_limit=60, certificate=Path(folder, "proof.npz"))
            found.append((model, dict(np.load(Path(folder, "proof.npz")))))
    found += [(build(10.0), sample(f"8-{name}")) for name, build in design_proofs.MODELS.items()]
    return found + mimo_models()


def mimo_models():
    return [(build(), sample(f"7-{name}")) for name, build in mimo_proofs.MODELS.items()]


@cache
def true_certificates():
    pair = dict(np.load(DATA / "certificate-1-pair.npz"))
    designed = [sample(f"5-{name}") for name in ("surface", "switches", "multicast")]
    designed += [sample(f"8-{name}") for name in design_proofs.PROBLEMS]
    return [pair, *designed, *(arrays for _, arrays in certified_models())]


def some_entries(draw, array):
    """One entry, one slice, a random part or all."""
    chosen = np.zeros(array.shape, dtype=bool)
    way = draw(st.sampled_from(["one", "slice", "part", "all"]))
    if way == "all" or array.size <= 1:
        return ~chosen
    if way == "one":
        chosen.flat[draw(st.integers(0, array.size - 1))] = True
    elif way == "slice":
        axis = draw(st.integers(0, array.ndim - 1))
        np.moveaxis(chosen, axis, 0)[draw(st.integers(0, array.shape[axis] - 1))] = True
    else:
        chosen = np.random.default_rng(draw(st.integers(0, 99))).random(array.shape) < 0.3
    return chosen


def an_array(draw, arrays, kinds):
    names = [name for name, a in sorted(arrays.items()) if a.dtype.kind in kinds and a.size]
    hypothesis.assume(names)
    name = draw(st.sampled_from(names))
    return name, np.array(arrays[name])


def special_floats(draw, arrays):
    name, array = an_array(draw, arrays, "fc")
    array[some_entries(draw, array)] = draw(st.sampled_from(FLOATS) | st.floats())
    return {name: array}


def scaled_floats(draw, arrays):
    name, array = an_array(draw, arrays, "fc")
    array[some_entries(draw, array)] *= draw(st.sampled_from(FACTORS))
    return {name: array}


def other_indices(draw, arrays):
    name, array = an_array(draw, arrays, "i")
    array = array.astype(np.int64)
    array[some_entries(draw, array)] = draw(st.sampled_from(INTEGERS))
    return {name: array}


def other_labels(draw, arrays):
    name, array = an_array(draw, arrays, "bU")
    chosen = some_entries(draw, array)
    if array.dtype.kind == "b":
        return {name: np.asarray(array ^ chosen)}
    labels = [*stored.FUNCTIONS, "table", *panels.KINDS, "", "\n"]
    return {name: np.where(chosen, draw(st.sampled_from(labels)), array)}


def other_type(draw, arrays):
    name, array = an_array(draw, arrays, "bifc")
    try:
        return {name: array.astype(draw(st.sampled_from(TYPES)))}
    except (TypeError, ValueError, OverflowError):
        return {name: array[None]}


def resized_axis(draw, arrays, fields):
    """Drop, repeat or empty a slice of one axis, in one array or in all that have this axis."""
    places = [
        (name, k, axis) for name, f in fields.items() for k, axis in enumerate(f.axes.split())
    ]
    first, k, axis = draw(st.sampled_from(places))
    length = arrays[first].shape[k]
    index = draw(st.integers(0, max(length - 1, 0)))
    kept = list(range(length))
    kept = draw(
        st.sampled_from([kept + kept[index : index + 1], kept[:index] + kept[index + 1 :], []])
    )
    everywhere = draw(st.integers(0, 4)) > 0
    changed = {}
    for name, k, other in places:
        array = changed.get(name, arrays[name])
        if other == axis and (everywhere or name == first) and array.shape[k] == length:
            changed[name] = array.take(np.array(kept, dtype=int), k)
    return changed


def other_search(draw, arrays):
    """A small tree of its own, in a root box that may have further axes."""
    changed = {}
    is_uplink = (arrays["axis"] == UPLINK).any()  # its tree has only one kind of leaf
    leaves = [UPLINK] if is_uplink and draw(st.integers(0, 3)) else LEAVES
    leaves = MIMO_LEAVES if "poles" in arrays else leaves
    if "axes" in arrays and leaves is LEAVES and draw(st.booleans()):
        axes = np.flatnonzero([draw(st.booleans()) for _ in arrays["floor"]])
        size = len(arrays["level_carrier"]) + len(axes)
        changed = {"axes": axes, "upper": np.full(size, draw(st.sampled_from([1e3, 1e99, np.inf])))}
    size = len((arrays | changed)["upper"])
    entries, open_subtrees = [], 1
    while open_subtrees:
        split = size > 0 and len(entries) < 6 and draw(st.booleans())
        axis = draw(st.integers(0, size - 1)) if split else draw(st.sampled_from(leaves))
        entries.append(
            (axis, draw(st.sampled_from(FLOATS[:5] + FLOATS[8:20])), draw(st.integers(0, 2)))
        )
        open_subtrees += 1 if split else -1
    columns = map(np.array, zip(*entries, strict=True))
    return changed | dict(zip(("axis", "point", "proof"), columns, strict=True))


def other_claim(draw, arrays):
    """Keep the claim, or make it false by a lower bound or by a higher value."""
    sense, value, bound = (float(arrays[name]) for name in ("sense", "value", "bound"))
    way = draw(st.sampled_from(["kept", "kept", "unsolved", "lower", "lower", "lower", "higher"]))
    if way == "higher":
        return {
            "value": np.array(value + sense * 1e-4 * abs(value)),
            "bound": sense * np.array(np.inf),
        }
    no_point = unsolved(arrays) | {"bound": arrays["bound"]}
    if way == "lower":
        part = draw(st.sampled_from([1e-5, 1e-2, 0.5, 1.0, 1e9, np.inf]))
        start = value if np.isfinite(value) else bound
        return no_point | {"bound": np.array(start - sense * part * max(abs(start), 1e-3))}
    return no_point if way == "unsolved" else {}


@st.composite
def mutated(draw, originals):
    """A mutated certificate, and the true one that it came from."""
    original = originals[draw(st.integers(0, len(originals) - 1))]
    fields = FIELDS[int(original["version"])]
    arrays = original | other_claim(draw, original)
    mutations = [special_floats, scaled_floats] * 3 + [other_indices, other_labels, other_search]
    mutations.append(lambda draw, arrays: resized_axis(draw, arrays, fields))
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for _ in range(draw(st.sampled_from([1, 1, 1, 1, 2, 2, 3, 4]))):
            arrays = arrays | draw(st.sampled_from(mutations))(draw, arrays)
        if draw(st.integers(0, 9)) == 9:
            arrays = arrays | other_type(draw, arrays)
    return arrays, original


def through_a_file(verify):
    """From a function that verifies a file to one that verifies arrays."""

    def verify_arrays(arrays):
        with tempfile.TemporaryDirectory() as folder:
            np.savez(Path(folder, "mutated.npz"), **arrays)
            return verify(Path(folder, "mutated.npz"))

    return verify_arrays


def outcome(verify, arrays, original):
    """How one certificate fared, and for a fault, what went wrong."""
    try:
        verdict = verify({name: np.asarray(array) for name, array in arrays.items()})
        str(verdict)
    except Exception as error:
        return "FAULT: traceback", repr(error)
    if CHECKER_FAULT in verdict.message:
        return "FAULT: traceback", verdict.message
    if not verdict:
        return "rejected by the bound" if "prove only" in verdict.message else "rejected", ""
    false = stored.false_claim(arrays, stored.stored_problem(original).stored_point())
    return ("FAULT: false claim accepted", false) if false else ("accepted, and not refuted", "")


def digest(arrays):
    parts = [f"{a.dtype}{a.shape}".encode() + a.tobytes() for _, a in sorted(arrays.items())]
    return hashlib.sha256(b"".join(parts)).hexdigest()[:16]


def fuzz(verify, count, seed, keep=None, originals=None):
    """Try `count` certificates, and return each one's outcome by its digest, and the faults' texts.

    `verify` takes the arrays. Hypothesis can draw the same certificate twice. Faulty ones are
    saved in the folder `keep`.
    """
    outcomes, faults = {}, []

    @hypothesis.seed(seed)
    @hypothesis.settings(
        max_examples=count,
        database=None,
        deadline=None,
        phases=[hypothesis.Phase.generate],
        suppress_health_check=list(hypothesis.HealthCheck),
    )
    @hypothesis.given(mutated(originals or true_certificates()))
    def trial(pair):
        key = digest(pair[0])
        if key in outcomes or key == digest(pair[1]):
            return
        outcomes[key], fault = outcome(verify, *pair)
        if fault:
            faults.append(f"seed {seed}, certificate {key}: {fault}")
            if keep:
                np.savez(Path(keep, f"fault-{key}.npz"), **pair[0])

    trial()
    return outcomes, faults


def nudged(rng, arrays):
    """Move one number of the problem by a few ulps. Half of all moves are of a round number."""
    own = {1: format1.PROBLEM, 5: format5.PROBLEM, 7: format7.PROBLEM, 8: format8.PROBLEM}
    stated = own.get(int(arrays["version"]), format2.PROBLEM | format3.ADDED | format6.ADDED)
    movable = {}
    only_round = rng.random() < 0.5
    for name in sorted(arrays.keys() & stated.keys()):
        if arrays[name].dtype.kind in "fc":
            numbers = arrays[name].ravel().view(float)
            chosen = np.isfinite(numbers) & (numbers != 0)
            chosen &= (2 * numbers == np.round(2 * numbers)) | (not only_round)
            if chosen.any():
                movable[name] = np.flatnonzero(chosen)
    if not movable:
        return nudged(rng, arrays)
    name = str(rng.choice(list(movable)))
    moved = arrays[name].flatten()
    moved.view(np.int64)[rng.choice(movable[name])] += rng.choice([-40, -3, -1, 1, 3, 40])
    return {name: moved.reshape(arrays[name].shape)}


def claim_for_against(rng, arrays):
    """The true claim, or a bound that the model's own best point beats, or a higher value."""
    sense, value, bound = (float(arrays[name]) for name in ("sense", "value", "bound"))
    part = rng.choice([0, -1e-4, 1e-4, 1e-2, 0.5, np.inf])
    if part == 0 or not np.isfinite(value):
        return {}
    moved = np.array(value - sense * part * max(abs(value), 1e-3))
    if part < 0:
        return {"value": moved, "bound": np.array(sense * np.inf)}
    return unsolved(arrays) | {"bound": moved}


def fuzz_against(count, seed, pairs=None):
    """Verify `count` nudged certificates against their models. Returns what `fuzz` does."""
    rng, pairs = np.random.default_rng(seed), pairs or certified_models()
    outcomes, faults = {}, []
    for _ in range(count):
        model, original = pairs[rng.integers(len(pairs))]
        move, claim = nudged(rng, original), claim_for_against(rng, original)
        key = digest(original | move | claim)
        if key in outcomes:
            continue
        verify = through_a_file(partial(miso.verify, against=model))
        # The checker gets the moved number, and the judge gets the model's own.
        found, fault = outcome(
            lambda own, verify=verify, move=move: verify(own | move), original | claim, original
        )
        outcomes[key] = f"{found}, under against"
        if fault:
            faults.append(f"seed {seed}, certificate {key} with {[*move][0]!r} moved: {fault}")
    return outcomes, faults


@cache
def verify_of(checker_file):
    """The `verify` of a checker in one file, such as that of an earlier release."""
    spec = importlib.util.spec_from_file_location("other_checker", checker_file)
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module.verify
