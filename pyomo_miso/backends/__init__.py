"""Conic programs and their solvers."""
