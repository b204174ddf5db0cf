"""The search for good points."""
