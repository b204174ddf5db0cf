"""The standard scenarios as arrays, without Pyomo."""
