"""Local methods: starting points, repairs and polishing."""
