"""The components that tune a channel: surfaces, and the phase shifters of a hybrid array."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pyomo.core import Var
from pyomo.core.base.block import ScalarBlock
from pyomo.core.base.var import VarData

from pyomo_miso.base.arrays import Array
from pyomo_miso.base.inputs import finite_array, whole_number
from pyomo_miso.errors import InputError
from pyomo_miso.modeling.channels import PhasedArray, PhaseOperations, SparseArray

# Old pickles import this name from here.
from pyomo_miso.modeling.channels import _Diagonal as _Diagonal
from pyomo_miso.modeling.refusal import ACTIVE_SURFACE
from pyomo_miso.modeling.symbolic import asked_by_pyomo
from pyomo_miso.modeling.values import part_of
from pyomo_miso.scenarios.panels import Connected, Elements, Panel, snapped
from pyomo_miso.scenarios.surface import check_levels, check_surface

PHASE_TOLERANCE = 1e-6
"""A given coefficient may lie this far from one that the hardware can take."""
_MOST_COEFFICIENTS = 2**16
"""Each has two Pyomo variables, and a path to each user."""
_MOST_SHIFTERS = 2**12
"""The power norm(F @ w)**2 holds the square of their number."""


class Tunable(PhaseOperations, ScalarBlock):
    """An array of complex coefficients, in which channels can be affine.

    Pyomo's variables are real, so a coefficient is held in several, one of each *kind*. A kind is
    one indexed Var: `angle` and perhaps `amplitude`, or in a subclass `real_part` and `imag_part`.
    """

    _kinds: tuple[str, ...] = ("angle",)  # the names of its Vars
    _feeds: Array | None = None  # `Subarrays.feeds`, if a builder made it for such a hybrid array

    @property
    def _panel(self) -> Panel:
        """The values that its coefficients can take."""
        raise NotImplementedError

    def _requirement(self) -> str:
        """Return in words what its value must be."""
        raise NotImplementedError

    def _violation_name(self) -> str:
        """Return the name of the violation of a point whose value it cannot take."""
        return f"the {'levels' if self._kinds == ('angle',) else 'values'} of {self.name}"

    def _usual_channel(self) -> str:
        """Return an example of a channel that holds it."""
        raise NotImplementedError

    def _places(self) -> Array:
        """Return for each of its entries 1 + the number of the coefficient, or 0 if it is zero."""
        return np.arange(1, 1 + self._panel.size).reshape(self._shape())

    def _coefficients_of(self, numbers: Array) -> Array:
        """Return the coefficients for values [kind, coefficient] of the variables."""
        return np.asarray(snapped(np.exp(1j * numbers[0])) * numbers[1:].prod(0))

    def _numbers_of(self, coefficients: Array) -> Array:
        """Return the values [kind, coefficient] of the variables for these coefficients."""
        angles = np.angle(coefficients + 0j) % (2 * np.pi)  # so that -0 has the angle 0
        return np.stack([angles, abs(coefficients)][: len(self._kinds)])

    def _free_part(self, is_free: Array) -> tuple[Panel, Array]:
        """Return the panel of the elements or groups whose coefficients are all free, and those."""
        panel = self._panel
        assert isinstance(panel, Elements)
        whole = is_free.reshape(panel.shape).all(0)
        return replace(panel, elements=int(whole.sum())), np.tile(whole, panel.sides)

    def _declare(self, coefficients: Array) -> None:
        """Make its variables, with these first values."""
        entries = np.argwhere(self._places()).tolist()
        index = [tuple(entry) if len(entry) > 1 else entry[0] for entry in entries]
        for kind, numbers in zip(self._kinds, self._numbers_of(coefficients).tolist(), strict=True):
            setattr(self, kind, Var(index, initialize=dict(zip(index, numbers, strict=True))))

    def _variables(self) -> list[VarData]:
        """Return its variables, kind by kind."""
        return [variable for kind in self._kinds for variable in getattr(self, kind).values()]

    def _representative(self) -> VarData:
        """Return the variable that stands for it in expressions."""
        return next(iter(getattr(self, self._kinds[0]).values()))

    def _coefficients(self) -> Array:
        """Return their present values [coefficient]."""
        numbers = np.array([variable.value or 0.0 for variable in self._variables()], dtype=float)
        return self._coefficients_of(numbers.reshape(len(self._kinds), -1))

    def _channel(self, paths: Array) -> PhasedArray:
        """Return the channel with these `paths` [1 + coefficient, ...], the direct one first."""
        return PhasedArray({self: False}, np.asarray(paths, dtype=complex))

    def vector(self) -> Array:
        """Return its present value, as a complex array of its own shape."""
        return np.asarray(np.r_[0, self._coefficients()][self._places()])

    def set_vector(self, t: ArrayLike) -> None:
        """Give it the complex value `t`, for a warm start or before fixing it."""
        given, places = self._shaped(t), self._places()
        nearest = self._panel.nearest(given[places > 0])
        misses = abs(given - np.r_[0, nearest][places])
        if misses.max() > PHASE_TOLERANCE:
            entry = np.unravel_index(misses.argmax(), misses.shape)
            raise InputError(
                f"{self.name} cannot take this value, whose entry {list(map(int, entry))} is "
                f"{given[entry]:.6g}. {self._why_not(given)}"
            )
        numbers = self._numbers_of(nearest).ravel().tolist()
        for variable, number in zip(self._variables(), numbers, strict=True):
            variable.set_value(number, skip_validation=True)

    def _why_not(self, value: Array) -> str:
        """Return in words what a value that it cannot take should have been."""
        amplifies = abs(value).max() > 1 + PHASE_TOLERANCE
        return (
            f"{self._requirement()} {self._advice_on_power()}" if amplifies else self._requirement()
        )

    def _advice_on_power(self) -> str:
        """Return the advice for a model in which it amplifies, or has a power of its own."""
        return ACTIVE_SURFACE

    def _shaped(self, t: ArrayLike) -> Array:
        """Return a given value in its own shape. Axes of length 1 do not matter."""
        given, shape = finite_array(t, f"The value for {self.name}"), self._shape()
        if given.squeeze().shape != tuple(length for length in shape if length > 1):
            raise InputError(
                f"The value for {self.name} has shape {given.shape}, but must be {self._axes()}."
            )
        return given.reshape(shape)

    def _axes(self) -> str:
        """Return its shape in words."""
        raise NotImplementedError

    def fix(self) -> None:
        """Fix it at its present value, which makes its channels ordinary ones."""
        self.fix_all_vars()

    def unfix(self) -> None:
        """Free it."""
        self.unfix_all_vars()

    def _array(self) -> PhasedArray:
        return self[...]  # type: ignore[no-any-return]

    def __getattr__(self, name: str) -> Any:
        scaled = part_of(self, name)
        return super().__getattr__(name) if scaled is None else scaled

    def __getitem__(self, index: Any) -> Any:
        if index is None and asked_by_pyomo():
            return self
        places = np.asarray(self._places()[index])[None]
        return SparseArray({self: False}, places, np.ones([1] * places.ndim))

    def __iter__(self) -> Iterator[Any]:
        return iter(self.keys()) if asked_by_pyomo() else (self[n] for n in range(len(self)))

    def __len__(self) -> int:
        return self._shape()[0] if self._constructed else 0


class Phases(Tunable):
    """The reflection coefficients t [element] of a surface, each of modulus 1.

    A channel that is affine in them, such as `h + t @ C` or `h + r @ numpy.diag(t) @ G`, goes into
    `gain` or `abs(... @ w)**2` like any other. The variable `angle` holds their angles in radians.
    With several sides, or if they absorb, the variable `amplitude` holds their moduli.

    Args:
        elements: Their number.
        levels: If it is given, each angle is a multiple of 2 pi / levels. Otherwise it is free.
        sides: A STAR surface has 2. Then t is [side, element], and each element splits its energy
            among the sides, so that its squared moduli add up to 1.
        absorbing: Whether the squared moduli of an element may add up to less than 1.
    """

    elements, sides, absorbing = 0, 1, False  # the last two are missing in earlier pickles

    def __init__(
        self,
        elements: int,
        levels: int | None = None,
        *,
        sides: int = 1,
        absorbing: bool = False,
        **kwds: Any,
    ) -> None:
        if "active" in kwds:
            raise InputError(f"Phases has no argument `active`. {ACTIVE_SURFACE}")
        check_surface(elements, levels)
        _check_size(elements * whole_number(sides, "The number of sides"), _MOST_COEFFICIENTS)
        super().__init__(**kwds)
        self.elements = int(elements)
        self.levels = None if levels is None else int(levels)
        self.sides, self.absorbing = int(sides), _flag(absorbing, "absorbing")
        if self.sides > 1 or self.absorbing:
            self._kinds = "angle", "amplitude"
        self._declare(np.full(self._panel.size, self.sides**-0.5))

    @property
    def _panel(self) -> Elements:
        return Elements(self.elements, self.levels, self.sides, self.absorbing)

    def _shape(self) -> tuple[int, ...]:
        return (self.sides, self.elements) if self.sides > 1 else (self.elements,)

    def _axes(self) -> str:
        if self.sides > 1:
            return f"[side, element], with {self.sides} sides and {self.elements} elements"
        return f"one vector with an entry for each of the {self.elements} elements"

    def _requirement(self) -> str:
        total = "at most 1" if self.absorbing else "1"
        if self.sides > 1:
            return _with_levels(f"An element's squared moduli must add up to {total}", self.levels)
        return _with_levels(f"Each entry must be of modulus {total}", self.levels)

    def _usual_channel(self) -> str:
        return f"h + {self.name}{'[side]' * (self.sides > 1)} @ C, with C as [element, antenna]"


class _TunableMatrix(Tunable):
    def matrix(self) -> Array:
        """Return its present value, as a complex matrix."""
        return self.vector()

    def set_matrix(self, value: ArrayLike) -> None:
        """Give it a value, for a warm start or before fixing it."""
        self.set_vector(value)


class Scattering(_TunableMatrix):
    """The unitary matrix T [element, element] of a surface whose elements are connected.

    A channel that is affine in it, such as `h + r @ T @ G`, goes into `gain` or `abs(... @ w)**2`
    like any other. The variables `real_part` and `imag_part` hold the entries within its groups.

    Args:
        elements: Their number.
        group_size: So many consecutive elements are connected, which makes T block-diagonal. By
            default all are.
        symmetric: Whether T must equal its transpose, as that of a reciprocal network does.
    """

    _kinds = "real_part", "imag_part"
    elements = 0

    def __init__(
        self, elements: int, group_size: int | None = None, symmetric: bool = False, **kwds: Any
    ) -> None:
        check_surface(elements, None)
        size = whole_number(elements if group_size is None else group_size, "group_size")
        if elements % size:
            raise InputError(f"group_size must divide the {elements} elements; got {size}.")
        _check_size(elements * size, _MOST_COEFFICIENTS)
        super().__init__(**kwds)
        self.elements, self.group_size = int(elements), size
        self.symmetric = _flag(symmetric, "symmetric")
        self._declare(np.broadcast_to(np.eye(size), self._panel.shape).ravel())

    @property
    def _panel(self) -> Connected:
        return Connected(self.elements // self.group_size, self.group_size, self.symmetric)

    def _shape(self) -> tuple[int, ...]:
        return self.elements, self.elements

    def _axes(self) -> str:
        return f"[element, element], with {self.elements} elements"

    def _places(self) -> Array:
        groups, size, _ = shape = self._panel.shape
        places, each = np.zeros((groups, size, groups, size), dtype=np.int32), np.arange(groups)
        places[each, :, each] = np.arange(1, 1 + self._panel.size).reshape(shape)
        return places.reshape(self._shape())

    def _coefficients_of(self, numbers: Array) -> Array:
        return np.asarray(numbers[0] + 1j * numbers[1])

    def _numbers_of(self, coefficients: Array) -> Array:
        return np.stack([coefficients.real, coefficients.imag])

    def _free_part(self, is_free: Array) -> tuple[Panel, Array]:
        whole = is_free.reshape(self._panel.shape).all((1, 2))
        return replace(self._panel, groups=int(whole.sum())), whole.repeat(self.group_size**2)

    def _requirement(self) -> str:
        blocks = f", and zero outside diagonal blocks of size {self.group_size}"
        is_grouped = self.group_size < self.elements
        return f"It must be unitary{' and symmetric' * self.symmetric}{blocks * is_grouped}."

    def _usual_channel(self) -> str:
        return f"h + r @ {self.name} @ G, with G as [element, antenna]"


class Shifters(_TunableMatrix):
    """The phase shifters F [antenna, chain] of a fully connected hybrid array, each of modulus 1.

    The antennas send `F @ w` for a beamformer w on the chains. So a user gets `abs(h @ F @ w)**2`,
    and the power is `miso.norm(F @ w)**2`. The variable `angle` holds the angles in radians.

    Args:
        antennas: Their number.
        chains: The number of radio chains.
        levels: If it is given, each angle is a multiple of 2 pi / levels. Otherwise it is free.
    """

    antennas = chains = 0

    def __init__(self, antennas: int, chains: int, levels: int | None = None, **kwds: Any) -> None:
        shape = whole_number(antennas, "antennas"), whole_number(chains, "chains")
        _check_size(shape[0] * shape[1], _MOST_SHIFTERS)
        check_levels(levels)
        super().__init__(**kwds)
        self.antennas, self.chains = shape
        self.levels = None if levels is None else int(levels)
        self._declare(np.ones(self._panel.size))

    @property
    def _panel(self) -> Elements:
        return Elements(self.antennas * self.chains, self.levels)

    def _shape(self) -> tuple[int, ...]:
        return self.antennas, self.chains

    def _axes(self) -> str:
        return f"[antenna, chain], with {self.antennas} antennas and {self.chains} chains"

    def _requirement(self) -> str:
        return _with_levels("Each entry must be of modulus 1", self.levels)

    def _usual_channel(self) -> str:
        return f"h @ {self.name}"

    def _advice_on_power(self) -> str:
        return "Shifters F send the power miso.norm(F @ w)**2, or sum(Q.gain(row) for row in F)."


def _with_levels(rule: str, levels: int | None) -> str:
    on_levels = f", and each angle one of the {levels} phase levels" if levels else ""
    return f"{rule}{on_levels}. For angles, pass numpy.exp(1j * angles)."


def _flag(given: Any, name: str) -> bool:
    if not isinstance(given, bool | np.bool_):
        raise InputError(f"{name} must be True or False; got {given!r}.")
    return bool(given)


def _check_size(coefficients: int, most: int) -> None:
    if coefficients > most:
        raise InputError(
            f"The component would have {coefficients:,} coefficients, over the limit of {most:,}. "
            "Check the order of its arguments, or connect fewer elements or antennas."
        )
