"""Pytrees, input cleaning and batching: what every other layer stands on."""
