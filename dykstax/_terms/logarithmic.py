"""Sums of a smooth function of each entry, built on the logarithm.

Each prox solves ``x + weight·f′(x) = v``, and its derivative follows from that equation.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from dykstax._base.arithmetic import divide
from dykstax._base.inputs import PyTree
from dykstax._terms.penalties import EntrywiseSum
from dykstax._terms.term import Traits, indicator

# Below exp(−50) Wright's function is lost in rounding; above 1e20 it equals its argument.
_OMEGA_RANGE = (-50.0, 1e20)


def _wright_omega(z: Array) -> Array:
    """The root of ``w + log w = z``: Winitzki's estimate, good to 2%, and three Newton steps."""
    z = jnp.clip(z, *_OMEGA_RANGE)
    soft = jax.nn.softplus(z)
    w = soft * (1 - jnp.log1p(soft) / (2 + soft))
    for _ in range(3):
        w *= (1 + z - jnp.log(w)) / (1 + w)
    return w


class Logistic(EntrywiseSum):
    """The function ``Σ scale·log(1 + exp(−x))``.

    >>> print(dx.Logistic(2.0).prox([-1.0, 0.0]).round(4) + 0)
    [0.     0.6748]
    """

    _traits = Traits(finite=True, separable=True, smooth=True, bounded_below=True)

    def __init__(self, scale: PyTree = 1.0) -> None:
        self._store_scale(scale)

    def _entry_value(self, x: Array) -> Array:
        return jax.nn.softplus(-x)

    def _entry_prox(self, v: Array, weight: Array) -> Array:
        return _logistic_prox(v, weight)

    def _gradient(self, x: Array) -> Array:
        return -self.scale * jax.nn.sigmoid(-x)

    def _curvature(self, like: Array) -> Array:
        return self.scale / 4 * jnp.ones_like(like)


@jax.custom_jvp
def _logistic_prox(v: Array, weight: Array) -> Array:
    # f(−x) = f(x) + x, so a negative root is minus the positive root for another v.
    negative = v < -weight / 2
    v = jnp.where(negative, -v - weight, v)
    # With exp(−x) in place of the sigmoid the equation has a closed form, off by at most log 2.
    rise = _wright_omega(jnp.log(weight) - v)
    x = jnp.where(rise > 1, jnp.log(weight / rise), v + rise)
    for _ in range(4):  # Halley's method
        tail = jax.nn.sigmoid(-x)
        error, bend = x - v - weight * tail, weight * tail * (1 - tail)
        newton = error / (1 + bend)
        x -= newton / (1 - newton * (tail - 0.5) * (bend / (1 + bend)))
    return jnp.where(negative, -x, x)


@_logistic_prox.defjvp
def _logistic_prox_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (v, weight), (dv, dweight) = primals, tangents
    x = _logistic_prox(v, weight)
    tail = jax.nn.sigmoid(-x)
    return x, (dv + tail * dweight) * (1 / (1 + weight * tail * jax.nn.sigmoid(x)))


class NegativeEntropy(EntrywiseSum):
    """The function ``Σ scale·x·log x`` on ``x ≥ 0``.

    >>> print(dx.NegativeEntropy(3.0).prox([4.0]).round(6))
    [1.]
    """

    _traits = Traits(separable=True)

    def __init__(self, scale: PyTree = 1.0) -> None:
        self._store_scale(scale)

    def _entry_value(self, x: Array) -> Array:
        return x * _log_where_positive(x)

    def _value(self, x: Array) -> Array:
        return super()._value(x) + indicator(-jnp.min(x), x)

    def _entry_prox(self, v: Array, weight: Array) -> Array:
        return _entropy_prox(v, weight)


@jax.custom_jvp
def _entropy_prox(v: Array, weight: Array) -> Array:
    exponent = v / weight - 1
    ratio = _wright_omega(exponent - jnp.log(weight))  # x / weight
    x = jnp.where(ratio > 1, weight * ratio, jnp.exp(exponent - ratio))
    return jnp.where((weight == 0) | (exponent > _OMEGA_RANGE[1] / 2), jnp.maximum(v, 0), x)


@_entropy_prox.defjvp
def _entropy_prox_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (v, weight), (dv, dweight) = primals, tangents
    x = _entropy_prox(v, weight)
    return x, divide(x, x + weight) * (dv - (1 + _log_where_positive(x)) * dweight)


class LogBarrier(EntrywiseSum):
    """The function ``−Σ scale·log x`` on ``x > 0``. Where the scale is zero, x may be zero too.

    >>> print(dx.LogBarrier(2.0).prox([1.0, -1.0]).round(6))
    [2. 1.]
    """

    _traits = Traits(separable=True)

    def __init__(self, scale: PyTree = 1.0) -> None:
        self._store_scale(scale)

    def _entry_value(self, x: Array) -> Array:
        return -_log_where_positive(x)

    def _value(self, x: Array) -> Array:
        outside = jnp.any((x <= 0) & (self.scale > 0))
        return jnp.where(outside, jnp.inf, super()._value(x) + indicator(-jnp.min(x), x))

    def _entry_prox(self, v: Array, weight: Array) -> Array:
        return barrier_prox(v, weight)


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


def _log_where_positive(x: Array) -> Array:
    return jnp.log(jnp.where(x > 0, x, 1))
