"""Many sums and maxima in one pass.

XLA compiles up to three kernels for each reduction, and on a small problem those are most of the
compile time. One reduction with many results is a single kernel. It adds in sequence and is not
vectorized, so long arrays are reduced in the ordinary way. It has no transpose.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from dykstax._base.inputs import PyTree

LONGEST = 512
LONGEST_ROUGH = 2**16  # where three digits will do: up to here waking the threads takes longer


def reduce_all(
    like: Array,
    *,
    sums: Sequence[PyTree] = (),
    largest: Sequence[PyTree] = (),
    rough: bool = False,
) -> list[Array]:
    """The sum over each tree of ``sums``, then the largest magnitude in each of the others."""
    groups = [jax.tree.leaves(tree) for tree in sums]
    groups += [[abs(leaf) for leaf in jax.tree.leaves(tree)] for tree in largest]
    joins: list[Any] = [jax.lax.add] * len(sums) + [jax.lax.max] * len(largest)
    groups = [[jnp.asarray(leaf, like.dtype) for leaf in group] for group in groups]
    length = max((leaf.size for group in groups for leaf in group), default=1)
    zero = jnp.zeros((), like.dtype)
    joint = len(groups) > 1 and length <= (LONGEST_ROUGH if rough else LONGEST)
    if not joint or not jax.sharding.get_abstract_mesh().empty:
        return [_separately(group, join, zero) for group, join in zip(groups, joins, strict=True)]

    def column(group: list[Array], join: Callable[[Array, Array], Array]) -> Array:
        padded = [jax.lax.pad(leaf.ravel(), zero, [(0, length - leaf.size, 0)]) for leaf in group]
        return functools.reduce(join, padded) if padded else jnp.zeros(length, like.dtype)

    def combine(left: Sequence[Array], right: Sequence[Array]) -> list[Array]:
        return [join(a, b) for join, a, b in zip(joins, left, right, strict=True)]

    return jax.lax.reduce(list(map(column, groups, joins)), [zero] * len(joins), combine, (0,))


def _separately(group: list[Array], join: Callable[[Array, Array], Array], zero: Array) -> Array:
    if join is jax.lax.add:
        return sum((jnp.sum(leaf) for leaf in group), zero)
    return functools.reduce(jnp.maximum, (jnp.max(leaf, initial=0) for leaf in group), zero)
