"""Scores and rate regions."""
