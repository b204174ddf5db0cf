"""Check a whole study: that it states one plain problem for each solve, and that each holds."""

import hashlib
import itertools
import json
import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tqdm.auto import tqdm

from pyomo_miso.base.arrays import Array
from pyomo_miso.certificate.misocheck.verdict import Rejected, Verdict, need
from pyomo_miso.errors import InputError
from pyomo_miso.files.channels import KINDS, Channels, as_channels
from pyomo_miso.modeling.builders import uplink_channel
from pyomo_miso.scenarios.axes import RECEIVE
from pyomo_miso.scenarios.keywords import KEYWORDS
from pyomo_miso.scenarios.scenario import MIMO_KINDS
from pyomo_miso.scenarios.surface import HOPS, SURFACE_KINDS, sample_arrays
from pyomo_miso.scenarios.uplink import UPLINK
from pyomo_miso.search.gaps import DEFAULT_GAP
from pyomo_miso.sweeps.cases import ALL_SIZES, at_case, case_at, cases_of, in_words, name_of
from pyomo_miso.sweeps.evidence import RERUN_ADVICE, check_not_beaten, check_row
from pyomo_miso.sweeps.identity import (
    MARK,
    MARKS,
    channel_bytes,
    channel_digest,
    marked,
    method_of,
    stored_objective,
)
from pyomo_miso.sweeps.instance import Instance
from pyomo_miso.sweeps.job import CAPACITY, NAMES, NO_SURFACE, Recipe
from pyomo_miso.sweeps.reruns import asked_gap
from pyomo_miso.sweeps.store import SolveRecord, Store, read_only
from pyomo_miso.sweeps.tasks import COUNTED, HIGH_RANK, SETTLED, linear_power

ModelFunction = Callable[..., Any] | None
_FAULTS_SHOWN = 5
_WIDE_GAP = 1.01 * DEFAULT_GAP
"""The verdict points out each optimum whose gap is over this part of its value."""
_REMARKS = {
    "wide": "{} optima have a gap of over 0.1% of their value.",
    "high rank": (
        "In {} solves of high rank, the stored beams keep the power limits, but may miss the value "
        "and the other constraints."
    ),
    "infeasible": "{} solves are confirmed as infeasible.",
    "missing": "{} solves have failed, were stopped or were not run, which nothing can prove.",
    "other channels": "{} samples have other channels than in an earlier case of the same size.",
}
_OF_OTHER_PROBLEMS = {NO_SURFACE: "those without the surface", CAPACITY: "dirty-paper capacities"}
_UNCHECKED = "Times, node counts, messages and which method made which beams are not checked."


def verify_study(
    path: Path, against: Channels | None, model: ModelFunction, progress: bool
) -> Verdict:
    """Return the verdict that `SweepResults.verify` describes."""
    with read_only(path, at_length=True) as store:
        try:
            _check_inputs(store)
        except Exception as error:  # the file may hold anything
            return Verdict(False, f"{_reason(error)}.")
        if isinstance(store.inputs["model"], dict) != (model is None):
            raise InputError(
                f"{path} was run {'with' if model is None else 'without'} a model function, so "
                "verify it likewise (--model script.py:function, or model= in Python)."
                + " The builder of an uplink counts as none."
                * (model is uplink_channel)
            )
        given = None if against is None else as_channels(against, None)
        if given is not None and (difference := _other_channels(store, given, model)):
            return Verdict(False, f"the study is about other channels: {difference}.")
        audit = _Audit(store, model)
        (total,) = store.execute("SELECT count(*) FROM solves").fetchone()
        rows = tqdm(store.rows(), total=total, unit="solve", disable=not progress)
        for _, of_one_problem in itertools.groupby(rows, key=lambda row: row.key[:3]):
            audit.check(of_one_problem)
        return audit.verdict(None if given is None else len(given))


