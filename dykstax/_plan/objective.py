"""The quadratic part of a problem, gathered into one function."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from dykstax._base.arithmetic import inner, matmul, total
from dykstax._base.control import linearize
from dykstax._base.node import Node, static
from dykstax._linalg.factor import symmetric_matrix
from dykstax._linalg.maps import Identity, Shape
from dykstax._terms.term import Part


class Objective(Node):
    """``½ Σ weights·(x − centre)² + Σ parts`` of the flattened x, where every atom is quadratic.

    Gradients come from the parts as they were given, so they have no error but their own rounding.
    """

    centre: Any  # None in `minimize`, like the weights
    weights: Any
    parts: tuple[Part, ...]
    shape: Shape = static()

    @property
    def is_linear(self) -> bool:
        return self.weights is None and all(part.atom._traits.linear for part in self.parts)

    @property
    def is_diagonal(self) -> bool:
        return all(map(is_diagonal, self.parts))

    def duals(self, x: Array) -> tuple[Array, ...]:
        """The multiplier of each part, which is its atom's gradient."""
        images = [part.map(x.reshape(self.shape)) for part in self.parts]
        return tuple(part.atom._gradient(u) for part, u in zip(self.parts, images, strict=True))

    def gradient(self, x: Array) -> Array:
        pairs = zip(self.parts, self.duals(x), strict=True)
        forces = [part.map.adjoint(y) for part, y in pairs]
        if self.centre is not None:
            forces.append(self.weights * (x.reshape(self.shape) - self.centre))
        return total((force.ravel() for force in forces), jnp.zeros_like(x))

    def gradient_at_origin(self, like: Array) -> Array:
        """The same at zero, without the products that XLA would not see to vanish."""
        forces = [
            part.map.adjoint(part.atom._slope(jnp.zeros_like(like, shape=part.map.out_shape)))
            for part in self.parts
        ]
        if self.centre is not None:
            forces.append(-self.weights * self.centre)
        return total((force.ravel() for force in forces), jnp.zeros_like(like))

    def value(self, x: Array) -> Array:
        x = x.reshape(self.shape)
        values = [part.atom._value(part.map(x)) for part in self.parts]
        if self.centre is not None:
            values.append(inner(x - self.centre, self.weights * (x - self.centre)) / 2)
        return total(values, jnp.zeros_like(x, shape=()))

    def hessian(self, like: Array) -> Array:
        """A matrix, or its diagonal if that is all of it. It does not read the linear terms."""
        origin = jnp.zeros_like(like, shape=self.shape)
        curved = [part for part in self.parts if not part.atom._traits.linear]
        entries = [
            part.map.adjoint(_curvature(part, origin)) for part in curved if is_diagonal(part)
        ]
        entries += [] if self.weights is None else [origin + self.weights]
        matrices = [_matrix(part, origin) for part in curved if not is_diagonal(part)]
        if not matrices:
            return total(entries, origin).ravel()
        return total(matrices + [jnp.diag(total(entries).ravel())] if entries else matrices)


def is_diagonal(part: Part) -> bool:
    traits = part.atom._traits
    return traits.linear or (traits.separable and part.map.is_selection)


def _curvature(part: Part, origin: Array) -> Array:
    like = jnp.zeros_like(origin, shape=part.map.out_shape)
    return like + part.atom._curvature(like)


def _matrix(part: Part, origin: Array) -> Array:
    linear_map, atom = part.map, part.atom
    if atom._traits.separable and linear_map.offers_gram:
        return linear_map.gram(_curvature(part, origin))
    known = atom._hessian(origin.dtype) if isinstance(linear_map, Identity) else None
    if known is not None:
        return known
    product = linearize(lambda x: linear_map.adjoint(atom._gradient(linear_map(x))), origin)[1]
    return symmetric_matrix(product, origin)


def diagonal_of(hessian: Array) -> Array:
    return hessian if hessian.ndim == 1 else jnp.diagonal(hessian)


def times(hessian: Array, x: Array) -> Array:
    """The product with a symmetric matrix, or with a diagonal one that is held as a vector."""
    return hessian * x if hessian.ndim == 1 else matmul(x, hessian)
