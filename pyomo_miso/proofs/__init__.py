"""The solver's side of certificates: stating a model in one, writing it, and binding it."""
