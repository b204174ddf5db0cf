"""The flags that state a reflecting surface."""

import argparse
import os

from pyomo_miso.arrays import Array
from pyomo_miso.errors import InputError
from pyomo_miso.files.axes import parse_axes
from pyomo_miso.files.cascades import AXES, factors_of, joined, read_part
from pyomo_miso.files.channels import AXES as CHANNEL_AXES
from pyomo_miso.files.channels import Channels

_PARTS = {
    "cascade": "user,element,antenna",
    "station_to_surface": "element,antenna",
    "surface_to_user": "user,element",
}
"""Each array that a surface can be given by, and its axes in one sample."""
FLAGS = (*_PARTS, *(f"{part}_axes" for part in _PARTS))


def declare(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "a reflecting surface, from its cascade or from its two hops",
        "The channel file holds the direct paths. Each ARRAY is the name of another array in that "
        "file, or FILE, or FILE:NAME. Its axes default to those shown, after sample if --axes "
        "has it.",
    )
    for part, axes in _PARTS.items():
        group.add_argument(_flag(part), metavar="ARRAY", help=f"as {axes}")
        group.add_argument(f"{_flag(part)}-axes", metavar="AXES", help="if they are others")
    group.add_argument(
        "--phase-levels", type=int, metavar="L", help="equally spaced phases (default: any phase)"
    )


def files(arguments: argparse.Namespace) -> list[str]:
    """Return the files that the surface is read from."""
    return [_place(arguments, part)[0] for part in _PARTS if getattr(arguments, part)]


def with_surface(direct: Channels, arguments: argparse.Namespace) -> Channels:
    """Return the channels of the file, with the surface that the flags state, if any."""
    given = [part for part in _PARTS if getattr(arguments, part)]
    for part in _PARTS.keys() - given:
        if getattr(arguments, f"{part}_axes"):
            raise InputError(f"{_flag(part)}-axes needs {_flag(part)}.")
    if not given:
        return direct
    if given not in (["cascade"], ["station_to_surface", "surface_to_user"]):
        raise InputError("Give either --cascade, or --station-to-surface and --surface-to-user.")
    if arguments.gains != "amplitude":
        raise InputError("A surface needs complex amplitudes, and not power gains.")
    arrays, texts = zip(*(_read(direct, arguments, part) for part in given), strict=True)
    if len({array.shape[2] for array in arrays}) > 1:
        raise InputError(f"The two hops have different numbers of elements: {'; '.join(texts)}.")
    return joined(direct, factors_of(list(arrays)), "; ".join(texts))


def _read(direct: Channels, arguments: argparse.Namespace, part: str) -> tuple[Array, str]:
    """Return one part with all the `AXES`, once its sizes are those of the direct channels."""
    has_samples = "sample" in parse_axes(arguments.axes, CHANNEL_AXES)
    axes = getattr(arguments, f"{part}_axes") or "sample," * has_samples + _PARTS[part]
    path, variable = _place(arguments, part)
    try:
        array, text = read_part(path, axes, variable, arguments.max_megabytes)
    except InputError as error:
        raise InputError(
            f"{_flag(part)}: {error}".replace("--axes", f"{_flag(part)}-axes")
        ) from None
    H = direct[0]
    wanted = {"sample": len(direct), "user": len(H), "antenna": H.shape[-1]}
    is_cut = {"sample": vars(arguments).get("samples"), "user": arguments.users}
    for axis, held in zip(AXES, array.shape, strict=True):
        needed = wanted.get(axis, held) if axis in f"sample,{_PARTS[part]}" else 1
        is_shared = axis == "sample" and axis not in parse_axes(axes, AXES)
        if not (held == needed or is_shared or (is_cut.get(axis) and 1 < held > needed)):
            raise InputError(f"{text}; but {_flag(part)} needs {needed} on its {axis} axis.")
    return array.conj() if arguments.conjugate else array, text


def _place(arguments: argparse.Namespace, part: str) -> tuple[str, str | None]:
    """Return the file of a part, and the name of its array there."""
    word = getattr(arguments, part)
    if os.path.isfile(word):
        return word, None
    path, _, name = word.rpartition(":")
    return path or arguments.file, name


def _flag(part: str) -> str:
    return f"--{part.replace('_', '-')}"
