"""The level above which the entries of an array add up to a given total.

XLA sorts slowly on a CPU, so the level is found by a few passes over the array.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from dykstax._base.arithmetic import divide
from dykstax._base.control import loop

# Each Newton step divides the product of the excess and the count by four or more, so that
# this many exhaust the precision of float64 at any size. Five to ten are usual.
_MAX_PASSES = 100


@jax.custom_jvp
def excess(v: Array, total: Array) -> Array:
    """``max(v − level, 0)`` at the level that makes it sum to ``total``."""
    # Only entries within `total` of the largest take part. Measured from it they lose no digits,
    # however large they are.
    gaps = v - jnp.max(v)
    return jnp.maximum(gaps - _level(gaps, total), 0)


@excess.defjvp
def _excess_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (v, total), (dv, dtotal) = primals, tangents
    x = excess(v, total)
    support = x > 0
    # At a total of zero x ignores v, and the largest entries are the first to grow.
    growing = support | (v == jnp.max(v))
    shift = (dtotal - jnp.sum(jnp.where(support, dv, 0))) * divide(1, count(growing, x))
    return x, jnp.where(support, dv, 0) + jnp.where(growing, shift, 0)


def count(mask: Array, like: Array) -> Array:
    """How many entries are true, in the dtype of ``like``."""
    return jnp.sum(mask, dtype=jnp.int32).astype(like.dtype)


def _level(gaps: Array, total: Array) -> Array:
    """Newton's method on a convex, piecewise linear function, which it climbs from below."""

    def running(state: tuple[Array, ...]) -> Array:
        passes, _, size, last_size = state
        return (passes < _MAX_PASSES) & (size < last_size)

    def climb(state: tuple[Array, ...]) -> tuple[Array, ...]:
        passes, level, last_size, _ = state
        above = gaps >= level
        size = count(above, gaps)
        return passes + 1, (jnp.sum(jnp.where(above, gaps, 0)) - total) / size, size, last_size

    more_than_all = jnp.full_like(total, 2 * gaps.size)
    return loop(running, climb, (jnp.int32(0), -total, more_than_all, 2 * more_than_all))[1]
