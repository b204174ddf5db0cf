"""Interference pricing, a local heuristic on Ipopt."""
