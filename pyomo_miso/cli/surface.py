"""The flags that state the arrays of a surface."""

import argparse
import os
from collections.abc import Container

from pyomo_miso.base.arrays import Array
from pyomo_miso.cli import conjugate
from pyomo_miso.cli.keywords import flag_of
from pyomo_miso.errors import InputError
from pyomo_miso.files.cascades import (
    CASCADE,
    PARTS,
    TO_SURFACE,
    TO_USERS,
    factors_of,
    joined,
    read_part,
    usual_axes,
)
from pyomo_miso.files.channels import KNOWN_AXES, Channels
from pyomo_miso.scenarios.axes import SizeCheck, Sizes, describe, parse_axes

FLAGS = (*PARTS, *(f"{part}_axes" for part in PARTS))


def declare(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    """Declare the flags for the arrays, and return their group."""
    group = parser.add_argument_group(
        "a surface, from its cascade or from its two hops, or a hybrid array",
        "The channel file holds the direct paths. Each ARRAY is the name of another array in that "
        "file, or FILE, or FILE:NAME. Its axes default to those shown, after sample if --axes "
        "has it. With several transmitters, that axis comes next, except in --surface-to-user.",
    )
    for part in PARTS:
        axes = ",".join(usual_axes(part, has_samples=False, has_transmitters=False))
        group.add_argument(flag_of(part), metavar="ARRAY", help=f"as {axes}")
        group.add_argument(f"{flag_of(part)}-axes", metavar="AXES", help="if they are others")
    return group


def files(arguments: argparse.Namespace) -> list[str]:
    """Return the files that the surface is read from."""
    return [_place(arguments, part)[0] for part in _given(arguments)]


def conjugated(arguments: argparse.Namespace) -> set[str]:
    """Return the parts that --conjugate names. The channel file's own array is "direct"."""
    names = {part: _place(arguments, part)[1] for part in _given(arguments)}
    return conjugate.chosen(arguments.conjugate, {"direct": arguments.variable} | names)


def is_connected(arguments: argparse.Namespace, over: Container[str] = ()) -> bool:
    """Return whether the flags or a sweep's axes connect the elements, which needs the two hops."""
    return any(vars(arguments)[name] or name in over for name in ("fully_connected", "group_size"))


def with_surface(
    direct: Channels,
    whole: Sizes,
    arguments: argparse.Namespace,
    check: SizeCheck,
    keeps_hops: bool,
) -> Channels:
    """Return the channels of the file, with the surface that the flags state, if any.

    `whole` are the sizes of the direct channels in their file, before any flag has cut them.
    """
    given = _given(arguments)
    for part in PARTS.keys() - given:
        if getattr(arguments, f"{part}_axes"):
            raise InputError(f"{flag_of(part)}-axes needs {flag_of(part)}.")
    if not given:
        return direct
    if given not in ([CASCADE], [TO_SURFACE, TO_USERS]):
        raise InputError("Give either --cascade, or --station-to-surface and --surface-to-user.")
    if given == [CASCADE] and is_connected(arguments):
        raise InputError(
            "A connected surface needs --station-to-surface and --surface-to-user in place of "
            "--cascade, which lacks the paths that enter at one element and leave at another."
        )
    if arguments.gains != "amplitude":
        raise InputError("A surface needs complex amplitudes, and not power gains.")
    arrays, texts = zip(
        *(_read(whole, direct._sizes, arguments, part, check) for part in given), strict=True
    )
    text = "; ".join(texts)
    if len({array.shape[-2] for array in arrays}) > 1:
        raise InputError(f"The two hops have different numbers of elements: {text}.")
    return joined(direct, factors_of(dict(zip(given, arrays, strict=True))), text, keeps_hops)


def _given(arguments: argparse.Namespace) -> list[str]:
    return [part for part in PARTS if getattr(arguments, part)]


def _read(
    whole: Sizes, taken: Sizes, arguments: argparse.Namespace, part: str, check: SizeCheck
) -> tuple[Array, str]:
    """Return one part with all the axes of a cascade, if it fits the direct channels.

    It may fit them whole or as they are `taken`, unless two swapped axes could explain the latter.
    """
    has_samples = "sample" in parse_axes(arguments.axes, KNOWN_AXES)
    usual = usual_axes(part, has_samples, has_transmitters=whole.get("transmitter", 1) > 1)
    axes = getattr(arguments, f"{part}_axes") or usual
    path, variable = _place(arguments, part)

    def check_part(sizes: Sizes) -> None:
        for axis in ("sample", "transmitter", "user", "antenna"):
            is_own = axis in PARTS[part]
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
    return (array.conj(), f"{text}; conjugated") if part in conjugated(arguments) else (array, text)


def _place(arguments: argparse.Namespace, part: str) -> tuple[str, str | None]:
    """Return the file of a part, and the name of its array there."""
    word = getattr(arguments, part)
    if os.path.isfile(word):
        return word, None
    path, _, name = word.rpartition(":")
    return path or arguments.file, name
