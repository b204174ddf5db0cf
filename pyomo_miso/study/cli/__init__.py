"""The `pyomo-miso` command."""
