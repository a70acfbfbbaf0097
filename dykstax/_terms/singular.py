"""Terms of the singular values of a matrix."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from dykstax._base.arithmetic import epsilon, inner, largest, matmul
from dykstax._base.control import varying_alike
from dykstax._base.inputs import Numbers, as_scalar
from dykstax._base.layout import Layout
from dykstax._linalg.spectral import (
    Response,
    Sampled,
    Singular,
    distance_from,
    matrix_function,
    rate,
    scalar_matrix,
    square_root,
    sylvester,
    threshold,
    variation,
)
from dykstax._terms.kernels.threshold import excess
from dykstax._terms.ranges import finite_not_negative, not_negative
from dykstax._terms.term import Term, Traits, Violation


class _OfSingularValues(Term):
    def _bind(self, layout: Layout) -> Term:
        layout.require_matrix(self._label("x"))
        return self

    def _prox(self, v: Array, step: Array) -> Array:
        term, matrix, step = varying_alike((self, _tall(v), step))
        result = term._tall_prox(matrix, Singular.of(matrix), step)
        return result if result.shape == v.shape else result.T

    def _tall_prox(self, matrix: Array, svd: Singular, step: Array) -> Array:
        raise NotImplementedError


def _tall(matrix: Array) -> Array:
    return matrix.T if matrix.shape[0] < matrix.shape[1] else matrix


def _clip_model(svd: Singular, unit: Array, matrix: Array, level: Array) -> Array:
    """``level · A · max(AᵀA, level²)^(−½)``, which has no kink at a singular value of zero."""
    values, level = svd.values / unit, jnp.minimum(level / unit, 1.25)
    turned = svd.left * values[None] + matmul(variation(matrix), svd.right) / unit
    gram = jnp.diag(values**2) + variation(matmul(turned.T, turned))
    floor = jnp.maximum(level, epsilon(values)) ** 2
    raised = (gram + scalar_matrix(floor, gram) + distance_from(gram, floor)) / 2
    inverse_root = sylvester(square_root(raised), scalar_matrix(2, gram))
    return unit * level * matmul(matmul(turned, inverse_root), svd.right.T)


def _shrink_model(svd: Singular, unit: Array, matrix: Array, level: Array) -> Array:
    return -_clip_model(svd, unit, matrix, level)


def _shrinkage(svd: Singular, values: Array, kept: Array) -> Sampled:
    return Sampled(svd, Response.piecewise_linear(svd.values, values, kept, -1 * kept))


class _Ball(_OfSingularValues):
    radius: Array
    _traits = Traits(set=True, costly=True)

    def _violations(self) -> Iterator[Violation]:
        return not_negative("radius", self.radius)


class SpectralBall(_Ball):
    """The set of matrices whose largest singular value is at most ``radius``.

    >>> print(dx.SpectralBall(2.0).prox([[3.0, 0.0], [0.0, 1.0]]).round(4) + 0.0)
    [[2. 0.]
     [0. 1.]]
    """

    def __init__(self, radius: Numbers = 1.0) -> None:
        self._store(radius=as_scalar(radius, self._label("radius")))

    def _tall_prox(self, matrix: Array, svd: Singular, step: Array) -> Array:
        radius, values = stop_gradient(self.radius), svd.values
        kept = (values <= radius) & (radius > 0)
        response = Response.piecewise_linear(values, jnp.minimum(values, radius), kept, ~kept)
        return matrix_function(_clip_model, Sampled(svd, response), matrix, self.radius)


class NuclearBall(_Ball):
    """The set of matrices whose singular values add up to at most ``radius``.

    >>> print(dx.NuclearBall(2.0).prox([[3.0, 0.0], [0.0, 2.0]]).round(4) + 0.0)
    [[1.5 0. ]
     [0.  0.5]]
    """

    def __init__(self, radius: Numbers = 1.0) -> None:
        self._store(radius=as_scalar(radius, self._label("radius")))

    def _tall_prox(self, matrix: Array, svd: Singular, step: Array) -> Array:
        inside = (jnp.sum(svd.values) <= self.radius) & (self.radius > 0)
        radius = jnp.where(inside, 0, self.radius)
        values = excess(svd.values, stop_gradient(radius))
        # At a radius of zero the largest value is the first to grow.
        sampled = _shrinkage(svd, values, (values > 0) | (jnp.arange(values.size) == 0))
        level = threshold(_shrink_model, sampled, svd.values[0] - values[0], matrix, radius)
        return jnp.where(inside, matrix, matrix_function(_shrink_model, sampled, matrix, level))


class NuclearNorm(_OfSingularValues):
    """The function ``scale·Σ σᵢ(x)``, of the singular values of a matrix.

    >>> print(dx.NuclearNorm(2.0).prox([[3.0, 0.0], [0.0, 1.0]]).round(4) + 0.0)
    [[1. 0.]
     [0. 0.]]
    """

    scale: Array
    _traits = Traits(finite=True, costly=True, bounded_below=True)

    def __init__(self, scale: Numbers = 1.0) -> None:
        self._store(scale=as_scalar(scale, self._label("scale")))

    def _violations(self) -> Iterator[Violation]:
        return finite_not_negative("scale", self.scale)

    def _tall_prox(self, matrix: Array, svd: Singular, step: Array) -> Array:
        level = step * self.scale
        gaps = svd.values - stop_gradient(level)
        sampled = _shrinkage(svd, jnp.maximum(gaps, 0), gaps >= 0)
        return matrix_function(_shrink_model, sampled, matrix, level)

    def _value(self, x: Array) -> Array:
        return self.scale * _nuclear_norm(_tall(x))


@jax.custom_jvp
def _nuclear_norm(matrix: Array) -> Array:
    return jnp.sum(Singular.values_of(matrix))


@_nuclear_norm.defjvp
def _nuclear_norm_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The least subgradient: singular values that rounding cannot tell from zero count as zero."""
    (matrix,), (direction,) = primals, tangents
    svd = Singular.of(matrix)
    size = largest(svd.values)
    kept = svd.values > 8 * matrix.shape[0] ** 0.5 * epsilon(matrix) * size
    level = jnp.min(jnp.where(kept, svd.values, size + (size == 0))) / 2
    gradient = -rate(_shrink_model, _shrinkage(svd, svd.values, kept), matrix, level)
    return _nuclear_norm(matrix), inner(gradient, direction)
