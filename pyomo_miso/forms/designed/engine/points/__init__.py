"""The search for good points.

heuristics.py lets the points of starts.py race through the local method of local.py. That climbs
with ascent.py on the objective and the slacks of criteria.py, in the unknowns of smooth.py.
neighbours.py makes the discrete moves. beams.py finds beams for a new choice of the hardware, and
powers.py finds the powers for given directions.

A *tap* is a place where a stream's power counts: an antenna, a probe, a user or a listener. A
*chart* gives the hardware's settings near one choice as a smooth function of free real unknowns
(see designs/charts.py).
"""
