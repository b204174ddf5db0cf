"""Lay a program out as a problem of the MIMO form, or say why that cannot be done."""
