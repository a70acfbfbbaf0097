"""The Euclidean ball and the Euclidean norm, whose proxes add up to the identity."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from dykstax._base.arithmetic import divide, inner
from dykstax._base.inputs import Numbers, PyTree, as_scalar, as_tree
from dykstax._terms.ranges import finite, finite_not_negative, not_negative
from dykstax._terms.term import Term, Traits, Violation

_SHORT = 4


class L2Ball(Term):
    """The set ``‖x − center‖ ≤ radius``.

    >>> print(dx.L2Ball().prox([3.0, 4.0]).round(6))
    [0.6 0.8]
    """

    radius: Array
    center: Array
    _elementwise = ("center",)
    _traits = Traits(set=True)

    def __init__(self, radius: Numbers = 1.0, center: PyTree = 0.0) -> None:
        self._store(
            radius=as_scalar(radius, self._label("radius")),
            center=as_tree(center, self._label("center")),
        )

    def _violations(self) -> Iterator[Violation]:
        yield from not_negative("radius", self.radius)
        yield from finite("center", self.center)

    def _prox(self, v: Array, step: Array) -> Array:
        offset = v - self.center
        inside = (length_of(offset) <= self.radius) & (self.radius > 0)
        return jnp.where(
            inside, v, self.center + resized(offset, jnp.where(inside, 0, self.radius))
        )


class L2Norm(Term):
    """The function ``scale·‖x‖``.

    >>> print(dx.L2Norm(2.5).prox([3.0, 4.0]).round(6))
    [1.5 2. ]
    """

    scale: Array
    _traits = Traits(finite=True)

    def __init__(self, scale: Numbers = 1.0) -> None:
        self._store(scale=as_scalar(scale, self._label("scale")))

    def _violations(self) -> Iterator[Violation]:
        return finite_not_negative("scale", self.scale)

    def _prox(self, v: Array, step: Array) -> Array:
        reach = step * self.scale
        vanishes = length_of(v) < reach
        return jnp.where(vanishes, 0, v - resized(v, jnp.where(vanishes, 0, reach)))

    def _value(self, x: Array) -> Array:
        return self.scale * length_of(x)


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
