"""The builders' problems as plain arrays, for batches. Nothing here builds a Pyomo model."""
