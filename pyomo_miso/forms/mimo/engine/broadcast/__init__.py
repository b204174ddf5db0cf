"""Two bounds on a whole broadcast channel, which docs/proof-mimo-broadcast.md proves.

`prices.py` suggests the numbers of the dirty-paper capacity, and `root.py` those of the uplink
bound. Neither has to be exact, since `bounds.py` lets the checker compute the bounds from them.
"""
