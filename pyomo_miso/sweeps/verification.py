"""Check every value and bound in a sweep's file against the problem of its own sample."""

import hashlib
import json
import math
import tempfile
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

from tqdm.auto import tqdm

from pyomo_miso.baselines.dirty_paper import dirty_paper_capacity
from pyomo_miso.certificate.misocheck.verdict import Rejected, Verdict, need
from pyomo_miso.errors import InputError
from pyomo_miso.files.channels import Channels, as_channels
from pyomo_miso.modeling.builders import KEYWORDS, objective_name
from pyomo_miso.proofs.binding import verify
from pyomo_miso.search.gaps import DEFAULT_GAP
from pyomo_miso.sweeps.cases import at_case, case_at, in_words, name_of
from pyomo_miso.sweeps.identity import channel_bytes, channel_digest
from pyomo_miso.sweeps.instance import Instance
from pyomo_miso.sweeps.job import CAPACITY, NO_SURFACE, SOLVERS, Recipe
from pyomo_miso.sweeps.store import Store, reading
from pyomo_miso.sweeps.tasks import COUNTED, HIGH_RANK, Finding, Key, linear_power

_SAME_VALUE = 1e-6
"""A stored value may differ by this part from the one that is computed again."""
_OF_GAP = 0.01
"""A solver's value may also differ by this part of its gap, as it may when it is first judged."""
_FAULTS_SHOWN = 5
_CURE = "run the sweep again with --certificates (certificates=True)"


def verify_study(
    path: Path, against: Channels | None, model: Callable[..., Any] | None, progress: bool
) -> Verdict:
    """Return the verdict that `SweepResults.verify` describes."""
    with reading(path) as store:
        inputs = store.inputs
        keys = [
            Key(*row) for row in store.execute("SELECT axes, sample, power_db, method FROM solves")
        ]
        if not inputs["certificates"]:
            return Verdict(False, f"the study has no certificates; {_CURE}.")
        if isinstance(inputs["model"], dict) != (model is None):
            raise InputError(
                f"{path} was run {'with' if model is None else 'without'} a model function, so "
                "verify it likewise (--model script.py:function, or model= in Python)."
            )
        if against is not None and (difference := _other_channels(store, against, model)):
            return Verdict(False, f"the study is about other channels: {difference}.")
    if _objectives(inputs) != [inputs["objective"]] and inputs["objective"] != "Objective":
        return Verdict(False, f"its objective is not {inputs['objective']!r}, as its tables say.")
    audit = _Audit(path, inputs, model)
    for key in tqdm(sorted(keys), unit="solve", disable=not progress):
        audit.check(key)
    return audit.verdict(None if against is None else len(against))


def _other_channels(store: Store, against: Channels, model: Callable[..., Any] | None) -> str:
    """Return where the stored channels differ from the user's, or an empty text."""
    keywords = {} if model else store.inputs["model"]
    for values in store.inputs["over"]:
        channels = case_at(values, as_channels(against, None), keywords, model).channels
        assert channels is not None
        for sample in range(len(store.digests(name_of(values))) or 1):
            stored = store.channel(name_of(values), sample)
            given = (
                channel_digest(channels.kind, channels[sample]) if sample < len(channels) else ""
            )
            if stored is None or channel_digest(*stored) != given:
                return f"sample {sample}{at_case(values)} is not yours"
    return ""


def _objectives(inputs: dict[str, Any]) -> list[str]:
    """Return the names of the objectives that a study's keywords give."""
    if not isinstance(inputs["model"], dict):
        return []
    return sorted({objective_name(KEYWORDS | inputs["model"] | case) for case in inputs["over"]})


