"""Lay a program out in the semidefinite form."""
