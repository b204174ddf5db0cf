"""Read a certificate of format 3, which is format 2 with tables and time shares.

Format 4 has the same arrays. Its number tells an older checker that it has new kinds of leaf.
"""

from collections.abc import Mapping

import numpy as np

from . import format2
from .archive import Certificate, Field, digests, validated
from .problem import Problem
from .rounding import Array
from .sizes import NUMBERS_PER_OBJECT, need_room
from .tables import Table
from .verdict import need

ADDED = {
    "share": Field("i", "level"),
    "table_starts": Field("i", "table"),
    "knots": Field("f", "point_of_table"),
    "heights": Field("f", "point_of_table"),
}
FIELDS = format2.FIELDS | ADDED


def read(stored: Mapping[str, Array]) -> Certificate:
    arrays = validated(stored, FIELDS)
    of_problem = digests(stored, format2.PROBLEM | ADDED)
    return format2.certificate_of(arrays, read_problem(arrays), of_problem, int(stored["version"]))


def read_problem(arrays: Mapping[str, Array]) -> Problem:
    """Return the problem that the validated arrays state."""
    starts = arrays["table_starts"]
    need_room(NUMBERS_PER_OBJECT * len(starts), "its tables")
    ends = np.append(starts, len(arrays["knots"]))
    need(ends[0] == 0 and (np.diff(ends) > 0).all(), "the tables are out of order")
    parts = [slice(start, end) for start, end in zip(ends[:-1], ends[1:], strict=True)]
    tables = tuple(Table(arrays["knots"][part], arrays["heights"][part]) for part in parts)
    need(arrays["share"] >= -1, "a time share is no scalar")
    shares = {level: v for level, v in enumerate(arrays["share"].tolist()) if v >= 0}
    return format2.read_problem(arrays, tables, shares)