def _check_inputs(store: Store) -> None:
    """Raise Rejected unless the inputs, from which all headings and axes come, are plain."""
    inputs = store.inputs
    need(store.has_plain_tables(), "one of the study's tables is missing, or is a view")
    need(bool(inputs["certificates"]), f"the study has no certificates; {RERUN_ADVICE}")
    powers, cases = inputs["powers"], inputs["over"]
    need(inputs["power_unit"] in ("dB", "dBm"), "its powers are neither in dB nor in dBm")
    need(type(inputs["samples"]) is int, "its count of samples is no whole number")
    need([type(p) in (int, float) and math.isfinite(p) for p in powers], "a power is no number")
    need(len(set(powers)) == len(powers), "it lists a power twice")
    need(len(set(map(name_of, cases))) == len(cases), "it lists a case twice")
    need([case.keys() == cases[0].keys() for case in cases], "its cases have different axes")
    need([isinstance(own, str) for own in inputs["methods"].values()], "a method has no digest")
    need(_keywords(inputs).keys() <= KEYWORDS.keys(), "it has a keyword that no builder takes")
    is_named = _objectives(inputs) == [inputs["objective"]] or inputs["objective"] == "Objective"
    need(is_named, f"its objective is not {inputs['objective']!r}, as its tables say")


def _keywords(inputs: dict[str, Any]) -> dict[str, Any]:
    """Return those of a study's builder, without the mark of an uplink or MIMO."""
    stored = inputs["model"] if isinstance(inputs["model"], dict) else {}
    return {name: value for name, value in stored.items() if name != MARK or value not in MARKS}


def _objectives(inputs: dict[str, Any]) -> list[str]:
    """Return the names of the objectives that a study's keywords give."""
    if not isinstance(inputs["model"], dict):
        return []
    return sorted({stored_objective(inputs["model"] | case) for case in inputs["over"]})


def _other_channels(store: Store, against: Channels, model: ModelFunction) -> str:
    """Return where the channel of some solve differs from the user's, or an empty text."""
    keywords = _keywords(store.inputs)
    used = {(row.case, row.sample) for row in store.listed_rows()}
    cases = {
        name_of(values): case_at(values, against, keywords, model)
        for values in store.inputs["over"]
    }
    for name, sample in sorted(used):
        channels = cases[name].channels
        assert channels is not None
        given = channel_digest(channels._held, channels[sample]) if sample < len(channels) else ""
        try:
            stored = store.channel(name, sample)
        except Exception:  # the file may hold anything
            stored = None
        if stored and (stored[0] == UPLINK) != (channels.kind == UPLINK):
            own, cure = ("an", "with") if stored[0] == UPLINK else ("no", "without")
            return f"it is {own} uplink, so read yours {cure} --channel uplink (channel='uplink')"
        if stored and (stored[0] in MIMO_KINDS) != (RECEIVE in channels._sizes):
            own = "a" if stored[0] in MIMO_KINDS else "no"
            return f"it has {own} receive axis, so name the axes of yours likewise (--axes)"
        if stored and stored[0] == HOPS != channels.kind:
            return "it has the two hops of a surface, so give yours likewise"
        if stored is None or channel_digest(*stored) != given:
            return f"sample {sample}{at_case(cases[name].values)} is not yours"
    return ""


def _as_channels(kind: str, H: Array, values: dict[str, Any]) -> Channels:
    """Return one stored sample as channels. It must have the sizes that its case gives it."""
    is_known = kind in (*KINDS, *MIMO_KINDS, *SURFACE_KINDS)
    need(is_known, f"its channel is of the unknown kind {kind!r}")
    sizes = {RECEIVE: H.shape[-2]} if kind in MIMO_KINDS else {}
    kind = MIMO_KINDS.get(kind, kind)
    sizes |= {"sample": 1, "user": H.shape[kind == "ic"], "antenna": H.shape[-1]}
    if kind in SURFACE_KINDS:
        users, antennas = sample_arrays(kind, H)[0].shape[-2:]
        sizes |= {"user": users, "element": H.shape[-2] - 1, "antenna": antennas}
    for axis in values.keys() & set(ALL_SIZES):
        size = sizes.get(axis.removesuffix("s"), values[axis])
        need(values[axis] in (None, size), f"its channel has {size} {axis}")
    channels: Channels = Channels(kind, "Stored", sizes, lambda _: H, lambda *_: channels)
    return channels


def _reason(error: Exception) -> str:
    plain = isinstance(error, Rejected | InputError)
    return str(error).removesuffix(".") if plain else f"{type(error).__name__}: {error}"


