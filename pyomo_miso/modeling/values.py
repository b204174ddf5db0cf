"""Where a covariance keeps its value, and the Pyomo variables that show it.

A small covariance has a variable for each entry. A large one, and any beamformer, stands in
expressions by the one variable `handle` and keeps its value as factors, which is far quicker. But
Pyomo displays, stores and copies only the values of variables, so these are made as soon as anyone
lists the block's variables or asks for them by name.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, ClassVar

import numpy as np
from pyomo.core import Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData

from pyomo_miso.base.arrays import Array, Factored, adjoint, entries_of, from_entries
from pyomo_miso.base.rank import strongest_beam

SCALED = "scaled_"
"""Pyomo's scaling transformation puts this before the name of each variable and constraint."""
_MOST_LISTED_BY_ENTRIES = 64
"""With more antennas, a covariance shows its beams, as its entries would take seconds to make."""
_IS_LISTING_VALUES = ContextVar("is_listing_values", default=True)


def part_of(block: BlockData, name: str) -> Any:
    """Return the component that was declared in a block under this name, or None."""
    own = vars(block)
    return own[name] if name in own else own.get(SCALED + name)


@contextmanager
def making_no_variables() -> Iterator[None]:
    """Within this, a list of a model's variables has only those that are there already."""
    token = _IS_LISTING_VALUES.set(False)
    try:
        yield
    finally:
        _IS_LISTING_VALUES.reset(token)


class Representation(ABC):
    """One way to show a Hermitian matrix by real variables."""

    attribute: str  # of the block, which lists the variables
    names: tuple[str, str]  # of the block's two components

    @abstractmethod
    def declare(self, block: BlockData) -> list[VarData]:
        """Give a block the variables, and return them."""

    @abstractmethod
    def numbers(self, factored: Factored) -> Array:
        """Return the variables' numbers for a matrix."""

    @abstractmethod
    def factored(self, numbers: Array) -> Factored:
        """Return the matrix that has these numbers."""

    def fits(self, factored: Factored) -> bool:
        """Return whether it can show this matrix."""
        return True


class _Entries(Representation):
    """The lower triangle of Q, in the order of arrays.entries_of."""

    attribute = "_entries"
    names = ("real", "imag")

    def declare(self, block: BlockData) -> list[VarData]:
        size = block.antennas
        pairs = [(a, b) for b in range(size) for a in range(b, size)]
        block.real = real = block._triangle(pairs)
        block.imag = imag = block._triangle([(a, b) for a, b in pairs if a > b])
        return [part[a, b] for a, b in pairs for part in (real, imag)[: 1 + (a > b)]]

    def numbers(self, factored: Factored) -> Array:
        return entries_of(factored.matrix())

    def factored(self, numbers: Array) -> Factored:
        return Factored.of(from_entries(numbers))


class _Beams(Representation):
    """The real and then the imaginary parts of V [antenna, beam], where Q = V V^H.

    They are all zero if Q is not the sum of so few beams.
    """

    attribute = "_coordinates"
    names = ("real_part", "imag_part")

    def __init__(self, count: int) -> None:
        self._count = count

    def declare(self, block: BlockData) -> list[VarData]:
        indexes = [range(block.antennas), range(self._count)][: 1 + (self._count > 1)]
        block.real_part = Var(*indexes)
        block.imag_part = Var(*indexes)
        return [*block.real_part.values(), *block.imag_part.values()]

    def numbers(self, factored: Factored) -> Array:
        beams = np.zeros((factored.rows.shape[1], self._count), dtype=complex)
        if self.fits(factored):
            used = factored.rows[factored.rows.any(1)]
            beams[:, : len(used)] = adjoint(used)
        return np.stack([beams.real, beams.imag]).ravel()

    def factored(self, numbers: Array) -> Factored:
        real, imag = numbers.reshape(2, -1, self._count)
        return Factored.from_columns(real + 1j * imag)

    def fits(self, factored: Factored) -> bool:
        return bool((factored.signs > 0).all() and factored.rows.any(1).sum() <= self._count)


class _Vector(_Beams):
    """A beamformer w. Any further columns of its factor are rounding."""

    def numbers(self, factored: Factored) -> Array:
        beam = strongest_beam(factored.columns())
        return np.concatenate([beam.real, beam.imag])

    def fits(self, factored: Factored) -> bool:
        return True


ENTRIES = _Entries()
COORDINATES = _Vector(1)
beams_of = cache(_Beams)
"""The representation by a given number of beams."""
_FEW_BEAMS = beams_of(8)


