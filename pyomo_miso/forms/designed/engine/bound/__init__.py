"""The bound of a box. docs/method.md derives it.

Read region.py for the axes and the root box, then brackets.py for the users' side, supplies/ for
the hardware's side, and dual.py for their sum. newton.py minimises that from the multipliers of
starts.py, and branching.py splits. limits.py, scales.py and batches.py serve the others.
"""
