"""The compiled node solver. Only this package imports numba."""
