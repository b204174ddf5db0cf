"""The supply of surfaces, and of hybrid arrays in blocks.

Read panel.py first, for what each panel's prices must give, and then relaxation.py, which joins
them. elements.py and connected.py are the two kinds of panel. derivatives.py and curvature.py give
Newton's method its slopes, and shortcuts.py makes the root box smaller.
"""
