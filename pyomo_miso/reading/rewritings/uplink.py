"""Give each SINR of `mmse_sinr` a receiver, whose interference is its user's residual."""

from pyomo_miso.functions import Scaled, Sinr
from pyomo_miso.reading.affine import Affine, same
from pyomo_miso.reading.editing import Editor
from pyomo_miso.reading.extent import extent_of
from pyomo_miso.reading.program import Program, Row
from pyomo_miso.reading.refusal import Unfit
from pyomo_miso.reading.rewriting import Rewriting, Step
from pyomo_miso.reading.sinr import Ratio, Residual, link_for, receiver_for
from pyomo_miso.reading.symbols import Matrix, MatrixEntry, MmseOf, Symbol


class MmseReceivers(Rewriting[list[MmseOf]]):
    """An MMSE SINR becomes p |h|^2 / (1 + i), for a residual i that is not linear in the powers.

    Each user who sends needs a multiple of a 1 x 1 matrix that is no other user's. Any other power,
    such as a number, gets a new matrix and an equation.
    """

    name = "MMSE SINR with its residual interference"

    def find(self, program: Program) -> list[MmseOf]:
        return program.all_of(MmseOf)

    def apply(self, program: Program, found: list[MmseOf]) -> Step:
        for sinr in found:
            _check_same_array(found[0], sinr)
        editor = Editor(program)
        powers = _own_powers(program, editor, found[0])
        images: dict[Symbol, Affine] = {}
        for sinr in found:
            algebra = editor.at(sinr.name)
            residual = Affine.of(Residual(sinr.name, powers, sinr.uplink, sinr.user))
            signal = powers[sinr.user] * sinr.uplink.strength(sinr.user)
            receiver = receiver_for(algebra, Ratio(signal, residual + 1))
            images[sinr] = link_for(algebra, receiver, Scaled(Sinr))
        editor.substitute(images)
        return editor.step()


def _check_same_array(first: MmseOf, other: MmseOf) -> None:
    pairs = zip(first.args, other.args, strict=False)
    is_same = all(a is b or (a.key() == b.key() and same(a, b)) for a, b in pairs)
    if not (is_same and first.uplink is other.uplink):
        raise Unfit(
            f"'{other.name}' has a second receiving array, with other channels, noise or powers",
            "A model can have only one. Take all SINRs from one call of mmse_sinr, and solve "
            "independent arrays or carriers as models of their own.",
        )


def _own_powers(program: Program, editor: Editor, sinr: MmseOf) -> tuple[Affine, ...]:
    """Return each user's power as zero, or as a positive multiple of a matrix of its own."""
    powers = []
    taken: set[object] = set()
    for user, power in enumerate(sinr.args):
        if extent_of(program).of(power).lower < 0:
            raise Unfit(
                f"'{sinr.name}' gives user {user} a power that can be negative",
                "Give each user a variable of its own, with the lower bound 0.",
            )
        is_entry = all(isinstance(s, MatrixEntry) and s.matrix.size == 1 for s in power.linear)
        is_own = is_entry and power.count == len(power.linear) == 1 and power.key() not in taken
        taken.add(power.key())
        if power.constant or (power.count and not (is_own and min(power.linear.values()) > 0)):
            name = f"the power of user {user} in {sinr.name}"
            own = editor.add_power(Matrix(name, 1), value=power)
            editor.rows.append(Row(power - own, name, upper=0.0))
            power = own
        powers.append(power)
    return tuple(powers)
