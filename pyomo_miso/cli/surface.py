"""The flags that state a reflecting surface."""

import argparse
import os

from pyomo_miso.base.arrays import Array
from pyomo_miso.cli.keywords import flag_of
from pyomo_miso.errors import InputError
from pyomo_miso.files.cascades import factors_of, joined, read_part
from pyomo_miso.files.channels import KNOWN_AXES, Channels
from pyomo_miso.scenarios.axes import SizeCheck, Sizes, describe, parse_axes

_PARTS = {
    "cascade": "user,element,antenna",
    "station_to_surface": "element,antenna",
    "surface_to_user": "user,element",
}
"""Each array that a surface can be given by, and its axes in one sample."""
FLAGS = (*_PARTS, *(f"{part}_axes" for part in _PARTS))


def declare(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    """Declare the flags for the arrays, and return their group."""
    group = parser.add_argument_group(
        "a reflecting surface, from its cascade or from its two hops",
        "The channel file holds the direct paths. Each ARRAY is the name of another array in that "
        "file, or FILE, or FILE:NAME. Its axes default to those shown, after sample if --axes "
        "has it.",
    )
    for part, axes in _PARTS.items():
        group.add_argument(flag_of(part), metavar="ARRAY", help=f"as {axes}")
        group.add_argument(f"{flag_of(part)}-axes", metavar="AXES", help="if they are others")
    return group


def files(arguments: argparse.Namespace) -> list[str]:
    """Return the files that the surface is read from."""
    return [_place(arguments, part)[0] for part in _PARTS if getattr(arguments, part)]


def with_surface(
    direct: Channels, whole: Sizes, arguments: argparse.Namespace, check: SizeCheck
) -> Channels:
    """Return the channels of the file, with the surface that the flags state, if any.

    `whole` are the sizes of the direct channels in their file, before any flag has cut them.
    """
    given = [part for part in _PARTS if getattr(arguments, part)]
    for part in _PARTS.keys() - given:
        if getattr(arguments, f"{part}_axes"):
            raise InputError(f"{flag_of(part)}-axes needs {flag_of(part)}.")
    if not given:
        return direct
    if given not in (["cascade"], ["station_to_surface", "surface_to_user"]):
        raise InputError("Give either --cascade, or --station-to-surface and --surface-to-user.")
    if arguments.gains != "amplitude":
        raise InputError("A surface needs complex amplitudes, and not power gains.")
    arrays, texts = zip(
        *(_read(whole, direct._sizes, arguments, part, check) for part in given), strict=True
    )
    if len({array.shape[2] for array in arrays}) > 1:
        raise InputError(f"The two hops have different numbers of elements: {'; '.join(texts)}.")
    return joined(direct, factors_of(list(arrays)), "; ".join(texts))


def _read(
    whole: Sizes, taken: Sizes, arguments: argparse.Namespace, part: str, check: SizeCheck
) -> tuple[Array, str]:
    """Return one part with all the axes of a cascade, if it fits the direct channels.

    It may fit them whole or as they are `taken`, unless two swapped axes could explain the latter.
    """
    has_samples = "sample" in parse_axes(arguments.axes, KNOWN_AXES)
    axes = getattr(arguments, f"{part}_axes") or "sample," * has_samples + _PARTS[part]
    path, variable = _place(arguments, part)

    def check_part(sizes: Sizes) -> None:
        for axis in ("sample", "user", "antenna"):
            is_own = axis in f"sample,{_PARTS[part]}"
            needed = whole.get(axis, 1) if is_own else 1
            is_cut = is_own and sizes.get(axis) == taken[axis] and sizes.get("element") != needed
            is_shared = axis == "sample" and axis not in sizes
            if sizes.get(axis, 1) != needed and not (is_shared or is_cut):
                raise InputError(
                    f"it is read as {describe(list(sizes), list(sizes.values()))}, but "
                    f"{flag_of(part)} needs {needed} on its {axis} axis"
                )
        check({**whole, "element": sizes.get("element", 1)})

    try:
        array, text = read_part(path, axes, variable, arguments.max_megabytes, check_part)
    except InputError as error:
        raise InputError(
            f"{flag_of(part)}: {error}".replace("--axes", f"{flag_of(part)}-axes")
        ) from None
    return array.conj() if arguments.conjugate else array, text


def _place(arguments: argparse.Namespace, part: str) -> tuple[str, str | None]:
    """Return the file of a part, and the name of its array there."""
    word = getattr(arguments, part)
    if os.path.isfile(word):
        return word, None
    path, _, name = word.rpartition(":")
    return path or arguments.file, name
