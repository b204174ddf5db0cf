"""What a table's header says about its columns. Each must be one whole entry of the array."""

import re
from collections import Counter

from pyomo_miso.errors import InputError

_ROW_LABEL = re.compile(
    r"|unnamed: \d+|(user|ue|row|receiver|rx)?[ _]?(id|index|idx|name|no|number|label)?|k"
)
_PAIRS = (
    (r"re|real|r|\w+real", r"im|imag|imaginary|i|\w+imag"),
    (r"i|inphase", r"q|quad|quadrature"),
    (
        r"mag|magnitude|abs|amp|amplitude|gain|db|modulus|r",
        r"phase|ph|phi|angle|ang|arg|deg|rad|theta",
    ),
    (r"\wre?", r"\wim?"),
)
_OTHER_DATA = re.compile(
    r"(sample|time|snr|noise|power|weight|dist|freq|carrier|subcarrier|cell|slot|seed|id)\D*"
)


def _words(name: str) -> list[str]:
    return re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def _split_message(number: int, names: str) -> InputError:
    return InputError(
        f"line {number} names parts of numbers, such as real and imaginary ones, as separate "
        f"columns ({names}). Write each entry as one complex number, such as 1+2j"
    )


def refuse_parts(title: str, number: int) -> None:
    """For a line that does not name the columns one by one."""
    words = set(_words(title))
    if words & {"re", "real"} and words & {"im", "imag", "imaginary"}:
        raise _split_message(number, title[:40])


def label_columns(names: list[str], rows: list[list[str]], number: int, comment: bool) -> list[str]:
    """The first columns, which only label the rows. Any other doubtful column is refused."""
    count = 0
    while count + 1 < len(names) and _ROW_LABEL.fullmatch(names[count].lower()):
        if not all(
            re.fullmatch(r"\d+|[^\W\d].*", row[count]) and row[count] not in "ij" for row in rows
        ):
            break
        count += 1
    rest, words = names[count:], [_words(name) for name in names[count:]]
    for patterns in _PAIRS:
        found = [
            [n for n, own in zip(rest, words, strict=True) if any(re.fullmatch(p, w) for w in own)]
            for p in patterns
        ]
        if all(found) and set(found[0]) != set(found[1]):
            raise _split_message(number, f"{found[0][0]}, {found[1][0]}")
    stems = Counter(re.sub(r"\d+", "", name) for name in rest if re.search(r"\d", name))
    if max(stems.values(), default=0) > 1 < len(stems) and len(set(stems.values())) == 1:
        raise _split_message(number, ", ".join(rest[:2]))
    whole = [all(row[c].lstrip("+-").isdigit() for row in rows) for c in range(count, len(names))]
    for name, is_whole in zip(rest, whole, strict=True):
        odd = max(stems.values(), default=0) > 1 and stems[re.sub(r"\d+", "", name)] < 2
        named = _OTHER_DATA.fullmatch(name.lower()) or _ROW_LABEL.fullmatch(name.lower())
        counts = (
            is_whole
            and not all(whole)
            and len(rows) > 1
            and not stems[re.sub(r"\d+", "", name)] > 1
        )
        if len(rest) > 1 and (odd or named or counts) and (is_whole or not comment or odd):
            raise InputError(
                f"its column {name!r} in line {number} looks like labels or other data, not like "
                "the rest. Delete that column, or name it like the others"
            )
    return names[:count]
