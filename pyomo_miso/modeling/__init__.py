"""The Pyomo components and the scenario builders."""
