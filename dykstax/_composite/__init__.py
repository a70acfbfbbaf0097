"""Terms that enter the solver as their parts, and whose own prox is a solve."""
