"""The channels of a link problem that is an uplink, and all that such a problem must not have."""

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.reading.program import Program
from pyomo_miso.reading.pushes import DOWN, pushed_expressions, pushes_of
from pyomo_miso.reading.refusal import Unfit
from pyomo_miso.reading.sinr import Link, Receiver, SharedRate


def check_pushes(program: Program) -> None:
    """Raise Unfit unless the program can only gain from each larger MMSE SINR."""
    for link in program.all_of(Link):
        if link.receiver.residual and DOWN in pushes_of(program).on(link):
            raise Unfit(
                f"the model may gain from a smaller MMSE SINR in '{_pusher(program, link)}'",
                "Such an SINR can only be maximised or have floors. For a rate that counts up to a "
                "ceiling, use a variable with that upper bound and the constraint variable <= "
                "rate, not an equation.",
            )


def _pusher(program: Program, link: Link) -> str:
    """Return the component that pushes a link down, or else has it inside another function."""
    pairs = zip(pushed_expressions(program), program.expressions(), strict=True)
    for (affine, push), (_, name) in pairs:
        if link in affine.terms and push * affine.terms[link] <= 0:
            return name
    return next(s.name for s in program.symbols if any(link in arg.terms for arg in s.args))


def channels_of(program: Program, links: list[Link]) -> Array:
    """Return `LinkProblem.uplink` [covariance, antenna] for a program with these links.

    Raises:
        Unfit: It has an MMSE receiver, but is not what a LinkProblem calls an uplink.
    """
    residual = next(filter(None, (link.receiver.residual for link in links)), None)
    if residual is None:
        return np.zeros((len(program.matrices), 0), dtype=complex)
    _check_unknowns(program)
    _check_links(links)
    rows = residual.uplink.channels
    found = np.zeros((len(program.matrices), rows.shape[1]), dtype=complex)
    for power, row in zip(residual.args, rows, strict=True):
        for entry, multiple in power.linear.items():
            found[program.matrices.index(entry.matrix)] = np.sqrt(multiple) * row
    return found


def _check_unknowns(program: Program) -> None:
    for name in (scalar.name for scalar in program.bounds if scalar.binary):
        raise Unfit(
            f"the binary variable '{name}' stands beside MMSE receivers",
            "Fix it, and solve once for each value. A user needs none to be switched off.",
        )
    for name in (matrix.name for matrix in program.matrices if matrix.size > 1):
        raise Unfit(
            f"'{name}' is a matrix beside MMSE receivers",
            "An uplink can have only scalar powers, and no norms or matrix inequalities.",
        )
    others = [symbol.name for symbol in program.all_of(SharedRate)]
    for name in others + [row.name for row in program.rows if row.defines]:
        raise _other_term(name)


def _check_links(links: list[Link]) -> None:
    first: dict[Receiver, Link] = {}
    for link in links:
        if not link.receiver.residual:
            raise _other_term(link.name)
        if not link.f.concave(link.a):
            raise Unfit(
                f"'{link.name}' has a function of an MMSE SINR that is not concave ({link.f.name})",
                "Use a concave one, such as the rate, a fair utility or the negative MSE.",
            )
        if (other := first.setdefault(link.receiver, link)) is not link:
            raise Unfit(
                f"one MMSE SINR has two functions, in '{other.name}' ({other.f.name}) and in "
                f"'{link.name}' ({link.f.name})",
                "Use one function of each user's SINR throughout, with one SNR gap and one "
                "ceiling. A constant floor on one rate or SINR does not count as another.",
            )


def _other_term(name: str) -> Unfit:
    return Unfit(
        f"'{name}' has a nonlinear term that is no function of one MMSE SINR",
        "Beside those, an uplink can have linear terms, logarithms of sums of rates, and "
        "one ratio as its whole maximised objective. Write the term so, or fix a variable in it.",
    )
