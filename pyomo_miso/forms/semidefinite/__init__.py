"""The semidefinite form: convex problems with functions of large matrices."""
