"""Give an array's axes their names, and never guess between two readings."""

import itertools
from collections.abc import Sequence

from pyomo_miso.base.arrays import Array
from pyomo_miso.errors import InputError

COMPLEX = "complex"
"""An axis of length two that holds the real and the imaginary part."""


def parse_axes(axes: str | Sequence[str], known: Sequence[str]) -> list[str]:
    """The names as they stand in `known`; a receiver is a user."""
    words = axes.replace(",", " ").split() if isinstance(axes, str) else list(axes)
    known = (*known, COMPLEX)
    names = [str(word).lower().removesuffix("s").replace("receiver", "user") for word in words]
    for word, name in zip(words, names, strict=True):
        if name not in known:
            listed = ", ".join(known).replace("user", "user (or receiver)")
            raise InputError(f"The axes have the unknown name {word!r}. Choose from: {listed}.")
        if names.count(name) > 1:
            raise InputError(f"The axes name {name} twice (user and receiver are the same axis).")
    return names


def readings(shape: tuple[int, ...], names: list[str], matlab: bool) -> set[tuple[int, ...]]:
    """The lengths that the named axes can have, if only axes of length one are left out."""
    shape += (1,) * (len(names) - len(shape)) * matlab
    ones = [axis for axis, length in enumerate(shape) if length == 1]
    if len(shape) < len(names):
        return set()
    return {
        tuple(length for axis, length in enumerate(shape) if axis not in dropped)
        for dropped in itertools.combinations(ones, len(shape) - len(names))
    }


def lengths_of(shape: tuple[int, ...], names: list[str], matlab: bool) -> tuple[int, ...]:
    found = sorted(readings(shape, names, matlab))
    if not found:
        raise InputError(
            f"its shape {shape} does not fit the axes '{','.join(names)}'. Name every axis that "
            "is longer than one, in order, with --axes (axes in Python)"
        )
    if len(found) > 1:
        options = " or ".join(describe(names, lengths) for lengths in found)
        raise InputError(f"its shape {shape} can be read as {options}. Name all of its axes")
    return found[0]


def describe(names: Sequence[str], lengths: Sequence[int]) -> str:
    pairs = zip(names, lengths, strict=True)
    return (
        " x ".join(
            f"{n} {name.replace(COMPLEX, 'complex part')}{'s' * (n != 1)}" for name, n in pairs
        )
        or "one number"
    )


def in_order(array: Array, names: list[str], order: Sequence[str]) -> Array:
    """With all the axes of `order`; those not named have length one."""
    names = [name for name in names if name != COMPLEX]
    every = names + [name for name in order if name not in names]
    padded = array.reshape(array.shape + (1,) * (len(every) - array.ndim))
    return padded.transpose([every.index(name) for name in order])
