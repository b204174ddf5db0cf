"""Read a certificate of format 6, which is format 3 with the channels of an uplink.

Their array has no columns if the problem is no uplink, and only a kind of leaf needs this format.
"""

from collections.abc import Mapping
from dataclasses import replace

from . import format2, format3
from .archive import Certificate, Field, digests, validated
from .problem import Problem, check_assumptions
from .rounding import Array

ADDED = {"uplink": Field("c", "covariance receiving_antenna")}
FIELDS = format3.FIELDS | ADDED


def read(stored: Mapping[str, Array]) -> Certificate:
    arrays = validated(stored, FIELDS)
    of_problem = digests(stored, format2.PROBLEM | format3.ADDED | ADDED)
    return format2.certificate_of(arrays, read_problem(arrays), of_problem, version=6)


def read_problem(arrays: Mapping[str, Array]) -> Problem:
    """Return the problem that the validated arrays state."""
    problem = replace(format3.read_problem(arrays), uplink=arrays["uplink"])
    check_assumptions(problem)
    return problem
