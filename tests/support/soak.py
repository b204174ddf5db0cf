"""Random hard problems against independent answers: `python -m tests.support.soak links`.

- builders: a builder's problem is solved twice, the second time on another backend with its users
  permuted, its antennas rotated and its units changed. Its certificates are verified.
- links: a model of the link form is solved on all backends, and its certificates are verified.
- uplinks: a broadcast channel is solved in its dual uplink and in its levels, and the real uplink
  on its channels too. Both uplinks are certified, and a random search tries their bounds.
- receivers: a network whose receivers have several antennas is solved twice, the second time in
  disguise. Its certificates are verified, and a multistart tries its bounds.
- designs: a surface, a selection or a multicast is compared with all its settings in the link form.
- hardware: a model with any kind of surface or array and with random rows is certified, and
  compared with fixed settings in the link form.
- signed: a model of two signed variables is compared with a grid.
- translations: a composed model is compared with its translation, and solved with a certificate.
- units: an objective from 1e-12 to 1e10 in size is compared with a closed form, or with itself in
  its usual unit.
- studies: a true study is edited, and what `verify` accepts is compared with independent answers.
- certificates: this many different mutated certificates go to the checker. In a quarter of
  them, single numbers are moved by a few ulps, and the model is given as `against`.
"""

import argparse
import faulthandler
import logging
import sys
import tempfile
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import minimize

import pyomo_miso as miso
from benchmarks.cases.kinds import KINDS
from benchmarks.cases.reference import built, by_hand, rates_of, utility_of
from pyomo_miso.certificate.misocheck.verification import verify_arrays
from tests.support import (
    designs,
    drawn,
    fuzzing,
    hardware_models,
    receivers,
    study_fuzzing,
    translations,
    units,
)
from tests.support.reference import solve
from tests.support.uplink_cases import drawn_case

BACKENDS = ("native", "scs", "clarabel")


