"""A table of real or complex numbers from CSV or plain text."""

import csv
import re

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.errors import InputError
from pyomo_miso.files.headers import label_columns, refuse_parts

Line = tuple[int, str]
_COMMENT = re.compile(r"\s*(%|#(?![A-Z/0]+[!?]|N/A))")  # but not a spreadsheet's #DIV/0!
_REAL = r"(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?"
_IMAGINARY = re.compile(rf"[+-]{_REAL}[ij]", re.I)
_NUMBER = re.compile(rf"[+-]?{_REAL}(?:[ij]|[+-](?:{_REAL})?[ij])?|[+-]?[ij]", re.I)
_LOOSE_SIGN = re.compile(rf"(?<=[\d.]) *([+-]) +(?={_REAL}\*?[ij])", re.I)
_BRACKETS = re.compile(r"^\(\s*(.*[ij])\s*\)$", re.I)  # around a real number they may mean a minus
_WORDS = re.compile(r"[\"'\s,;]*(?!(?:nan|inf|infinity|na|null|none|[ij])\b)[^\W\d]", re.I)
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\xa0": " ", "\u202f": " ", "\ufeff": "", "\x1a": ""})


def decode(data: bytes) -> str:
    """Return a file's text, with plain signs, spaces and line ends."""
    from bs4 import UnicodeDammit

    # A byte-order mark decides. Without one, UTF-16 shows by a zero in every other byte of a
    # number. Any code page may pass for Latin-1, as they differ only in titles. A guess from letter
    # frequencies would not do: it can turn a minus sign into letters, and so a row into a title.
    surplus = data[::2].count(0) - data[1::2].count(0)
    utf_16 = "utf-16-be" if surplus > 0 else "utf-16-le"
    encodings = [utf_16 if abs(surplus) > len(data) / 10 else "utf-8", "latin-1"]
    text = UnicodeDammit(data, user_encodings=encodings).unicode_markup or ""
    if "\0" in text:
        raise InputError(
            "it is neither text nor a .npy, .npz, .mat or HDF5 file. Save text as UTF-8"
        )
    return "\n".join(text.translate(_TYPOGRAPHY).splitlines())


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
    if len(cells) < 2 or not others or any(cell.lstrip("+-").isdigit() for cell in others):
        return False
    if all(cell[-1:] in "ijIJ" for cell in others):  # whole numbers are no channels beside these
        return all(map(str.isdigit, cells))
    return cells in [
        [str(k + first) for k in range(len(cells))] for first in range(1 + (len(cells) > 2))
    ]


def _is_pandas_header(line: str) -> bool:
    """Nothing over the index, and the columns' numbers."""
    first, *names = (cell.strip('" ') for cell in re.split("[,;\t]", line))
    return not first and bool(names) and all(map(str.isdigit, names))


def _titles(lines: list[Line]) -> int:
    """How many lines at the top are a title or a header."""
    for count, (_, line) in enumerate(lines):
        if count + 1 < len(lines) and _is_pandas_header(line):
            return count + 1
        words = [word for word in re.split(r"[\s,;\"()]+", line) if word]
        numeric = sum(bool(_NUMBER.fullmatch(word)) for word in words)
        phrase = 2 * numeric <= len(words) and " " in re.split("[,;\t]", line)[0]
        if not _WORDS.match(line) or (numeric and not phrase):  # data, perhaps with a fault
            return count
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


def read_table(text: str) -> tuple[Array, str]:
    """The table [row, column], and a note on what was left out."""
    every = [
        (number, line.rstrip().rstrip(";"))
        for number, line in enumerate(text.splitlines(), 1)
        if line.strip(' \t,;"')
    ]
    lines = [(number, line) for number, line in every if not _COMMENT.match(line)]
    titles, lines = lines[: (count := _titles(lines))], lines[count:]
    body = "\n".join(line for _, line in lines)
    separator = next((s[0] for s in (";", "|", ",\t", ", ", "\t", ",") if s in body), " ")
    decimal = "," if separator != "," and "." not in body else "."
    rows = [[c.replace(decimal, ".") for c in _cells(line, separator)] for _, line in lines]
    table, (top, width) = [], (lines[0][0], len(rows[0]))
    if titles and separator != " " and len(names := _cells(titles[-1][1], separator)) > width:
        top, width = titles[-1][0], len(names)
    labels: list[str] = []
    for number, line in (pair for pair in every if pair[0] < lines[0][0]):
        names = [
            name.strip('"')
            for name in _cells(line.lstrip("#% ") if _COMMENT.match(line) else line, separator)
        ]
        if len(names) != width:
            names = line.lstrip("#% ").split()
        if len(names) == width and all(len(row) == width for row in rows):
            labels = label_columns(names, rows, number, bool(_COMMENT.match(line)))
        elif not _COMMENT.match(line):
            refuse_parts(line, number)
    for (number, _), row in zip(lines, rows, strict=True):
        table.append([_number(cell, number) for cell in row[len(labels) :]])
        if len(row) != width:
            raise InputError(
                f"line {number} has {len(row)} numbers but line {top} has {width} columns. Give "
                "every row as many"
            )
        pairs = zip(table[-1], row[1 + len(labels) :], strict=False)
        if separator == " " and any(not a.imag and _IMAGINARY.fullmatch(b) for a, b in pairs):
            raise InputError(
                f"in line {number} a signed imaginary number after a space may be an entry of its "
                "own or part of the one before. Separate the entries with commas"
            )
    if not labels:
        _refuse_labels(rows)
    notes = [f"line {', '.join(str(number) for number, _ in titles)} taken as a title"] * bool(
        titles
    )
    notes += [f"the column {name!r} taken as labels" for name in labels]
    return np.array(table), ", ".join(notes)
