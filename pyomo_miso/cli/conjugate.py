"""The flag --conjugate, which stands alone or names some arrays."""

import argparse
from collections.abc import Mapping

from pyomo_miso.errors import InputError


def declare(group: argparse._ArgumentGroup) -> None:
    group.add_argument(
        "--conjugate",
        nargs="*",
        action="extend",
        metavar="ARRAY",
        help="the file means |h^H v|^2, not |h v|^2. Alone, it conjugates all arrays. Beside a "
        "surface it can name some, as in direct,surface-to-user for h^H T G + d^H",
    )


def declare_file(parser: argparse.ArgumentParser, name: str, help: str) -> None:
    """Declare a command's one word without a flag. The command must call `give_back_file`."""
    parser.add_argument(name, help=help).required = False


def give_back_file(arguments: argparse.Namespace, name: str, missing: str) -> None:
    """If a command lacks its file, that is the last word which --conjugate has taken."""
    if getattr(arguments, name) is None:
        if not arguments.conjugate:
            raise InputError(missing)
        setattr(arguments, name, arguments.conjugate.pop())


def chosen(words: list[str] | None, arrays: Mapping[str, str | None]) -> set[str]:
    """Return which of the `arrays` the flag's words name. Each has its name in the file, if any."""
    if not words:
        return set() if words is None else set(arrays)
    found = set()
    for word in ",".join(words).split(","):
        meant = [part for part in arrays if word.replace("-", "_") == part]
        meant = meant or [part for part, name in arrays.items() if word == name]
        if len(meant) != 1:
            raise InputError(
                f"--conjugate cannot tell which array {word!r} is. Give it alone for all arrays, "
                f"or name some of: {', '.join(arrays).replace('_', '-')}."
            )
        found.update(meant)
    return found
