"""The search for good points.

heuristics.py lets the points of starts.py race through the local method of local.py. That climbs
with ascent.py on the function of goals.py and smooth.py. neighbours.py makes the discrete moves.
"""
