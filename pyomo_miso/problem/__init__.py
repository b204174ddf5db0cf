"""Frozen NumPy descriptions of a problem, and their evaluation."""
