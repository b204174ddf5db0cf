"""Read the linear rows and the objective's linear parts, and see that the bound covers them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyomo_miso.base.arrays import FEASIBILITY, Array
from pyomo_miso.forms.designed.reading.channels import Channels, Powers
from pyomo_miso.reading.affine import close
from pyomo_miso.reading.program import Row
from pyomo_miso.reading.refusal import Unfit
from pyomo_miso.reading.symbols import Matrix, Symbol


@dataclass(frozen=True, eq=False)
class Usage:
    """A weighted sum of powers and of binary variables, which is at most its limit or equals it."""

    name: str
    powers: dict[Matrix, Powers]
    switches: dict[Symbol, float]
    limit: float
    is_equation: bool = False

    @classmethod
    def of(cls, row: Row, channels: Channels) -> "Usage":
        """Return the usage of a row whose only scalars are binary. Raises Unfit."""
        body = row.body
        powers = channels.powers(-body, row.name)
        switches = {scalar: -weight for scalar, weight in body.terms.items()}
        usage = cls(row.name, powers, switches, body.constant + 0.0, row.equal)
        if row.equal and powers and (usage.weights < 0).all():
            return cls.of(row._replace(body=-body), channels)
        return usage

    @cached_property
    def weights(self) -> Array:
        """Those of all its powers. None is zero."""
        return np.concatenate([[], *(own.weights for own in self.powers.values())])

    @property
    def is_ceiling(self) -> bool:
        """Whether it holds powers, and grows with each of them."""
        return bool(self.powers) and bool((self.weights > 0).all())

    @property
    def is_diagonal(self) -> bool:
        """Whether all its powers are those on single antennas."""
        return not any(own.along for own in self.powers.values())

    @property
    def can_silence(self) -> bool:
        """Whether it allows some antennas no power while all switches are off."""
        return self.is_ceiling and self.is_diagonal and not self.limit

    @property
    def always_holds(self) -> bool:
        """Whether it is a limit that no powers can break."""
        if self.switches or (self.is_equation and (self.powers or self.limit)):
            return False
        return self.limit >= 0 and bool((self.weights < 0).all())

    def within(self, matrices: list[Matrix]) -> "Usage":
        """Return it with all other matrices silent."""
        return replace(self, powers={m: self.powers[m] for m in matrices if m in self.powers})


def without_implied(limits: dict[Usage, float]) -> list[Usage]:
    """Return the limits but for those that follow from one budget, as a large big M does.

    A *budget* limits the power on all antennas of some matrix. `limits` gives for each usage the
    least that it allows its powers, wherever those can be other than zero.
    """
    kept = dict(limits)
    on_antennas = [usage for usage in limits if usage.is_ceiling and usage.is_diagonal]
    budgets = [usage for usage in on_antennas if not usage.switches and _spans_a_matrix(usage)]
    for usage in reversed(on_antennas):
        others = (budget for budget in budgets if budget is not usage and budget in kept)
        most = min((_most_under(budget, usage) for budget in others), default=np.inf)
        if limits[usage] >= most * (1 - FEASIBILITY) and not usage.is_equation:
            del kept[usage]
    return list(kept)


def check_shaped(usage: Usage, channels: Channels) -> None:
    """Raise Unfit if a usage asks for power that is received through a surface."""
    for own in usage.powers.values():
        for channel, weight in own.along.items():
            if channels.is_shaped(channel) and (weight < 0 or usage.is_equation):
                raise Unfit(
                    f"'{usage.name}' gains from power that is received through the surface, but "
                    "not as the signal of an SINR with one beam; state it over the direct path "
                    "alone, or declare each beam as a Beamformer and put a floor on its own gain"
                )


def check_room(limit: Usage) -> None:
    """Raise Unfit if a limit can leave its powers no room, as a null does."""
    if not (limit.powers or limit.switches):
        raise Unfit(f"'{limit.name}' cannot hold")
    is_used_up = any(close(weight, limit.limit) for weight in limit.switches.values())
    if limit.is_ceiling and (limit.limit <= 0 or is_used_up):
        raise Unfit(f"'{limit.name}' puts a limit on a power that is not positive; raise it")


def _spans_a_matrix(usage: Usage) -> bool:
    return any(np.count_nonzero(own.on_antennas) >= m.size for m, own in usage.powers.items())


def _most_under(budget: Usage, usage: Usage) -> float:
    """Return the most that the powers of a usage can be under a budget. Both are on antennas."""
    if not usage.powers.keys() <= budget.powers.keys():
        return np.inf
    ratios = [own.on_antennas / budget.powers[m].on_antennas for m, own in usage.powers.items()]
    return budget.limit * float(np.nanmax(ratios))
