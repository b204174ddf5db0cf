"""The rewritings, one kind to a file. chains.py says in which order they are tried."""
