"""How a sweep's file remembers its problem, its channels and its methods."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.files.beamformers import Beamformers
from pyomo_miso.scenarios.keywords import DEFAULTS, is_joint, objective_name
from pyomo_miso.scenarios.scenario import MIMO_KINDS
from pyomo_miso.scenarios.uplink import UPLINK
from pyomo_miso.sweeps.cases import plain
from pyomo_miso.sweeps.fingerprint import fingerprint

MARK = "channel"
MARKS = {UPLINK: "Uplink", "mimo": "MIMO"}
"""The values that MARK can have, each with its word in the name of an objective."""
RESCALED = " rescaled"
"""It follows the digest of a function whose beams are scaled to the full power."""


def stored_keywords(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Return those of a builder's keywords that are not at their defaults, as JSON holds them.

    The command line gives a list of one number where Python gives the number. Both are stored so.
    """
    stored = {}
    for name, default in DEFAULTS.items():
        value = keywords.get(name, default)
        is_text = isinstance(default, str) or (name == "serving" and is_joint(value))
        if value is not None and not is_text:
            numbers = np.asarray(plain(value), dtype=float)
            value = plain(numbers.item() if numbers.size == 1 and name != "serving" else numbers)
        if value != default:
            stored[name] = bool(value) if isinstance(default, bool) else value
    return stored


def marked(keywords: dict[str, Any], kind: str) -> dict[str, Any]:
    """Return a builder's keywords with the mark of an uplink or MIMO, which nothing else tells.

    It stands among the stored keywords, so a release that knows neither refuses the study.
    """
    mark = "mimo" if kind in MIMO_KINDS else kind
    return keywords | {MARK: mark} if mark in MARKS else keywords


def stored_objective(keywords: Mapping[str, Any]) -> str:
    """Return the name of the objective that some `marked` keywords state."""
    name = objective_name(keywords)
    return f"{MARKS[keywords[MARK]]} {name[0].lower()}{name[1:]}" if MARK in keywords else name


def channel_bytes(kind: str, H: Array) -> bytes:
    return f"{kind}{H.shape}".encode() + H.tobytes()


def channel_digest(kind: str, H: Array) -> str:
    return hashlib.sha256(channel_bytes(kind, H)).hexdigest()[:16]


def source_of(method: Any, pricing_options: Mapping[str, Any], rescaled: bool) -> str:
    """Return a text that changes whenever the results of a method could."""
    if isinstance(method, Beamformers):
        phases = () if method._phases is None else (method._phases,)
        return fingerprint((method.array, method.rescale, *phases))
    if not isinstance(method, str):
        return fingerprint(method) + RESCALED * rescaled
    if method == "pricing" and pricing_options:
        return f"pricing {json.dumps(as_texts(pricing_options), sort_keys=True)}"
    return method


def method_of(source: str) -> str:
    """Return the name of a built-in method, or the digest of the user's, without its settings."""
    return source.partition(" ")[0]


def as_texts(options: Mapping[str, Any]) -> dict[str, str]:
    return {name: str(value) for name, value in options.items()}
