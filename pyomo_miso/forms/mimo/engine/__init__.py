"""The search of the MIMO form, which docs/method.md describes. It imports nothing of Pyomo.

`problem.py` states the problem, and `solver.py` joins three parts. `points/` finds precoders,
`levels/` bounds boxes of the interference covariances, and `broadcast/` bounds a whole broadcast
channel at once.
"""
