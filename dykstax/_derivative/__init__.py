"""The implicit derivative of a minimizer."""
