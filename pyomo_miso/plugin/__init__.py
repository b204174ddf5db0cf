"""The Pyomo solvers: options, results and the log."""
