"""Linear maps and the solvers of linear systems."""