def gaussian(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def draw(rng):
    """A problem in the form of the reference cases, without floors."""
    K, N, C = rng.choice([1, 2, 2, 3, 3, 4]), rng.integers(1, 5), rng.choice([1, 1, 1, 2])
    K, C = (2, 4) if rng.random() < 0.05 else (min(K, 6 // C), C)
    broadcast = rng.random() < 0.55
    H = gaussian(rng, 1 if broadcast else K, K, C, N)
    if K > 1 and rng.random() < 0.25:  # nearly collinear
        H[:, 1] = H[:, 0] * gaussian(rng) + 10 ** rng.uniform(-8, -1) * H[:, 1]
    if rng.random() < 0.35:  # path loss, with the whole 80 dB present
        loss = rng.uniform(size=H.shape[:2])
        H *= 10 ** (-4 * (loss - loss.min()) / (np.ptp(loss) or 1))[..., None, None]
    power, eye = 10 ** rng.uniform(-2, 7), np.eye(N)
    if broadcast:
        limits = [(np.array([eye] * K), power)]
        if (extra := rng.random()) < 0.12:  # per antenna
            limits += [(np.array([np.diag(row)] * K), power / N) for row in eye]
        elif extra < 0.24:  # a protected receiver
            g = gaussian(rng, N)
            limits += [(np.array([np.outer(g.conj(), g)] * K), power * 10 ** rng.uniform(-4, 0))]
    else:
        limits = [(np.multiply.outer(row, eye), power * rng.uniform(0.5, 1)) for row in np.eye(K)]
    return {
        "kind": "broadcast" if broadcast else "interference",
        "limits": limits,
        "min_rate": 0.0,
        "H": np.broadcast_to(H, (K, K, C, N)),
        "noise": rng.uniform(0.5, 2, (K, C)),
        "alpha": rng.choice([0, 0, 0, 0.5, 1, 2, np.inf]),
        "weights": rng.uniform(0.2, 2, K) if rng.random() < 0.5 else np.ones(K),
    }


def disguised(case, rng):
    """The same problem with other user numbers, antenna axes and units."""
    K, _, _, N = case["H"].shape
    order, turn = rng.permutation(K), np.linalg.qr(gaussian(rng, N, N))[0]
    gain, watt = 10 ** rng.uniform(-7, 2), 10 ** rng.uniform(-3, 3)

    def turned(A):
        return A if (A == A[0, 0] * np.eye(N)).all() else turn.conj().T @ A @ turn

    limits = [(np.array([turned(A[j]) for j in order]), P * watt) for A, P in case["limits"]]
    if case["kind"] == "interference":
        limits = [limits[j] for j in order]
    return case | {
        "H": gain * case["H"][np.ix_(order, order)] @ turn,
        "weights": case["weights"][order],
        "noise": case["noise"][order] * gain**2 * watt,
        "limits": limits,
    }


def multistart(case, rng, starts=3):
    """The best feasible value of SLSQP on the beamformers, and that point's rates."""
    K, _, C, N = case["H"].shape
    A, P = map(np.array, zip(*case["limits"], strict=True))

    def rates(x):
        v = x[:-1].view(complex).reshape(K, C, N)
        v = v * np.sqrt(
            P.max()
            / max((np.einsum("jca,djab,jcb->d", v.conj(), A, v).real * P.max() / P).max(), 1)
        )
        return rates_of(case, abs(np.einsum("jkca,jca->jkc", case["H"], v)) ** 2) + 1e-300

    best = -np.inf, None
    for _ in range(starts):
        x = np.append(rng.normal(size=2 * K * C * N) / np.sqrt(K * C * N), 0.0)
        unit = abs(utility_of(case, rates(x))) + (case["alpha"] == 1)

        def rows(x, unit=unit):
            r = rates(x.copy())
            top = r if case["alpha"] == np.inf else [utility_of(case, r)]
            return np.append(
                np.divide(top, unit) - x[-1],
                r / (case["min_rate"] or 1) - 1.000001 * (case["min_rate"] > 0),
            )

        with np.errstate(all="ignore"):
            end = minimize(
                lambda x: -x[-1],
                x,
                jac=lambda x: -np.eye(len(x))[-1],
                method="SLSQP",
                constraints={"type": "ineq", "fun": rows},
                options={"maxiter": 25},
            ).x
            r = rates(end)
        if r.min() >= case["min_rate"] and utility_of(case, r) > best[0]:
            best = utility_of(case, r), r
    return best


def balanced_rate(case):
    """A bracket of the max-min rate from the dual uplink; None where that does not apply."""
    K, _, C, N = case["H"].shape
    if case["kind"] != "broadcast" or C > 1 or len(case["limits"]) > 1:
        return None
    H, q = case["H"][0, :, 0] * np.sqrt(case["limits"][0][1] / case["noise"]), np.full(K, 1 / K)
    for _ in range(300):  # for any uplink powers, the optimum lies between their SINRs
        sinr = np.empty(K)
        for k in range(K):
            _, values, right = np.linalg.svd(
                (H * np.sqrt(q)[:, None]) * (np.arange(K) != k)[:, None]
            )
            sinr[k] = (
                q[k]
                * (
                    abs(right @ H[k].conj()) ** 2 / (1 + np.pad(values, (0, N - len(values))) ** 2)
                ).sum()
            )
        if np.ptp(sinr) < 1e-10 * sinr.min():
            break
        q = q / np.sqrt(sinr) / (q / np.sqrt(sinr)).sum()
    return np.log1p(sinr.min()), np.log1p(sinr.max())


def add_floor(case, rng, tags):
    """Returns whether the problem is known to be feasible."""
    if rng.random() > 0.35:
        return True
    margin = 10 ** rng.uniform(-5, -2)
    if bracket := balanced_rate(case):
        feasible = rng.random() < 0.5
        case["min_rate"] = bracket[0] * (1 - margin) if feasible else bracket[1] * (1 + margin)
        tags.append("floor barely feasible" if feasible else "floor barely infeasible")
        return feasible
    case["min_rate"] = max(multistart(case | {"alpha": np.inf}, rng, 1)[0], 0) * (1 - margin)
    tags.append("floor just under a local max-min rate")
    return True


def checked_solve(case, make, options, tags):
    """The value and the bound, after checking the point and the certificate."""
    model, (K, _, C, _) = make(case), case["H"].shape
    with tempfile.TemporaryDirectory() as folder:
        proof = None if "bound" in options else Path(folder) / "proof.npz"
        results = solve(model, abs_gap=1e-3, rel_gap=1e-5, certificate=proof, **options)
        assert proof is None or (verdict := miso.verify(proof, against=model)), verdict.message
    value, bound = results.problem.lower_bound, results.problem.upper_bound
    name = options.get("bound", options["backend"])
    tags.append(f"{name}: {results.solver.termination_condition}")
    if pyo.check_optimal_termination(results):
        assert bound - value <= max(1e-3, 1e-5 * abs(value)), "open gap called optimal"
    if value > -np.inf:
        Q = np.array([[model.Q[j, c].matrix() for c in range(C)] for j in range(K)])
        assert np.linalg.eigvalsh(Q).min() >= -1e-8 * abs(Q).max(), "indefinite point"
        for A, P in case["limits"]:
            assert np.einsum("jab,jcba->", A, Q).real <= P * (1 + 1e-8), "power limit broken"
        r = rates_of(case, np.einsum("jkca,jcab,jkcb->jkc", case["H"], Q, case["H"].conj()).real)
        assert r.min() >= case["min_rate"] * (1 - 1e-6), "floor missed"
        assert value <= utility_of(case, r) + 1e-6 * (1 + abs(value)), "value overstated"
    return value, bound


def builder_trial(seed, node_limit):
    """Raises AssertionError at a fault; returns what kind of problem it was and how it ended."""
    rng, tags = np.random.default_rng(seed), []
    case = draw(rng)
    feasible = add_floor(case, rng, tags)
    first = {"backend": BACKENDS[seed % 3], "node_limit": node_limit}
    second = (
        first | {"backend": BACKENDS[(seed + 1) % 3]} | ({} if seed % 10 else {"bound": "monotone"})
    )
    answers = [
        checked_solve(case, built, first, tags),
        checked_solve(disguised(case, rng), (built, by_hand)[seed % 2], second, tags),
    ]
    value, bound = max(v for v, _ in answers), min(b for _, b in answers)
    assert feasible or value == -np.inf, "a point of an infeasible problem"
    assert not feasible or bound > -np.inf, "a feasible problem called infeasible"
    if feasible:
        known = multistart(case, rng)[0]
        if known >= value - 1e-3 * max(1, abs(value)):
            tags.append("multistart came within 0.1%")
        if case["alpha"] == np.inf and (bracket := balanced_rate(case)):
            tags.append("compared with the uplink's max-min rate")
            known = max(known, bracket[0])
            assert value <= bracket[1] * (1 + 1e-7), "above the uplink's max-min rate"
        assert known <= bound + 1e-10 * abs(bound), f"false bound {bound} under {known}"
        # A point may miss a floor by 1e-9, which a barely feasible floor magnifies.
        assert value <= bound + (1e-5 if case["min_rate"] else 1e-8) * (1 + abs(bound)), (
            "not invariant"
        )
    return tags


def judged(model, tags, **options):
    """The value and the bound, after checking the point and the certificate."""
    twin = model.twin
    with tempfile.TemporaryDirectory() as folder:
        proof = None if miso.inspect(model).fallback else Path(folder) / "proof.npz"
        results = solve(model, certificate=proof, **options)
        assert proof is None or (verdict := miso.verify(proof, against=model)), verdict.message
    value, bound = results.problem.lower_bound, results.problem.upper_bound
    tags.append(f"{options['backend']}: {results.solver.termination_condition}")
    tags.append("certificate verified" if proof else "general form, so no certificate")
    if pyo.check_optimal_termination(results):
        assert bound - value <= results.extra_info.gap, "open gap called optimal"
    if value > -np.inf:
        (own,), (margins,) = drawn.evaluate(twin, *drawn.loaded(twin))
        assert margins.min() >= -1e-6, "infeasible point"
        assert value <= own + 1e-6 * abs(value) + 1e-3 * results.extra_info.gap, "value overstated"
    return value, bound


def link_trial(seed, node_limit):
    """Two seeds in three are mixtures, and the third is one of the named kinds."""
    rng, tags = np.random.default_rng(seed), []
    if seed % 3:
        model = drawn.link_model(rng)
    else:
        shape = int(rng.integers(2, 5)), int(rng.integers(2, 5)), 10 ** rng.uniform(-1, 4)
        model = list(KINDS.values())[seed // 3 % len(KINDS)](rng, *shape)
    answers = [judged(model, tags, backend=name, node_limit=node_limit) for name in BACKENDS]
    value, bound = max(v for v, _ in answers), min(b for _, b in answers)
    known = drawn.best_found(model.twin, rng)
    assert known == -np.inf or known <= bound + 1e-10 * abs(known), (
        f"false bound {bound} under {known}"
    )
    assert value == -np.inf or value <= bound + 1e-6 * abs(value), (
        "the backends contradict each other"
    )
    if known > -np.inf and known >= value - 1e-3 * abs(value):
        tags.append("multistart came within 0.1%")
    return tags


def solved_in_powers(case, rng, node_limit, tags):
    """The uplink's value and bound, after checking its point, its bound and its certificate."""
    model, name = case.model(), "real uplink" if case.is_real else "dual uplink"
    with tempfile.TemporaryDirectory() as folder:
        proof = Path(folder) / "proof.npz"
        results = solve(model, bound="uplink", node_limit=node_limit, certificate=proof)
        assert (verdict := miso.verify(proof, against=model)), f"{name}: {verdict.message}"
    value, bound = results.problem.lower_bound, results.problem.upper_bound
    tags.append(f"{name}: {results.solver.termination_condition}")
    if pyo.check_optimal_termination(results):
        assert bound - value <= results.extra_info.gap, f"{name}: open gap called optimal"
    if value > -np.inf:
        if case.is_real:
            powers = np.array([p.value for p in model.p.values()])
            rates = case.rates(powers)
        else:
            beams = np.array([Q.beamformer() for Q in model.Q.values()])
            powers, heard = (abs(beams) ** 2).sum(1), abs(case.H @ beams.T) ** 2
            leaks = (heard * (1 - np.eye(len(heard)))).sum(1)
            rates = np.log2(1 + heard.diagonal() / (1 + leaks))
        assert case.load(powers) <= 1 + 1e-8, f"{name}: power limit broken"
        assert (rates >= case.min_rate * (1 - 1e-6)).all(), f"{name}: floor missed"
        own = case.worth(rates, powers.sum())
        assert value <= own + 1e-6 * (1 + abs(value)), f"{name}: value overstated"
    known = case.best_found(rng)
    assert known - 1e-7 * abs(known) <= bound, f"{name}: false bound {bound} under {known}"
    if known >= value - 1e-3 * abs(value):
        tags.append(f"{name}: a random search came within 0.1%")
    return value, bound


def uplink_trial(seed, node_limit):
    """The native backend's nodes are quick, so the levels get more of them."""
    rng, tags = np.random.default_rng(seed), []
    case = drawn_case(rng)
    value, bound = solved_in_powers(case, rng, node_limit, tags)
    levels = solve(case.model(), bound="levels", backend="native", node_limit=100 * node_limit)
    tags.append(f"levels: {levels.solver.termination_condition}")
    for low, high in ((value, levels.problem.upper_bound), (levels.problem.lower_bound, bound)):
        assert low - 1e-7 * abs(low) <= high, f"one search has {low}, over the other's {high}"
    each = replace(case, is_real=True, power=case.power / len(case.H))
    solved_in_powers(each, rng, node_limit, tags)
    return tags


def solved_in_precoders(case, node_limit, tags, **gap):
    """The value, the bound and the point, after checking the point and the certificate."""
    model = case.model()
    with tempfile.TemporaryDirectory() as folder:
        proof = Path(folder) / "proof.npz"
        results = solve(model, node_limit=node_limit, certificate=proof, **gap)
        assert proof.exists(), "no certificate was written"
        assert (verdict := miso.verify(proof, against=model)), verdict.message
    value, bound = results.problem.lower_bound, results.problem.upper_bound
    tags.append(results.solver.termination_message + ", without a point" * (value == -np.inf))
    if pyo.check_optimal_termination(results):
        assert bound - value <= results.extra_info.gap, "open gap called optimal"
    if value == -np.inf:
        return value, bound, None
    point = miso.solution(model).precoders
    own, margins = case.judged(point)
    assert (point.any(1).sum(1) <= case.streams).all(), "too many streams"
    assert margins.min() >= -1e-6, "infeasible point"
    assert abs(value - own) <= 1e-6 * abs(own) + 1e-3 * results.extra_info.gap, "value misstated"
    return value, bound, point


def receiver_trial(seed, node_limit):
    """The multistart also climbs on from the solver's point."""
    rng, tags = np.random.default_rng(seed), []
    case, is_feasible = receivers.drawn_case(rng)
    other, unit = receivers.disguised(case, rng)
    value, bound, point = solved_in_precoders(case, node_limit, tags)
    gap = {"rel_gap": 1e-3, "abs_gap": 1e-9 * unit}
    second = np.divide(solved_in_precoders(other, node_limit, tags, **gap)[:2], unit)
    value, bound = max(value, second[0]), min(bound, second[1])
    assert not is_feasible or bound > -np.inf, "a feasible problem called infeasible"
    if is_feasible and value == -np.inf:
        tags.append("no point of a feasible problem")
    known = case.values(case.local_optima(rng, 3)).max()
    if known > -np.inf and known >= value - 1e-3 * abs(value):
        tags.append("multistart came within 0.1%")
    if point is not None:
        known = max(known, case.values(case.climbed(point)))
    if known > -np.inf and known - 1e-3 * abs(known) > value:
        tags.append("multistart found over 0.1% more")
    for low, slack in (
        (known, 1e-9),
        (value, 1e-6),
    ):  # the solver's point may miss a floor a little
        assert low == -np.inf or low - slack * abs(low) <= bound, f"false bound {bound} under {low}"
    return tags


def signed_trial(seed, node_limit):
    model, known = drawn.signed_model(np.random.default_rng(seed))
    try:
        results = solve(model, backend=BACKENDS[1 + seed % 2], node_limit=node_limit)
    except miso.ModelError:
        return ["refused"]
    value, bound = results.problem.lower_bound, results.problem.upper_bound
    assert known == -np.inf or known <= bound + 1e-9 * abs(known), (
        f"false bound {bound} under {known}"
    )
    assert "nbounded" not in str(results.solver.termination_condition)
    if value > -np.inf:
        assert (
            abs(pyo.value(model.objective) - value)
            <= 1e-6 * abs(value) + 1e-3 * results.extra_info.gap
        ), "value overstated"
    return [str(results.solver.termination_condition)]


def translation_trial(seed, node_limit):
    rng = np.random.default_rng(seed)
    model = drawn.composed_model(rng)
    try:
        compared = translations.compare(model, rng)
        if miso.inspect(model).fallback:
            return ["general form"]
        with tempfile.TemporaryDirectory() as folder:
            proof = Path(folder) / "proof.npz"
            results = solve(
                model, backend=BACKENDS[seed % 3], node_limit=node_limit, certificate=proof
            )
            assert (verdict := miso.verify(proof, against=model)), verdict.message
    except miso.ModelError:
        return ["refused"]
    return [str(results.solver.termination_condition), *(f"compared {way}" for way in compared)]


def design_trial(seed, node_limit):
    rng = np.random.default_rng(seed)
    design = designs.drawn(rng)
    model = design.model()
    with tempfile.TemporaryDirectory() as folder, designs.in_designed_form():
        proof = Path(folder) / "proof.npz"
        results = solve(model, backend="native", node_limit=node_limit, certificate=proof)
        assert (verdict := miso.verify(proof, against=model)), verdict.message
    designs.check(design, model, results, rng, node_limit=node_limit)
    return [str(results.solver.termination_condition)]


def solved_with_hardware(case, model, node_limit, tags):
    """The value, the bound and the setting, after checking the point and the certificate."""
    with tempfile.TemporaryDirectory() as folder, designs.in_designed_form():
        proof = Path(folder) / "proof.npz"
        results = solve(model, backend="native", node_limit=node_limit, certificate=proof)
        assert proof.exists(), "no certificate was written"
        assert (verdict := miso.verify(proof, against=model)), verdict.message
    value, bound = results.problem.lower_bound, results.problem.upper_bound
    tags.append(str(results.solver.termination_condition))
    if pyo.check_optimal_termination(results):
        assert bound - value <= results.extra_info.gap, "open gap called optimal"
    if value == -np.inf:
        return value, bound, None
    covariances, setting = case.held(model)
    assert case.allows(setting), "no such setting"
    own = case.value(covariances, setting)
    assert abs(own - value) <= 1e-6 * abs(value) + 1e-3 * results.extra_info.gap, (
        f"the point is worth {own}, and not {value}"
    )
    return value, bound, setting


def hardware_trial(seed, node_limit):
    """The kinds take turns. A builder states two in three of the cases that it can."""
    rng, kinds = np.random.default_rng(seed), hardware_models.KINDS
    case = hardware_models.drawn(rng, kinds[seed % len(kinds)])
    is_built = case.builder_keywords is not None and rng.random() < 2 / 3
    is_beam = len(case.site) == case.users and rng.random() < 0.5
    model = case.built() if is_built else case.by_hand((miso.Covariance, miso.Beamformer)[is_beam])
    tags = [case.kind, "by a builder" if is_built else "by hand"]
    value, bound, own = solved_with_hardware(case, model, node_limit, tags)

    every = case.all_settings()
    settings = every or [case.random_setting(rng), *[own] * (own is not None)]
    if not every:
        settings.append(case.baseline_setting() if case.has_builder else case.random_setting(rng))
    known, highest = np.max([case.at_setting(t, node_limit=node_limit) for t in settings], axis=0)
    slack = 1e-6 * (abs(known if known > -np.inf else 0) + (case.goal == "fair"))
    assert known - slack <= bound, f"false bound {bound} under {known}"
    assert value <= highest + slack, f"the value {value} beats the link form's bound {highest}"
    tags += ["compared with all settings"] * bool(every)
    if known - 1e4 * slack > value:
        tags.append("a setting gave over 1% more" if own is not None else "a point was missed")
    return tags


def unit_trial(seed, node_limit):
    """Odd seeds have data of some size, and even ones an objective that is multiplied by it."""
    rng = np.random.default_rng(seed)
    unit = 10 ** rng.uniform(-12, 10)
    options = {"backend": BACKENDS[seed % 3], "node_limit": node_limit}
    if seed % 2:
        families = units.NONZERO + units.ZERO
        model, optimum = families[seed // 2 % len(families)](rng, unit)
        results = solve(model, **options)
        units.check(results, optimum, unit)
        return [f"closed form: {results.solver.termination_condition}"]
    model = list(KINDS.values())[seed // 2 % len(KINDS)](rng, 2, 3, 10 ** rng.uniform(0, 2))
    usual = solve(model, **options)
    (objective,) = model.component_data_objects(pyo.Objective, active=True)
    objective.expr *= unit
    results = solve(model, **options)
    units.check_beside(results, usual, unit)
    return [f"{usual.solver.termination_condition}, then {results.solver.termination_condition}"]


TRIALS = {
    "studies": lambda seed, _: study_fuzzing.study_trial(seed),
    "units": unit_trial,
    "designs": design_trial,
    "hardware": hardware_trial,
    "builders": builder_trial,
    "links": link_trial,
    "uplinks": uplink_trial,
    "receivers": receiver_trial,
    "signed": signed_trial,
    "translations": translation_trial,
}
FUZZED_AT_ONCE = 1000


def fuzzed(checker_file, seed):
    """Writing a file takes longer than checking it, so one seed in ten does that."""
    verify = verify_arrays if seed % 10 else fuzzing.through_a_file(miso.verify)
    if checker_file:
        verify = fuzzing.through_a_file(fuzzing.verify_of(checker_file))
    if seed % 4 == 1 and not checker_file:
        outcomes, faults = fuzzing.fuzz_against(FUZZED_AT_ONCE, seed)
    else:
        keep = None if checker_file else "."
        outcomes, faults = fuzzing.fuzz(verify, FUZZED_AT_ONCE, seed, keep=keep)
    print(*faults, sep="\n", end="\n" * bool(faults), flush=True)
    return outcomes


def soak_certificates(pool, arguments):
    """Fuzz until enough different certificates have been tried. A faulty one is saved here."""
    outcomes, seed = {}, arguments.first
    while len(outcomes) < arguments.count:
        seeds = range(seed, seed + 2 + (arguments.count - len(outcomes)) // FUZZED_AT_ONCE)
        for found in pool.map(partial(fuzzed, arguments.checker), seeds):
            outcomes |= found
            print(f"{len(outcomes)} so far", end="\r", file=sys.stderr)
        seed = seeds.stop
    return len(outcomes), Counter(outcomes.values())


def soak_problems(pool, arguments):
    seeds = range(arguments.first, arguments.first + arguments.count)
    trials = pool.map(partial(guarded, arguments.kind, arguments.nodes), seeds)
    return len(seeds), Counter(tag for tags in trials for tag in tags)


def guarded(kind, node_limit, seed):
    faulthandler.dump_traceback_later(600, exit=True)  # a hang ends the whole soak, loudly
    try:
        return TRIALS[kind](seed, node_limit)
    except Exception:
        print(f"seed {seed}: {traceback.format_exc(-2)}", flush=True)
        return ["FAULT"]
    finally:
        faulthandler.cancel_dump_traceback_later()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("kind", choices=[*TRIALS, "certificates"])
    parser.add_argument("--count", type=int, default=2000)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--nodes", type=int, default=200, help="for each solve")
    parser.add_argument("--workers", type=int)
    parser.add_argument("--checker", help="fuzz this checker.py of one file instead")
    arguments = parser.parse_args()
    logging.getLogger("pyomo").setLevel(logging.CRITICAL)
    solve(miso.broadcast_channel([[1]], 1), backend="native")  # compile it only once
    with ProcessPoolExecutor(arguments.workers) as pool:
        run = soak_certificates if arguments.kind == "certificates" else soak_problems
        tried, tally = run(pool, arguments)
    faults = sum(count for tag, count in tally.items() if tag.startswith("FAULT"))
    print(f"{tried} tried, {faults} faults")
    print(*(f"{count:6d} {tag}" for tag, count in sorted(tally.items())), sep="\n")
    raise SystemExit(bool(faults))
