"""How far a point may break a row. The judges of models and of arrays share these."""

TOLERANCE = 1e-6
"""By default a row may be broken by this much, relative to its own terms."""
NULL_DEPTH = 4e-6
"""A gain in a null still counts as a term of this part of what it could be with the same power."""
