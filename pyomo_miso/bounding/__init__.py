"""Relaxations of a node, and the bounds that their multipliers prove."""
