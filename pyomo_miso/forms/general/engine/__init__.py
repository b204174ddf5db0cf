"""The engine of the general form: linear rows over a chain of functions."""
