"""The rows that the link form holds as floors on its SINRs, or does not need at all."""

import math

from pyomo_miso.reading.program import Row
from pyomo_miso.reading.sinr import Receiver, ShortPacketRate, links_in


def is_absorbed(row: Row) -> bool:
    """Return whether a row always holds, or only puts a floor on one SINR."""
    body = row.body
    links = links_in(body)
    if len(links) < body.count or (row.equal and (links or body.constant)):
        return False
    if any(
        c < 0 or link.f is ShortPacketRate or not link.receiver.fits for link, c in links.items()
    ):
        return False
    if body.constant + sum(c * link.value(0.0) for link, c in links.items()) >= 0:
        return True
    # A constant signal has no multiplier, so a floor could not be enforced through that.
    return (
        len(links) == 1
        and _floor(row) < math.inf
        and not next(iter(links)).receiver.signal.constant
    )


def floors_of(absorbed: list[Row]) -> dict[Receiver, float]:
    """Return the positive floors that some absorbed rows put on the receivers' SINRs."""
    found: dict[Receiver, float] = {}
    for row in absorbed:
        floor = _floor(row) if row.body.count == 1 else 0.0
        if floor > 0:
            (link,) = links_in(row.body)
            found[link.receiver] = max(found.get(link.receiver, 0.0), floor)
    return found


def _floor(row: Row) -> float:
    ((link, coefficient),) = links_in(row.body).items()
    return link.least_sinr(-row.body.constant / coefficient)
