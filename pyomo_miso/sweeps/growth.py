"""Fit a sweep's call to its file: what must be the same, and which stored solves still stand."""

import json
import re
from collections.abc import Iterable
from typing import Any

from pyomo_miso.errors import InputError
from pyomo_miso.files.beamformers import Beamformers
from pyomo_miso.solving.log import LOGGER
from pyomo_miso.sweeps import earlier_fingerprint, migration
from pyomo_miso.sweeps.cases import ALL_SIZES, at_case, name_of, plain
from pyomo_miso.sweeps.fingerprint import PYTHON, VERSION_SEPARATOR
from pyomo_miso.sweeps.identity import as_texts, channel_digest
from pyomo_miso.sweeps.plan import Plan
from pyomo_miso.sweeps.store import Store
from pyomo_miso.sweeps.tasks import Key


def declare(store: Store, plan: Plan, certificates: bool) -> None:
    """Add a call's inputs to its file, and set aside the solves of the methods that have changed.

    Raises:
        InputError: The file has results for another problem. It is then left as it is.
    """
    digests = {
        name: [channel_digest(case.kind, H) for H in case.channels or ()]
        for name, case in plan.cases.items()
    }
    with store.changing():
        start = store.inputs.get("start", 0)  # how often the file has been started anew
        if store.inputs:
            migration.renew_format1_digests(store, plan)
            earlier_fingerprint.renew_bytecode_digests(store, plan)
        differences = _differences(store, plan, digests) if store.inputs else []
        if differences and store.has_results():
            raise InputError(
                f"{store.path} holds a sweep with other inputs: {'; '.join(differences)}. Repeat "
                "the original inputs to resume it, or name a new file."
                + _on_other_python([store.inputs["model"]], "The model function")
            )
        if differences:  # the earlier inputs were a mistake, and have given nothing
            store.start_anew()
            start += 1
        for label in plan.methods:
            _set_aside_outdated(store, plan, label)
        store.set_inputs(_grown(store.inputs, plan, certificates) | {"start": start})
        if plan.has_further_hardware:
            store.take_newest_format()
        for name, case in plan.cases.items():
            store.add_digests(name, digests[name])
            if store.inputs["certificates"] and case.channels:
                store.keep_channels(name, case.kind, case.channels)


def check_not_overtaken(store: Store, declared: dict[str, Any], plan: Plan) -> None:
    """Raise InputError if another run has changed the file's inputs from the `declared` ones."""
    now = store.inputs
    changed = [
        f"the method {label!r}"
        for label, source in plan.sources.items()
        if now["methods"].get(label) != source
    ]
    if now["start"] != declared["start"]:
        changed = ["the problem"]
    if changed:
        raise InputError(
            f"Another run on {store.path} has changed {changed[0]}, so this one stops. Give the "
            "two runs different labels or different files."
        )


def _differences(store: Store, plan: Plan, digests: dict[str, list[str]]) -> list[str]:
    before = store.inputs
    old_axes = sorted(before["over"][0])
    new_axes = sorted(next(iter(plan.cases.values())).values)
    pairs = {
        "model": (before["model"], plan.problem),
        "power_unit": (before["power_unit"], _unit(plan)),
        "over": (old_axes, new_axes),
    }
    if not (old_axes or new_axes):
        pairs["objective"] = before["objective"], plan.objective
    found = [f"{name} was {old}, is {new}" for name, (old, new) in pairs.items() if old != new]
    stored_cases = set(map(name_of, before["over"]))
    for name, case in plan.cases.items():
        if name not in stored_cases:
            continue
        known = store.digests(name)
        both = zip(known, digests[name], strict=False)
        sample = next((n for n, (old, new) in enumerate(both) if old != new), None)
        if sample is not None or bool(known) != bool(digests[name]):
            where = "" if sample is None else f" in sample {sample}"
            return [*found, f"channels was other data{where}{at_case(case.values)}"]
    return found


def _unit(plan: Plan) -> str:
    return "dBm" if plan.dbm else "dB"


def _grown(before: dict[str, Any], plan: Plan, certificates: bool) -> dict[str, Any]:
    """Return the inputs of a file together with those of a call."""
    first = next(iter(plan.cases.values()))
    cases = [
        {axis: plain(own) for axis, own in case.values.items()} for case in plan.cases.values()
    ]
    same_objective = before.get("objective", plan.objective) == plan.objective
    options = {name: as_texts(own) for name, own in plan.job.options.items()}
    return {
        "model": plan.problem,
        "power_unit": _unit(plan),
        "objective": plan.objective if same_objective else "Objective",
        "samples": max(plan.samples, before.get("samples", 0)),
        "channels": before.get("channels", str(first.channels or "")),
        "powers": _union(before.get("powers", []), plan.powers_db),
        "over": _union(before.get("over", []), cases),
        "methods": before.get("methods", {}) | plan.sources,
        "options": before.get("options", {}) | options,
        "time_limit": None if plan.job.time_limit is None else float(plan.job.time_limit),
        "certificates": certificates or before.get("certificates", False),
    }


def _union(old: list[Any], new: list[Any]) -> list[Any]:
    return old + [entry for entry in new if entry not in old]


def _set_aside_outdated(store: Store, plan: Plan, label: str) -> None:
    """Take out the solves that a method made before it changed, so that they are run again."""
    others = store.sources(label, other_than=plan.sources[label])
    outdated = list(others)
    if others and isinstance(plan.methods[label], Beamformers):
        is_same_array = store.inputs["methods"].get(label) == plan.sources[label]
        outdated = _outdated_beamformers(plan, others, is_same_array)
    if outdated:
        store.set_aside(outdated)
        doubt = _on_other_python(set(others.values()), "It")
        LOGGER.warning(
            f"The method {label!r} {'may have' if doubt else 'has'} changed, so {len(outdated)} of "
            "its stored solves are set aside. Give it a new label to keep both in the tables."
            + doubt
        )


def _on_other_python(digests: Iterable[Any], subject: str) -> str:
    """Return a sentence for a message, if some stored digest holds only on another Python."""
    for digest in digests:
        found = re.search(rf"{VERSION_SEPARATOR}([\d.]+)", str(digest))
        if found and found[1] != PYTHON:
            return (
                f" {subject} was stored on Python {found[1]}, with code that had no source text. "
                f"Such code cannot be compared on Python {PYTHON}; define it in a file."
            )
    return ""


def _outdated_beamformers(plan: Plan, sources: dict[Key, str], is_same_array: bool) -> list[Key]:
    """Return the solves that stored beamformers no longer stand for.

    A solve's source is a digest of its own beams, so each is compared with the beams that this call
    has for it. For some it has none: the file may hold 0 and 10 dB, and the call only 10 dB. The
    solves at 0 dB then stay if those at 10 dB have not changed, or if the whole array has not.
    A solve with other numbers of users or antennas always stays, since it is from another array.
    """
    sizes = {_sizes(name) for name in plan.cases}
    changed = []
    unknown = []
    confirmed = is_same_array
    for key, source in sources.items():
        in_call = key.case in plan.cases and key.sample < plan.samples
        task = plan.task(key) if in_call else None
        if task is None:
            unknown += [key] if _sizes(key.case) in sizes else []
        elif task.source == source:
            confirmed = True
        else:
            changed.append(key)
    return [] if confirmed and not changed else changed + unknown


def _sizes(case: str) -> tuple[Any, ...]:
    values = json.loads(case)
    return tuple(str(values.get(name)) for name in (*ALL_SIZES, "chains"))
