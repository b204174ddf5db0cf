"""The supply of surfaces.

Read relaxation.py first. It asks each panel for its prices, as panel.py says and as elements.py
and connected.py do. derivatives.py and curvature.py give Newton's method its slopes.
"""
