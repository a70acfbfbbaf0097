"""The prox of a logarithm, which is the root of a quadratic."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from dykstax._base.arithmetic import divide


@jax.custom_jvp
def barrier_prox(v: Array, weight: Array) -> Array:
    """The positive root of ``x·(x − v) = weight``. It never underflows out of the domain."""
    greater = jnp.abs(v) / 2 + jnp.hypot(v / 2, jnp.sqrt(weight))
    return jnp.maximum(jnp.where(v < 0, weight / greater, greater), jnp.finfo(v.dtype).tiny)


@barrier_prox.defjvp
def _barrier_prox_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (v, weight), (dv, dweight) = primals, tangents
    x = barrier_prox(v, weight)
    root = jnp.where(x > jnp.finfo(v.dtype).tiny, x, 0)
    return x, divide(root, 2 * root - v) * dv + divide(1, 2 * root - v) * dweight
