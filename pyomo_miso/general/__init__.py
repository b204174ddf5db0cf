"""The general form: any problem that meets A1-A3, as linear rows over a chain of functions."""
