"""Bring a sweep's older formats up to date, so that the rest of the code sees only one.

`migrate` rewrites the tables. Format 1 also has other digests, which can only be compared with the
functions and channels of a call. They keep a mark until `renew_format1_digests` replaces them.
"""

import hashlib
import json
import re
import sqlite3
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from pyomo_miso.files.beamformers import Beamformers
from pyomo_miso.solving.log import LOGGER
from pyomo_miso.sweeps.first_fingerprint import first_fingerprint
from pyomo_miso.sweeps.identity import as_texts, channel_bytes, channel_digest, stored_keywords

if TYPE_CHECKING:
    from pyomo_miso.sweeps.plan import Plan
    from pyomo_miso.sweeps.store import Store

_MARK = "format 1: "
_NO_AXES = "{}"
_NO_CHANNELS = hashlib.sha256().hexdigest()[:24]
_FINDING = "sample, power_db, method, status, value, bound, sense, seconds, nodes, message"
_NEW_COLUMNS = {4: "phases", 5: "combiners"}  # by the format that has added them


def migrate(connection: sqlite3.Connection, version: int, create: Callable[[], None]) -> None:
    """Bring a file of an older format to the present one, whose empty tables `create` makes."""
    run = connection.execute
    if version >= 3:
        for later in range(version + 1, max(_NEW_COLUMNS) + 1):
            for table in ("solves", "replaced"):
                run(f"ALTER TABLE {table} ADD COLUMN {_NEW_COLUMNS[later]} BLOB")
            run(f"PRAGMA user_version = {later}")
        return
    text, written_by = run("SELECT inputs, written_by FROM sweep").fetchone()
    old = json.loads(text)
    tables = ["sweep", "solves"] + ["samples", "details", "replaced"] * (version == 2)
    for table in tables:
        run(f"ALTER TABLE {table} RENAME TO old_{table}")
    create()
    if version == 1:
        run(
            f"INSERT INTO solves (axes, {_FINDING}) SELECT ?, {_FINDING} FROM old_solves",
            [_NO_AXES],
        )
        if old["channels"] != _NO_CHANNELS:  # it has one digest of all channels together
            rows = ((_NO_AXES, n, _MARK + old["channels"]) for n in range(old["samples"]))
            connection.executemany("INSERT INTO samples VALUES (?, ?, ?, NULL, NULL)", rows)
    else:
        columns = f"?, {_FINDING}, source, effort, beamformers, NULL, NULL, NULL"
        joined = "old_solves LEFT JOIN old_details USING (sample, power_db, method)"
        run(f"INSERT INTO solves SELECT {columns} FROM {joined}", [_NO_AXES])
        run(f"INSERT INTO replaced SELECT {columns} FROM old_replaced", [_NO_AXES])
        run("INSERT INTO samples SELECT ?, sample, digest, NULL, NULL FROM old_samples", [_NO_AXES])
    _describe_first_solves(connection, old if version == 1 else old.get("format_1") or {})
    run("INSERT INTO sweep VALUES (?, ?)", (json.dumps(_inputs(old, version)), written_by))
    for table in tables:
        run(f"DROP TABLE old_{table}")


def _describe_first_solves(connection: sqlite3.Connection, first: dict[str, Any]) -> None:
    """Give the solves of format 1 a source and an effort, from the inputs of their run."""
    for label, digest in first.get("methods", {}).items():
        options = first["options"]
        effort = {"time_limit": first["time_limit"], "options": options.get("misobb", {})}
        source = first.get("sources", {}).get(label, _marked(digest, options.get("pricing")))
        connection.execute(
            "UPDATE solves SET source = ?, effort = ? WHERE method = ? AND source IS NULL",
            (source, json.dumps(effort, sort_keys=True), label),
        )


def _marked(digest: str, pricing_options: dict[str, str] | None) -> str:
    options = json.dumps(pricing_options, sort_keys=True) if digest == "pricing" else ""
    return _MARK + digest + options


def _inputs(old: dict[str, Any], version: int) -> dict[str, Any]:
    model = old["model"]
    if isinstance(model, dict):  # each keyword was held as text, and the unit in the objective
        keywords = {
            name: text if text == "all" else json.loads(text.replace("inf", "Infinity"))
            for name, text in model.items()
        }
        keywords["unit"] = "nat" if re.search(r"\bnat/s", old["objective"]) else "bit"
        model = stored_keywords(keywords)
    elif version == 1:
        model = _MARK + model
    new = {"model": model, "over": [{}], "certificates": False, "start": 0}
    return {name: value for name, value in old.items() if name != "format_1"} | new


def renew_format1_digests(store: "Store", plan: "Plan") -> None:
    """Replace each old digest by the present one, if it is that of this call's data."""
    _renew_model(store, plan)
    _renew_channels(store, plan)
    query = "SELECT DISTINCT method FROM solves WHERE substr(source, 1, ?) = ?"
    for (label,) in store.execute(query, (len(_MARK), _MARK)).fetchall():
        method = plan.methods.get(label)
        if method is None or (callable(method) and label in plan.job.rescaled):
            continue
        content = (method.array, method.rescale) if isinstance(method, Beamformers) else method
        digest = method if isinstance(method, str) else first_fingerprint(content)
        source = _marked(digest, as_texts(plan.job.options.get("pricing", {})))
        query = "UPDATE solves SET source = ? WHERE method = ? AND source = ?"
        store.execute(query, (plan.sources[label], label, source))


def _renew_model(store: "Store", plan: "Plan") -> None:
    stored = store.inputs["model"]
    is_first = plan.model and isinstance(stored, str) and stored.startswith(_MARK)
    if is_first and stored == _MARK + first_fingerprint(plan.model):
        store.set_inputs(store.inputs | {"model": plan.problem})
        LOGGER.warning(
            f"{store.path} has an older format, which may have missed a change in the "
            "data of the model function."
        )


def _renew_channels(store: "Store", plan: "Plan") -> None:
    known = store.digests(_NO_AXES)
    channels = plan.cases[_NO_AXES].channels if _NO_AXES in plan.cases else None
    if not (known and known[0].startswith(_MARK) and channels and len(channels) >= len(known)):
        return
    whole = hashlib.sha256()
    for sample in range(len(known)):
        whole.update(channel_bytes(channels._held, channels[sample]))
    if known[0] == _MARK + whole.hexdigest()[:24]:
        store.execute("DELETE FROM samples")
        store.add_digests(_NO_AXES, [channel_digest(channels._held, H) for H in channels])
