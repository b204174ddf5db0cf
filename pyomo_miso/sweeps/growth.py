"""Fit a sweep's call to its file: what must be the same, and which stored solves still stand."""

import hashlib
import json
import math
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_miso.errors import InputError
from pyomo_miso.files.beamformers import Beamformers
from pyomo_miso.files.channels import Channels
from pyomo_miso.modeling.builders import objective_name
from pyomo_miso.plugin.log import LOGGER
from pyomo_miso.sweeps.fingerprint import fingerprint
from pyomo_miso.sweeps.job import CAPACITY, COUNTED, Job, Task
from pyomo_miso.sweeps.store import Store, Stored

FIRST_KEYWORDS: dict[str, Any] = {
    "noise": 1,
    "weights": None,
    "alpha": 0,
    "min_rate": 0,
    "unit": "bit",
}
KEYWORDS = FIRST_KEYWORDS | {
    "serving": None,
    "antenna_power": None,
    "circuit_power": None,
    "amplifier_efficiency": 1,
    "rate_splitting": False,
}
"""The builders' keywords with their defaults. Format 1 knows only the first ones."""
_SETTLED = (*COUNTED, "infeasible")


def _identity(method: Any, job: Job, thorough: bool = True) -> str:
    if isinstance(method, Beamformers):
        return fingerprint((method.array, method.rescale), thorough)
    if method == "pricing" and thorough and job.options["pricing"]:
        return f"pricing {json.dumps(_texts(job.options['pricing']), sort_keys=True)}"
    return method if isinstance(method, str) else fingerprint(method, thorough)


def _texts(options: Mapping[str, Any]) -> dict[str, str]:
    return {name: str(value) for name, value in options.items()}


def _problem(job: Job, thorough: bool = True) -> str | dict[str, str]:
    if job.model:
        return fingerprint(job.model, thorough)
    return {
        name: value
        if isinstance(value, str) and name == "serving"
        else str(np.asarray(value, dtype=float).tolist())
        for name, value in (KEYWORDS | job.keywords).items()
        if name != "unit"
        and value is not None
        and (name in FIRST_KEYWORDS or not np.array_equal(value, np.asarray(KEYWORDS[name])))
    }


def _same_numbers(one: Any, other: Any) -> bool:
    """The command line gives a list of one number where Python gives the number."""
    if not (isinstance(one, dict) and isinstance(other, dict)):
        return bool(one == other)
    return one.keys() == other.keys() and all(
        one[k].strip("[]") == other[k].strip("[]") for k in one
    )