class _Audit:
    """Checks the solves one by one, and keeps count."""

    def __init__(
        self, path: Path, inputs: dict[str, Any], model: Callable[..., Any] | None
    ) -> None:
        self._path = path
        self._inputs = inputs
        self._model = model
        self._cases = set(map(name_of, inputs["over"]))
        self._counts: Counter[str] = Counter()
        self._faults: list[str] = []
        self._widest_gap = 0.0  # among the solves that are marked as optimal
        self._channels: set[tuple[str, int]] = set()  # those that are in the digest
        self._digest = hashlib.sha256()

    def check(self, key: Key) -> None:
        """Each solve is read by itself, so that a running sweep is not kept waiting."""
        try:
            with reading(self._path) as store:
                finding = store.finding(key)
                need(finding is not None, "it was removed during the check")
                instance = self._instance(store, key)
            assert finding is not None
            self._check(instance, finding, self._inputs["methods"][key.method])
            is_listed = key.power_db in self._inputs["powers"] and key.case in self._cases
            need(is_listed and 0 <= key.sample < self._inputs["samples"], "the tables leave it out")
        except Exception as error:  # the file may hold anything
            reason = error if isinstance(error, Rejected) else f"{type(error).__name__}: {error}"
            place = f"{key.power_db} {self._inputs['power_unit']}{at_case(json.loads(key.case))}"
            self._faults.append(f"{key.method} on sample {key.sample} at {place}: {reason}")

    def _instance(self, store: Store, key: Key) -> Instance:
        values = json.loads(key.case)
        keywords = {} if self._model else self._inputs["model"]
        recipe = Recipe.of(case_at(values, None, keywords, self._model), self._model)
        power = linear_power(key.power_db, self._inputs["power_unit"] == "dBm")
        stored = store.channel(key.case, key.sample)
        if stored is None:
            is_numbered = self._model is not None and not store.digests(key.case)
            need(is_numbered, f"its channel is not stored; {_CURE}")
            return Instance(recipe, key.sample, power)
        if (key.case, key.sample) not in self._channels:
            self._channels.add((key.case, key.sample))
            self._digest.update(channel_bytes(*stored))
        kind, H = stored
        return Instance(recipe._replace(kind=kind), H, power)

    def _check(self, instance: Instance, finding: Finding, source: str) -> None:
        proved_value = math.nan
        if source == NO_SURFACE:
            instance = instance.without_surface()
        if finding.bound is not None or finding.status == "optimal":
            proved_value = self._check_bound(instance, finding)
        if finding.status == "capacity":
            need(source == CAPACITY, "it is marked as a capacity, but is none")
            keywords = instance.recipe.baseline_keywords
            _need_same(finding, dirty_paper_capacity(instance.item, instance.power, **keywords))
        elif finding.value is not None and source.split()[0] in SOLVERS:
            _check_solvers_value(instance, finding, proved_value)
        elif finding.value is not None:
            _check_beams(instance, finding, is_feasible=finding.status != "infeasible")
        else:
            need(finding.status not in COUNTED, "it has no value")
        self._counts["values"] += finding.status in COUNTED
        if finding.status == "optimal" and finding.bound is not None and finding.value is not None:
            self._counts["optima"] += 1
            self._widest_gap = max(self._widest_gap, abs(finding.bound - finding.value))

    def _check_bound(self, instance: Instance, finding: Finding) -> float:
        """Raise Rejected unless the certificate proves the stored bound. Return its value."""
        need(finding.certificate is not None, f"it has no certificate; {_CURE}, and without limits")
        assert finding.certificate is not None
        with tempfile.TemporaryDirectory() as folder:
            proof = Path(folder, "proof.npz")
            proof.write_bytes(finding.certificate)
            verdict = verify(proof, against=instance.model)
        need(verdict.holds, verdict.message.replace(str(proof), "its proof").removesuffix("."))
        need(finding.sense == instance.sense, "it has the wrong sense of the objective")
        need(
            finding.bound is not None
            and finding.sense * finding.bound >= finding.sense * verdict.bound,
            f"its bound is {finding.bound}, but its certificate proves only {verdict.bound}",
        )
        self._counts["bounds"] += 1
        return verdict.value

    def verdict(self, given: int | None) -> Verdict:
        """`given` counts the user's channels, if the study's were compared with any."""
        inputs = self._inputs
        if self._faults:
            lines = [f"{len(self._faults)} solves do not hold.", *self._faults[:_FAULTS_SHOWN]]
            return Verdict(False, "\n  ".join(lines), self._problem())
        if not self._counts["bounds"]:
            return Verdict(False, "the study has no bound of misobb to check.", self._problem())
        planned = inputs["samples"] * len(inputs["powers"]) * len(inputs["over"])
        missing = planned * len(inputs["methods"]) - self._counts["values"]
        message = (
            f"{self._counts['bounds']} bounds are proved, and {self._counts['values']} values are "
            "confirmed."
        )
        if self._counts["optima"]:
            message += f" The widest gap of an optimum is {self._widest_gap:.3g}."
        if missing:
            message += f" The means leave out {missing} solves that are unfinished or infeasible."
        if given is not None:
            part = f"the first {inputs['samples']} of " if given > inputs["samples"] else ""
            message += f" The study is about {part}the channels that you gave."
        return Verdict(True, message, self._problem())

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


def _check_solvers_value(instance: Instance, finding: Finding, proved: float) -> None:
    """A solution that is more than single beams can only be confirmed by its certificate."""
    need(finding.status != "infeasible", "it is marked as infeasible, but has a value")
    try:
        _check_beams(instance, finding, is_feasible=True)
    except Rejected:
        if finding.beamformers is not None and HIGH_RANK not in finding.message:
            raise
        need(math.isfinite(proved), "neither single beams nor a certificate confirm its value")
        _need_same(finding, proved)


def _check_beams(instance: Instance, finding: Finding, is_feasible: bool) -> None:
    """Raise Rejected unless the stored beams reach their value, or are infeasible as stored."""
    need(finding.beamformers is not None, "it has no beamformers; run the sweep with --retry")
    judged = instance.judge(finding.beamformers, phases=finding.phases)
    if not is_feasible:
        need(judged.status == "infeasible", "it is marked as infeasible, but is not")
        return
    need(judged.status == "feasible", f"its point is infeasible: it {judged.message}")
    need(judged.sense == finding.sense, "it has the wrong sense of the objective")
    assert judged.value is not None
    _need_same(finding, judged.value)


def _need_same(finding: Finding, value: float) -> None:
    stored = math.nan if finding.value is None else finding.value
    allowed = _SAME_VALUE * abs(value)
    if finding.status == "optimal" and finding.bound is not None:
        allowed += _OF_GAP * min(abs(finding.bound - stored), DEFAULT_GAP)
    is_same = stored == value or abs(stored - value) <= allowed < math.inf
    need(is_same, f"its value is stored as {stored:.9g}, but is {value:.9g}")
