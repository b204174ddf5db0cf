"""The limits that keep a small file from filling the memory. docs/certificates.md states them."""

from .verdict import need

_ALWAYS_UNPACKED = 64_000_000
_MOST_COMPRESSION = 100
_MOST_NUMBERS = 8192**2
"""No step holds more numbers in one array. The nulls of the largest beam need so many."""
NUMBERS_PER_OBJECT = 256
"""A covariance, a variable, a row or a table counts as so many numbers."""


def most_unpacked(file_size: int) -> int:
    """Return how many bytes the arrays of a file with so many bytes may take."""
    return _ALWAYS_UNPACKED + _MOST_COMPRESSION * file_size


def need_room(numbers: int, what: str) -> None:
    """Reject the certificate before a step that would hold too many numbers at once."""
    reason = f"{what} would take {numbers:,} numbers at once, and the limit is {_MOST_NUMBERS:,}"
    need(numbers <= _MOST_NUMBERS, f"it is too large to check: {reason}")
