"""Entry points: check the input, plan, run and report."""
