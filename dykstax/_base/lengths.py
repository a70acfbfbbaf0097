"""Euclidean lengths and directions, over the whole range of a floating-point type."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from dykstax._base.arithmetic import divide, inner

_SHORT = 4


def length_of(v: Array) -> Array:
    """The Euclidean norm, free of overflow, and with derivative zero at zero."""
    return _polar(v)[0]


def _polar(v: Array) -> tuple[Array, Array]:
    """The length and the unit vector; both zero at zero."""
    size = _reduced(jnp.max, jnp.maximum, jnp.abs(jax.lax.stop_gradient(v)))
    # Powers of two keep the squares in range, exactly and without a division.
    far = v.dtype.type(2.0 ** (jnp.finfo(v.dtype).maxexp * 3 // 8))
    shrink, grow = (
        jnp.where(size > far, 1 / factor, jnp.where(size < 1 / far, factor, 1))
        for factor in (far * far, 1 / (far * far))
    )
    root = jnp.sqrt(jnp.where(size == 0, 1, _reduced(jnp.sum, jnp.add, jnp.square(v * shrink))))
    return jnp.where(size == 0, 0, grow * root), v * shrink / root


def _reduced(whole: Callable[..., Array], pair: Callable[..., Array], v: Array) -> Array:
    """A reduction, written out for a short vector so that XLA fuses a batch of them."""
    if not 0 < v.size <= _SHORT:
        return whole(v, initial=0)
    return functools.reduce(pair, jnp.unstack(v.ravel()))


@jax.custom_jvp
def resized(v: Array, length: Array) -> Array:
    """The multiple of ``v`` with the given length, or zero if ``v`` is zero."""
    return _polar(v)[1] * length


@resized.defjvp
def _resized_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # The rule for a quotient would square the norm, which overflows long before the norm does.
    (v, length), (dv, dlength) = primals, tangents
    size, unit = _polar(v)
    ratio = divide(length, size)
    return resized(v, length), ratio * dv + unit * (dlength - ratio * inner(unit, dv))
