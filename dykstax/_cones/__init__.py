"""The curved cones of the interior-point method, one file for each kind.

Like cones are one family. Its arrays have the axes (cone, entry, lane).
"""