class _Audit:
    """Checks the solves in the order of their keys, and keeps count."""

    def __init__(self, store: Store, model: ModelFunction) -> None:
        self._store = store
        self._inputs = store.inputs
        self._model = model
        self._is_listed = store.listing()
        self._cases = {name_of(values): values for values in store.inputs["over"]}
        self._keys: set[tuple[Any, ...]] = set()
        self._counts: Counter[str] = Counter()
        self._faults: list[str] = []
        self._widest_gap = 0.0  # among the solves that are marked as optimal
        self._is_exact: dict[str, bool] = {}  # for each rewriting that some proof trusts
        self._channels: set[tuple[str, int]] = set()  # those that are in the digest
        self._digest = hashlib.sha256()
        self._first_channels: dict[tuple[Any, ...], str] = {}  # digests, by sample and size

    def check(self, rows: Iterable[SolveRecord]) -> None:
        """Check the solves of one case, sample and power: each alone, and then side by side."""
        feasible = []
        for row in rows:
            with self._noting_fault(row):
                method = self._check_alone(row)
                has_point = row.value is not None and row.status != "infeasible"
                if has_point and method not in _OF_OTHER_PROBLEMS:
                    feasible.append(row)
        for row in feasible:
            if row.status == "optimal":
                with self._noting_fault(row):
                    self._check_beside(row, feasible)

    def _check_alone(self, row: SolveRecord) -> str:
        """Confirm and count a solve, and return its method."""
        need(row.key not in self._keys, "it is stored twice")
        self._keys.add(row.key)
        source = self._inputs["methods"].get(row.method)
        need(row.case in self._cases and source is not None, "the tables leave it out")
        proof = check_row(row, self._store.certificate(row.key), self._instance(row), source)
        need(self._is_listed(row), "the tables leave it out")
        method, maker = method_of(source), method_of(str(self._store.source(row.key)))
        need(maker == method or maker not in NAMES, f"it is a solve of {maker}, not of {method}")
        self._count(row, proof)
        return method

    def _check_beside(self, optimum: SolveRecord, feasible: list[SolveRecord]) -> None:
        def gain(row: SolveRecord) -> float:
            return optimum.sense * ((row.value or 0.0) - (optimum.value or 0.0))

        best = max(feasible, key=gain)
        if gain(best) > DEFAULT_GAP * abs(optimum.value or 0.0):
            stored = self._store.find(optimum.key)
            if stored and (asked := asked_gap(stored.effort)):
                check_not_beaten(optimum, best, asked, self._instance(optimum))

    @contextmanager
    def _noting_fault(self, row: SolveRecord) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # the file may hold anything
            case = at_case(self._cases[row.case]) if row.case in self._cases else f" at {row.case}"
            place = f"sample {row.sample} at {row.power_db} {self._inputs['power_unit']}{case}"
            self._faults.append(f"{row.method} on {place}: {_reason(error)}")

    def _instance(self, row: SolveRecord) -> Instance:
        """Return a solve's problem as a sweep would make it, with the same checks of its axes."""
        values = self._cases[row.case]
        stored = self._store.channel(row.case, row.sample)
        is_numbered = self._model is not None and not self._store.has_samples()
        need(stored is not None or is_numbered, f"its channel is not stored; {RERUN_ADVICE}")
        channels = None
        if stored is not None:
            self._add_channel(row, *stored)
            channels = _as_channels(*stored, values)
        over = {axis: [value] for axis, value in values.items()}
        keywords = _keywords(self._inputs)
        (case,) = cases_of(over, channels, keywords, self._model).values()
        is_as_marked = bool(self._model) or marked(keywords, case.kind) == self._inputs["model"]
        need(is_as_marked, "only one of its channel and the study is marked as an uplink or MIMO")
        power = linear_power(row.power_db, self._inputs["power_unit"] == "dBm")
        return Instance(Recipe.of(case, self._model), stored[1] if stored else row.sample, power)

    def _add_channel(self, row: SolveRecord, kind: str, H: Array) -> None:
        if (row.case, row.sample) in self._channels:
            return
        self._channels.add((row.case, row.sample))
        self._digest.update(channel_bytes(kind, H))
        sizes = json.dumps([self._cases[row.case].get(axis) for axis in ALL_SIZES])
        digest = channel_digest(kind, H)
        first = self._first_channels.setdefault((row.sample, sizes), digest)
        self._counts["other channels"] += first != digest

    def _count(self, row: SolveRecord, proof: Verdict | None) -> None:
        counts = self._counts
        counts["values"] += row.status in COUNTED
        counts["settled"] += row.status in SETTLED
        counts["infeasible"] += row.status == "infeasible"
        if proof is None:
            return
        counts["certificates"] += 1
        counts["bounds"] += row.bound is not None and row.sense * row.bound < math.inf
        counts["high rank"] += HIGH_RANK in row.message
        self._is_exact |= {name: name not in proof.relaxations for name in proof.rewritings}
        if row.status == "optimal" and row.bound is not None and row.value is not None:
            gap = abs(row.bound - row.value)
            counts["optima"] += 1
            counts["wide"] += gap > _WIDE_GAP * abs(row.value)
            self._widest_gap = max(self._widest_gap, gap)

    def verdict(self, given: int | None) -> Verdict:
        """`given` counts the user's channels, if the study's were compared with any."""
        if self._faults:
            lines = [f"{len(self._faults)} solves do not hold.", *self._faults[:_FAULTS_SHOWN]]
            return Verdict(False, "\n  ".join(lines), self._problem())
        if not self._counts["certificates"]:
            return Verdict(False, "the study has no bound of misobb to check.", self._problem())
        relaxations = tuple(name for name, is_exact in self._is_exact.items() if not is_exact)
        return Verdict(
            True,
            "\n  ".join([self._confirmed(given), *self._remarks(), *self._trusted()]),
            self._problem(),
            rewritings=tuple(self._is_exact),
            relaxations=relaxations,
        )

    def _confirmed(self, given: int | None) -> str:
        counts, samples = self._counts, self._inputs["samples"]
        text = f"{counts['bounds']} bounds are proved, and {counts['values']} values are confirmed."
        if not counts["bounds"]:
            text = f"No finite bound is proved. {counts['values']} values are confirmed."
        if counts["optima"]:
            text += f" The widest gap of an optimum is {self._widest_gap:.3g}."
        if left_out := self._planned() - counts["values"]:
            text += (
                f" The methods' own means leave out {left_out} solves that are unfinished or "
                "infeasible."
            )
        if given is not None:
            part = f"the first {samples} of " if given > samples else ""
            text += f" The study is about {part}the channels that you gave."
        return text

    def _planned(self) -> int:
        sizes = (len(self._inputs[name]) for name in ("powers", "over", "methods"))
        return int(self._inputs["samples"] * math.prod(sizes))

    def _remarks(self) -> list[str]:
        """Return what a reader might wrongly take for granted."""
        counts = dict(self._counts) | {"missing": self._planned() - self._counts["settled"]}
        remarks = [text.format(counts[name]) for name, text in _REMARKS.items() if counts.get(name)]
        for label, source in self._inputs["methods"].items():
            method = method_of(source)
            if label in NAMES and label != method:
                meant = method if method in NAMES else "a method of the author's own"
                remarks.append(f"The label {label!r} stands for {meant}.")
            if other := _OF_OTHER_PROBLEMS.get(method):
                remarks.append(f"The values of {label!r} are {other}.")
        return remarks

    def _trusted(self) -> list[str]:
        kinds = {False: "rewritings, each a relaxation", True: "exact rewritings"}
        lines = []
        for is_exact, kind in kinds.items():
            if names := [name for name, own in self._is_exact.items() if own == is_exact]:
                lines.append(f"The bounds trust these {kind}: {'; '.join(names)}.")
        return [*lines, _UNCHECKED]

    def _problem(self) -> str:
        """Return what the checked problems are, in words."""
        inputs = self._inputs
        lines = ["The models of your function"]
        if self._model is None:
            keywords = in_words(inputs["model"]) or "defaults"
            lines = [", ".join(_objectives(inputs)), f"Keywords: {keywords}"]
        powers = ", ".join(f"{power:g}" for power in sorted(inputs["powers"]))
        lines.append(f"{inputs['samples']} samples at {powers} {inputs['power_unit']}")
        if inputs["over"] != [{}]:
            lines.append(f"Over: {'; '.join(map(in_words, inputs['over']))}")
        if self._channels:
            lines.append(f"SHA-256 of the channels: {self._digest.hexdigest()}")
        return "\n".join(lines) + "\n"
