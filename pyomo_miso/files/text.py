"""A table of real or complex numbers from CSV or plain text."""

import codecs
import csv
import re

import numpy as np

from pyomo_miso.arrays import Array
from pyomo_miso.errors import InputError

Line = tuple[int, str]
_COMMENT = re.compile(r"\s*(%|#(?![A-Z/0]+[!?]|N/A))")  # but not a spreadsheet's #DIV/0!
_REAL = r"(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?"
_IMAGINARY = re.compile(rf"[+-]{_REAL}[ij]", re.I)
_NUMBER = re.compile(rf"[+-]?{_REAL}(?:[ij]|[+-](?:{_REAL})?[ij])?|[+-]?[ij]", re.I)
_LOOSE_SIGN = re.compile(rf"(?<=[\d.]) *([+-]) +(?={_REAL}\*?[ij])", re.I)
_BRACKETS = re.compile(r"^\(\s*(.*[ij])\s*\)$", re.I)  # around a real number they may mean a minus
_PARTS = re.compile(r"(?<![a-z])(re|real)(?![a-z]).*(?<![a-z])(im|imag|imaginary)(?![a-z])", re.I)
_WORDS = re.compile(r"[\"'\s,;]*(?!(?:nan|inf|infinity|na|null|none|[ij])\b)[^\W\d]", re.I)
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\xa0": " ", "\u202f": " ", "\ufeff": "", "\x1a": ""})


def _decode(data: bytes) -> str:
    for mark, encoding in (
        (codecs.BOM_UTF32_LE, "utf-32"),
        (codecs.BOM_UTF32_BE, "utf-32"),
        (codecs.BOM_UTF16_LE, "utf-16"),
        (codecs.BOM_UTF16_BE, "utf-16"),
    ):
        if data.startswith(mark):
            return data.decode(encoding)
    if b"\0" in data:  # UTF-16 without a mark has a zero in every other byte of a number
        for first, encoding in enumerate(("utf-16-be", "utf-16-le")):
            if data[first::2].count(0) > 0.4 * len(data) > 8 * data[1 - first :: 2].count(0):
                return data.decode(encoding)
        raise InputError("it is neither text nor a .npy, .npz, .mat or HDF5 file")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:  # only a title can differ between code pages
        return data.decode("latin-1")


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        cells = [cell.strip('"') for cell in _LOOSE_SIGN.sub(r"\1", line).split()]
    else:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    cells = [_LOOSE_SIGN.sub(r"\1", _BRACKETS.sub(r"\1", cell.strip())) for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return [cell.replace("+-", "-") for cell in cells]


def _number(cell: str, line: int) -> complex:
    if not _NUMBER.fullmatch(plain := cell.replace("*i", "i").replace("*j", "j")):
        shown = repr(cell[:40]) if cell else "an empty cell"
        raise InputError(
            f"line {line} has {shown} where a finite number such as 0.5 or 1+2j must stand. "
            "Keep only the numbers, under a title or header at most"
        )
    return complex(plain.lower().replace("i", "j"))


def _is_counter(cells: list[str], others: list[str]) -> bool:
    """Whether a row or column looks like the labels 0, 1, 2 or 1, 2, 3 beside real data."""
    counts = [[str(k + first) for k in range(len(cells))] for first in (0, 1)]
    counting = len(cells) > 1 and cells in counts[: 1 + (len(cells) > 2)]
    return counting and bool(others) and not any(cell.lstrip("+-").isdigit() for cell in others)


def _titles(lines: list[Line]) -> int:
    """How many lines at the top are a title or a header."""
    for count, (number, line) in enumerate(lines):
        words = [word for word in re.split(r"[\s,;\"()]+", line) if word]
        numeric = sum(bool(_NUMBER.fullmatch(word)) for word in words)
        phrase = 2 * numeric <= len(words) and " " in re.split("[,;\t]", line)[0]
        if not _WORDS.match(line) or (numeric and not phrase):  # data, perhaps with a fault
            return count
        if _PARTS.search(line):
            raise InputError(
                f"line {number} names real and imaginary parts as separate columns. Write each "
                "entry as one complex number, such as 1+2j"
            )
    raise InputError("it holds no row of numbers")


def _refuse_labels(rows: list[list[str]]) -> None:
    for what, labels, rest in (
        ("row", rows[0], [cell for row in rows[1:] for cell in row]),
        ("column", [row[0] for row in rows], [cell for row in rows for cell in row[1:]]),
    ):
        if _is_counter(labels, rest):
            raise InputError(
                f"its first {what} counts {', '.join(labels[:3])}, so it may be labels. Delete "
                "it if so; otherwise write those numbers with a decimal point"
            )


def read_table(data: bytes) -> tuple[Array, list[int]]:
    """The table [row, column], and the numbers of the title or header lines left out."""
    lines = [
        (number, line.rstrip().rstrip(";"))
        for number, line in enumerate(_decode(data).translate(_TYPOGRAPHY).splitlines(), 1)
        if line.strip(' \t,;"') and not _COMMENT.match(line)
    ]
    titles, lines = lines[: (count := _titles(lines))], lines[count:]
    body = "\n".join(line for _, line in lines)
    separator = next((s[0] for s in (";", "|", ",\t", ", ", "\t", ",") if s in body), " ")
    decimal = "," if separator != "," and "." not in body else "."
    rows = [[c.replace(decimal, ".") for c in _cells(line, separator)] for _, line in lines]
    table, (top, width) = [], (lines[0][0], len(rows[0]))
    if titles and separator != " " and len(names := _cells(titles[-1][1], separator)) > width:
        top, width = titles[-1][0], len(names)
    for (number, _), row in zip(lines, rows, strict=True):
        table.append([_number(cell, number) for cell in row])
        if len(row) != width:
            raise InputError(
                f"line {number} has {len(row)} numbers but line {top} has {width} columns. Give "
                "every row as many"
            )
        pairs = zip(table[-1], row[1:], strict=False)
        if separator == " " and any(not a.imag and _IMAGINARY.fullmatch(b) for a, b in pairs):
            raise InputError(
                f"in line {number} a signed imaginary number after a space may be an entry of its "
                "own or part of the one before. Separate the entries with commas"
            )
    _refuse_labels(rows)
    return np.array(table), [number for number, _ in titles]
