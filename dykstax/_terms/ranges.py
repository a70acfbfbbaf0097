"""The ranges that many parameters share. NaN violates none: it is reported as a status."""

from collections.abc import Iterator

import jax
import numpy as np

from dykstax._base.inputs import PyTree
from dykstax._terms.term import Violation


def not_negative(argument: str, values: PyTree) -> Iterator[Violation]:
    """The range of a radius, which may be infinite."""
    for leaf in jax.tree.leaves(values):
        yield Violation(argument, "at least 0", leaf < 0)


def finite(argument: str, values: PyTree) -> Iterator[Violation]:
    for leaf in jax.tree.leaves(values):
        yield Violation(argument, "finite", abs(leaf) == np.inf)


def finite_not_negative(argument: str, values: PyTree) -> Iterator[Violation]:
    """The range of a scale or a total."""
    yield from not_negative(argument, values)
    yield from finite(argument, values)
