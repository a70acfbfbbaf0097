"""The primal-dual interior-point method for polyhedral problems, in float64 lanes."""
