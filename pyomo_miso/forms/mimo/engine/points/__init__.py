"""Feasible points of the MIMO form. Read `space`, `slopes`, `climb`, `starts` and `heuristics`."""
