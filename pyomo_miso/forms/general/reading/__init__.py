"""Lay a program out in the general form, and prove its assumptions."""
