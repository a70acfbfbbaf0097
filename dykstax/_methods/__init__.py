"""The iterations that solve a planned problem."""
