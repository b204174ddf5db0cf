"""The bound of a box."""
