"""Branch-and-bound in interference space."""