class Study:
    """One call of a sweep, beside what its file holds. Raises InputError if they do not fit."""

    def __init__(
        self,
        store: Store,
        path: Path,
        job: Job,
        methods: dict[str, Any],
        samples: Channels | int,
        levels: list[float],
        power_unit: str,
    ) -> None:
        self._job, self._methods, before = job, methods, store.inputs
        count = len(samples) if isinstance(samples, Channels) else samples
        self.sources = {label: _identity(method, job) for label, method in methods.items()}
        limit = None if job.time_limit in (None, math.inf) else float(job.time_limit or 0)
        options = {name: _texts(own) for name, own in job.options.items()}
        self._effort: dict[str, Any] = {"time_limit": limit, "options": options.get("misobb", {})}
        self.effort = json.dumps(self._effort, sort_keys=True)
        inputs: dict[str, Any] = {
            "model": _problem(job),
            "power_unit": power_unit,
            "objective": "Objective" if job.model else objective_name(KEYWORDS | job.keywords),
        }
        digests, whole = _channel_digests(samples, job.kind, before.get("samples", 0))
        changes = [
            name for name in inputs if before and not _same_numbers(before[name], inputs[name])
        ]
        if "model" in changes and store.version == 1 and before["model"] == _problem(job, False):
            changes.remove("model")
            LOGGER.warning(
                f"{path} has format 1, which may have missed a change in the data of the "
                "model function."
            )
        reasons = [f"{name} was {before[name]}, is {inputs[name]}" for name in changes]
        known = store.digests()
        changed = [
            n for n, (old, new) in enumerate(zip(known, digests, strict=False)) if old != new
        ]
        if (
            changed
            or (before and not known and before["channels"] != whole)
            or (known and not digests)
        ):
            reasons.append(
                f"channels was other data{f' in sample {changed[0]}' if changed else ''}"
            )
        if reasons:
            raise InputError(
                f"{path} holds a sweep with other inputs: {'; '.join(reasons)}. Repeat the "
                "original inputs to resume it, or name a new file."
            )
        # Solves of format 1 do not say what made them, so its inputs are kept for that.
        first = before.get("format_1") or (
            {k: before[k] for k in ("methods", "options", "time_limit")}
            if store.version == 1
            else {}
        )
        if first and "format_1" not in before:
            first["sources"] = {}
        for label, method in methods.items():
            if label in first.get("methods", ()) and label not in first["sources"]:
                same = first["methods"][label] == _identity(method, job, False)
                same &= method != "pricing" or first["options"].get("pricing") == options["pricing"]
                first["sources"][label] = self.sources[label] if same else ""
        self._first = first
        powers = before.get("powers", [])
        store.declare(
            inputs
            | {
                "samples": max(count, before.get("samples", 0)),
                "channels": before.get("channels", whole),
                "powers": powers + [level for level in levels if level not in powers],
                "methods": before.get("methods", {}) | self.sources,
                "options": before.get("options", {}) | options,
                "time_limit": limit,
                "common": bool(job.keywords.get("rate_splitting")),
                "format_1": json.loads(json.dumps(first)),
            },
            digests,
        )

    def set_aside_outdated(
        self, store: Store, tasks: Callable[[list[str]], Iterator[Task]]
    ) -> None:
        """Take out the solves that a method made before it changed, so that they are run again."""
        for label, source in self.sources.items():
            earlier = store.sources(label)
            by_row = isinstance(self._methods[label], Beamformers)
            valid = {source} | (
                {None} if self._first.get("sources", {}).get(label) == source else set()
            )
            if all(own in valid for own in earlier.values()):
                continue
            # A grown file of beamformers keeps the solves whose own beams are the same.
            now = {task[:2]: task.source for task in tasks([label])} if by_row else {}
            if outdated := [
                (*at, label)
                for at, own in earlier.items()
                if own not in valid and (own is None or own != now.get(at))
            ]:
                store.set_aside(outdated)
                LOGGER.warning(
                    f"The method {label!r} has changed, so {len(outdated)} of its stored "
                    "solves are set aside. Give it a new label to keep both in the tables."
                )

    def needs_more(self, stored: Stored, method: Any, retry: bool) -> bool:
        """Whether this call can do more than the one that made a solve."""
        if stored.status in _SETTLED:
            without_beams = (
                stored.source is None and stored.value is not None and method != CAPACITY
            )
            return (retry and without_beams) or (method == "misobb" and self._too_loose(stored))
        earlier = (
            json.loads(stored.effort)
            if stored.effort
            else {
                "time_limit": self._first["time_limit"],
                "options": self._first["options"].get("misobb", {}),
            }
        )
        limits = [
            math.inf if own["time_limit"] is None else own["time_limit"]
            for own in (earlier, self._effort)
        ]
        return (
            retry
            or limits[1] > limits[0]
            or (method == "misobb" and earlier["options"] != self._effort["options"])
        )

    def _too_loose(self, stored: Stored) -> bool:
        options = self._job.options["misobb"]
        gaps = [options.get(name) for name in ("abs_gap", "rel_gap")]
        if (
            stored.value is None
            or stored.bound is None
            or stored.effort == self.effort
            or gaps == [None] * 2
        ):
            return False
        return abs(stored.bound - stored.value) > max(
            float(gaps[0] or 0), float(gaps[1] or 0) * abs(stored.value)
        )


def _channel_digests(samples: Channels | int, kind: str, first: int) -> tuple[list[str], str]:
    """One for each sample, and one of the first samples together, as format 1 has it."""
    digests, whole = [], hashlib.sha256()
    for number, H in enumerate(samples if isinstance(samples, Channels) else ()):
        data = f"{kind}{H.shape}".encode() + H.tobytes()
        digests.append(hashlib.sha256(data).hexdigest()[:16])
        whole.update(data * (number < first))
    return digests, whole.hexdigest()[:24]
