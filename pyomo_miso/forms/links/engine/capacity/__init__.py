"""The dirty-paper capacity as a bound on a broadcast sum rate: Lemma 24 of docs/proof-capacity.md.

`broadcast.py` finds the broadcast channel in a link problem, with the help of `weights.py`.
`saddle.py` suggests powers and prices, `bound.py` computes a true bound from them, and `results.py`
gives it to a search that has stopped early.
"""
