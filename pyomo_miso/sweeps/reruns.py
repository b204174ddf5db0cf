"""When a stored solve is run again, and what is kept of the two runs."""

import json
import math
from typing import Any

from pyomo_miso.search.gaps import Gap
from pyomo_miso.sweeps.identity import as_texts
from pyomo_miso.sweeps.job import CAPACITY, Job
from pyomo_miso.sweeps.store import Stored
from pyomo_miso.sweeps.tasks import COUNTED, HIGH_RANK, SETTLED, Finding

_GAPS = ("abs_gap", "rel_gap")
_ROUNDING = 1e-6
"""A bound may rise by this part to gain a certificate, and a value may fall so to gain beams."""


class Effort:
    """The options and the time limit of one call."""

    def __init__(self, job: Job, certificates: bool, retry: bool) -> None:
        self._options = job.options.get("misobb", {})
        self._certificates = certificates
        self._retry = retry
        unlimited = job.time_limit is None or job.time_limit == math.inf
        self._own: dict[str, Any] = {
            "time_limit": None if unlimited else float(job.time_limit or 0),
            "options": as_texts(self._options),
        }
        if certificates:
            self._own["certificates"] = True
        self.text = json.dumps(self._own, sort_keys=True)

    def can_improve(self, stored: Stored, method: Any) -> bool:
        """Return whether this call can do more than the one that made a solve."""
        finding = stored.finding
        name = method if isinstance(method, str) else ""
        if finding.status not in SETTLED:
            return self._retry or self._is_beyond(stored.effort, name)
        lacks_beams = finding.value is not None and not stored.has_beamformers and name != CAPACITY
        if self._retry and lacks_beams:
            return True
        if name != "misobb" or (stored.effort == self.text and not self._retry):
            return False
        lacks_proof = self._certificates and not stored.has_certificate
        return lacks_proof or self._is_too_loose(stored)

    def _is_beyond(self, effort: str, name: str) -> bool:
        """Return whether this call has more time than an earlier one, or other options."""
        earlier = json.loads(effort)
        limits = [own["time_limit"] for own in (earlier, self._own)]
        old_limit, new_limit = (math.inf if limit is None else limit for limit in limits)
        differs = any(
            earlier.get(part) != self._own.get(part) for part in ("options", "certificates")
        )
        return new_limit > old_limit or (name == "misobb" and differs)

    def _is_too_loose(self, stored: Stored) -> bool:
        """Return whether an optimum misses the gap that is asked for now."""
        value, bound = stored.finding.value, stored.finding.bound
        if value is None or bound is None:
            return False
        given = (self._options.get(name) for name in _GAPS)
        gap = Gap(*(None if own is None else float(own) for own in given))
        earlier = json.loads(stored.effort)["options"]
        had_default_gap = all(earlier.get(name, "None") == "None" for name in _GAPS)
        if had_default_gap and not gap.given and not self._retry:
            return False  # a search may rightly have ended a little over its default
        return abs(bound - value) > gap.aim(value)


def asked_gap(effort: str) -> Gap | None:
    """Return the gap that an optimum with this stored effort has met, or None if that is unknown.

    A run that a limit has stopped leaves its own options beside the optimum of an earlier, looser
    run. Any option but the gaps and the backend is taken for such a limit.
    """
    stored = json.loads(effort)
    options = {name: text for name, text in stored["options"].items() if text != "None"}
    if stored["time_limit"] is not None or options.keys() - {*_GAPS, "backend"}:
        return None
    return Gap(*(float(options[name]) if name in options else None for name in _GAPS))


def merged(old: Finding, new: Finding) -> Finding:
    """Return the better value and the tighter bound of two runs of one method on one problem.

    What has evidence never gives way to what has none.
    """
    is_empty = old.value is None and old.bound is None and old.status not in SETTLED
    if old.status == "failed" or is_empty:
        return new
    sense = old.sense
    point = new if _has_better_point(new, old, sense) else old
    proof = new if _has_better_bound(new, old, sense) else old
    # A run whose bound lacks a certificate cannot close or settle a solve that has one.
    ending = old if old.certificate and not new.certificate else _with_better_status(new, old)
    if proof.certificate and point is not proof and _needs_own_certificate(point):
        return min(old, new, key=_shortcomings)
    # The message has two parts: why the search ended, and whether its point has a high rank.
    notes = [ending.message.partition(HIGH_RANK)[0].removesuffix("; ")]
    notes.append("".join(point.message.partition(HIGH_RANK)[1:]))
    bound = proof.bound
    if bound is not None and point.value is not None:  # they can cross by rounding
        bound = sense * max(sense * bound, sense * point.value)
    return ending._replace(
        value=point.value,
        bound=bound,
        sense=sense,
        message="; ".join(filter(None, notes)),
        beamformers=point.beamformers,
        phases=point.phases,
        combiners=point.combiners,
        certificate=proof.certificate,
    )


def _needs_own_certificate(finding: Finding) -> bool:
    """Return whether a value is more than single beams reach, so that they cannot confirm it."""
    is_more = finding.beamformers is None or HIGH_RANK in finding.message
    return finding.value is not None and is_more


def _shortcomings(finding: Finding) -> tuple[bool, bool, float]:
    """Return a key that is least for the better of two whole findings."""
    value, bound = finding.value, finding.bound
    gap = math.inf if value is None or bound is None else abs(bound - value)
    return finding.status not in SETTLED, not finding.certificate, gap


def _with_better_status(new: Finding, old: Finding) -> Finding:
    """A solve that was settled stays so. Of two open ones, the later tells if it has a bound."""
    if old.status in COUNTED:
        return new if new.status in COUNTED else old
    is_open_again = old.status not in SETTLED and new.bound is not None
    return new if new.status in SETTLED or is_open_again else old


def _has_better_point(new: Finding, old: Finding, sense: int) -> bool:
    if new.value is None or old.value is None:
        return new.value is not None
    if "infeasible" in (new.status, old.status):
        return old.status == "infeasible"
    if old.beamformers is None and new.beamformers is not None:  # labels need their own value
        return new.status == "optimal" or sense * (old.value - new.value) <= _ROUNDING * abs(
            old.value
        )
    return sense * new.value > sense * old.value


def _has_better_bound(new: Finding, old: Finding, sense: int) -> bool:
    if new.bound is None or old.bound is None:
        return new.bound is not None
    if old.certificate and not new.certificate:
        return False
    if new.certificate and not old.certificate:
        allowed = _ROUNDING * abs(old.bound) if math.isfinite(old.bound) else 0.0
        return sense * new.bound <= sense * old.bound + allowed
    return sense * new.bound < sense * old.bound
