"""The forms of problem that misobb solves, one in each folder. `base.py` says what a form is."""