class ValuedBlock(BlockData):
    """A block with the value of a Hermitian matrix, and the variables that show that value."""

    antennas: int
    _value: Factored
    _triangle: ClassVar[type] = Var

    def _representations(self) -> tuple[Representation, ...]:
        """Return the representations that it can have, with the shortest first."""
        return (_FEW_BEAMS, ENTRIES) if self.antennas > _MOST_LISTED_BY_ENTRIES else (ENTRIES,)

    def _handle(self) -> VarData | None:
        return part_of(self, "handle")

    def _has_entries(self) -> bool:
        return "_entries" in vars(self)

    def _variables(self) -> list[VarData]:
        """Return what stands for the matrix in its expressions."""
        handle = self._handle()
        return self._entries if handle is None else [handle]

    def _shown(self) -> dict[Representation, list[VarData]]:
        """Return the variables of each representation that has been made."""
        made = (own for own in self._representations() if own.attribute in vars(self))
        return {own: vars(self)[own.attribute] for own in made}

    def _all_fixed(self) -> bool:
        own = vars(self)
        deciding = own.get("_entries") or own.get("_coordinates") or self._variables()
        return all(variable.fixed for variable in deciding)

    def _show(self, representation: Representation) -> None:
        """Make the variables of one representation, unless they are there."""
        if representation.attribute in vars(self):
            return
        handle = self._handle()
        if handle is None:
            numbers, is_fixed, is_stale = [0.0] * self.antennas**2, False, False
        else:
            numbers = representation.numbers(self._factored()).tolist()
            is_fixed, is_stale = self._all_fixed(), handle.stale
            self._last_agreed()[representation.attribute] = numbers
        variables = representation.declare(self)
        for variable, number in zip(variables, numbers, strict=True):
            variable.set_value(number, skip_validation=True)
            variable.fixed = is_fixed
            if is_stale:
                variable.stale = True
        setattr(self, representation.attribute, variables)

    def _show_enough_for(self, factored: Factored) -> None:
        """Make its representations' variables, up to the first that can show this value."""
        for representation in self._representations():
            self._show(representation)
            if representation.fits(factored):
                return

    def _last_agreed(self) -> dict[str, list[float]]:
        """Return each representation's numbers from when they last agreed with `_value`."""
        return self.__dict__.setdefault("_agreed", {})  # type: ignore[no-any-return]

    def _factored(self) -> Factored:
        """Return its value. Variables that were changed since the last call decide."""
        changed = {}
        agreed = self._last_agreed()
        for representation, variables in self._shown().items():
            numbers = [variable.value or 0.0 for variable in variables]
            if numbers != agreed.get(representation.attribute):
                changed[representation] = agreed[representation.attribute] = numbers
        if changed:
            deciding = max(changed, key=lambda own: any(changed[own]))  # the first that is not zero
            self._value = deciding.factored(np.array(changed[deciding], dtype=float))
            self._write([other for other in self._shown() if other not in changed])
        return self._value

    def _set_factored(self, factored: Factored, also_fixed: bool = True) -> None:
        self._value = factored
        self._write(list(self._shown()), also_fixed)
        if (handle := self._handle()) is not None:
            handle.stale = False

    def _write(self, representations: list[Representation], also_fixed: bool = True) -> None:
        for representation in representations:
            numbers = representation.numbers(self._value).tolist()
            self._last_agreed()[representation.attribute] = numbers
            for variable, number in zip(vars(self)[representation.attribute], numbers, strict=True):
                if also_fixed or not variable.fixed:
                    variable.set_value(number, skip_validation=True)

    def _assignments(self, factored: Factored) -> Iterator[tuple[VarData, float]]:
        """Yield the variables that it has now, each with its number at this value."""
        for representation, variables in self._shown().items():
            yield from zip(variables, representation.numbers(factored).tolist(), strict=True)

    def __getattr__(self, name: str) -> Any:
        if SCALED + name in vars(self):
            return vars(self)[SCALED + name]
        for representation in self._representations() if self._handle() is not None else ():
            is_made = representation.attribute in vars(self)
            if not is_made and name in (representation.attribute, *representation.names):
                self._show(representation)
                return getattr(self, name)
        return super().__getattr__(name)

    # All of Pyomo's ways to list a block's variables go through the next three methods.

    def component_map(self, ctype: Any = None, *args: Any, **keywords: Any) -> Any:
        """As for any block."""
        self._before_listing(ctype)
        return super().component_map(ctype, *args, **keywords)

    def _component_data_iteritems(self, ctype: Any, *args: Any) -> Any:
        self._before_listing(ctype)
        return super()._component_data_iteritems(ctype, *args)

    def _component_data_itervalues(self, ctype: Any, *args: Any) -> Any:
        self._before_listing(ctype)
        return super()._component_data_itervalues(ctype, *args)

    def _before_listing(self, ctype: Any) -> None:
        wanted = ctype is None or (ctype is Var if isinstance(ctype, type) else Var in ctype)
        if wanted and _IS_LISTING_VALUES.get() and self._handle() is not None:
            if len(self._representations()) > 1:
                self._show_enough_for(self._factored())  # this also makes them agree
            else:
                self._show(ENTRIES)

    def fix_all_vars(self) -> None:
        """Fix it at its present value."""
        with making_no_variables():
            super().fix_all_vars()

    def unfix_all_vars(self) -> None:
        """Free it."""
        with making_no_variables():
            super().unfix_all_vars()
