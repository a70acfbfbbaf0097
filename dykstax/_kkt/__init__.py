"""Quasi-definite systems: analyse a structure, factor it, and solve with refinement.

Every array here has a last axis of lanes, one for each member of a batch. An array that all
members share may have a single lane.
"""
