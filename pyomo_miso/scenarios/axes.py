"""Give an array's axes their names, and never guess between two orders."""

import itertools
import math
import re
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from pyomo_miso.base.arrays import Array
from pyomo_miso.base.inputs import finite_array, input_shape
from pyomo_miso.errors import InputError

CHANNEL_AXES = ("transmitter", "user", "carrier", "antenna")
"""The axes of one channel, in the order that the builders take by default."""
RECEIVE = "receive"
"""The axis of each user's own antennas. It is not "receiver", which is another word for "user"."""
MIMO_AXES = ("transmitter", "user", RECEIVE, "antenna")
"""The axes of a channel to users with several antennas, which has no carriers."""
COMPLEX = "complex"
"""An axis of length two that holds the real and the imaginary part."""
_NOUNS = {COMPLEX: "complex part", RECEIVE: "receive antenna"}

Sizes = Mapping[str, int]
"""The lengths of some axes, by name. Only channels with a surface have the axis "element"."""
SizeCheck = Callable[[Sizes], None]


def parse_axes(
    axes: str | Sequence[str], known: Sequence[str], refused: Mapping[str, str] | None = None
) -> list[str]:
    """Return the names as they stand in `known`; a receiver is a user.

    `refused` has the messages for some names that are known elsewhere, but not here.
    """
    if isinstance(axes, str):
        words = axes.replace(",", " ").split()
    else:
        words = list(axes) if np.iterable(axes) else [str(axes)]
    known = (*known, COMPLEX)
    names = [str(word).lower().removesuffix("s").replace("receiver", "user") for word in words]
    hint = " The axis of each user's own antennas is named receive." * (RECEIVE in known)
    for word, name in zip(words, names, strict=True):
        if refused and name in refused:
            raise InputError(refused[name])
        if name not in known:
            listed = ", ".join(known).replace("user", "user (or receiver)")
            raise InputError(
                f"The axes have the unknown name {word!r}. Choose from: {listed}.{hint}"
            )
        if names.count(name) > 1:
            raise InputError(
                f"The axes name {name} twice (user and receiver are the same axis).{hint}"
            )
    return names


def possible_lengths(
    shape: tuple[int, ...], names: list[str], matlab: bool
) -> set[tuple[int, ...]]:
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
    """Return the only one of the `possible_lengths`, or raise InputError."""
    found = sorted(possible_lengths(shape, names, matlab))
    if not found:
        raise InputError(
            f"its shape {shape} does not fit the axes '{','.join(names)}'. Name every axis that "
            "is longer than one and none that it lacks, in order, with --axes (axes= in Python)"
        )
    if len(found) > 1:
        options = " or ".join(describe(names, lengths) for lengths in found)
        raise InputError(f"its shape {shape} can be read as {options}. Name all of its axes")
    return found[0]


def describe(names: Sequence[str], lengths: Sequence[int]) -> str:
    """Return such a text as "3 users x 4 antennas"."""
    pairs = zip(names, lengths, strict=True)
    parts = [f"{n} {_NOUNS.get(name, name)}{'s' * (n != 1)}" for name, n in pairs]
    return " x ".join(parts) or "one number"


def named_array(source: ArrayLike, names: list[str], check: SizeCheck) -> tuple[Array, str]:
    """Return an array's or a tensor's numbers with exactly the named axes, and how they were read.

    `check` hears the lengths of the axes before anything is copied.
    """
    shape = input_shape(source, "The array")
    try:
        if not math.prod(shape):
            raise InputError(f"the shape is empty or differs between the parts: the array {shape}")
        lengths = lengths_of(shape, names, matlab=False)
        check(dict(zip(names, lengths, strict=True)))
        array = with_lengths(finite_array(source, "it"), names, lengths)
    except InputError as error:
        raise InputError(f"Cannot use the array: {clause(error)}.") from None
    return array, f"array: shape {shape} read as {describe(names, lengths)}"


def with_lengths(array: Array, names: list[str], lengths: Sequence[int]) -> Array:
    """Return the array with just the named axes. A `COMPLEX` one is joined into the numbers."""
    array = array.reshape(lengths)
    if COMPLEX not in names:
        return array
    axis = names.index(COMPLEX)
    if array.shape[axis] != 2 or array.imag.any():
        raise InputError(
            f"read as {describe(names, lengths)}, but the axis 'complex' needs two real parts"
        )
    return array.take(0, axis) + 1j * array.take(1, axis)


def clause(error: InputError) -> str:
    """Return a message, which may be whole sentences, as the end of another."""
    return re.sub("^The ", "the ", str(error).removesuffix("."))


def in_order(array: Array, names: list[str], order: Sequence[str]) -> Array:
    """With all the axes of `order`; those not named have length one."""
    names = [name for name in names if name != COMPLEX]
    every = names + [name for name in order if name not in names]
    padded = array.reshape(array.shape + (1,) * (len(every) - array.ndim))
    return padded.transpose([every.index(name) for name in order])
