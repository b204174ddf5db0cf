"""Samples x powers x methods: running them, storing them, and reading the results."""
