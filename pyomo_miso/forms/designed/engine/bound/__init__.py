"""The bound of a box. docs/method.md derives it.

Read region.py for the axes and the root box, then brackets.py for the users' side, supplies/ for
the hardware's side, and dual.py for their sum. newton.py minimises that, and branching.py splits.
"""
