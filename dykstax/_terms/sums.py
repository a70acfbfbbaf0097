"""Several sums in one pass, for searches that sweep a long array many times."""

import jax
import jax.numpy as jnp
from jax import Array

_ROW = 32


def joint_sums(*arrays: Array) -> tuple[Array, ...]:
    """The sum of each of two or more arrays of one shape and dtype.

    On a CPU, XLA writes out the operand of an ordinary sum but fuses those of a joint reduction.
    That one adds entry by entry, so it covers short rows only, and ordinary sums add up the rows.
    Keep it for operands that vary: XLA takes seconds to fold a long joint reduction of constants.
    """
    size = arrays[0].size
    rows = -(-size // _ROW)
    width = -(-size // rows)
    tables = tuple(
        jnp.pad(a.ravel(), (0, rows * width - size)).reshape(rows, width) for a in arrays
    )
    zeros = (jnp.zeros((), arrays[0].dtype),) * len(arrays)
    partial = jax.lax.reduce(tables, zeros, lambda a, b: tuple(map(jnp.add, a, b)), (1,))
    return tuple(map(jnp.sum, partial))
