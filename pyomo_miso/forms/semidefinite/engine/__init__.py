"""The engine of the semidefinite form, for convex models with large matrix functions."""
