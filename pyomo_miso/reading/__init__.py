"""From a Pyomo model to a numerical problem, with the checks of A1-A3."""
