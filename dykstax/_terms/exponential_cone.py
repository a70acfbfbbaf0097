"""The exponential cone.

Its curved surface is made of the rays through (ρ, 1, exp ρ). A projection onto it is one search
for ρ, in the bracket of Friberg, "Projection onto the exponential cone: a univariate
root-finding problem".
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from dykstax._base.arithmetic import divide, epsilon, inner
from dykstax._cones.exponential import Exponential
from dykstax._terms.cones import TripleCone
from dykstax._terms.conic import Conic, whole
from dykstax._terms.kernels.roots import Sample, increasing_root


class ExponentialCone(TripleCone):
    """The closure of the set of ``(x, y, z)`` with ``y > 0`` and ``y·exp(x/y) ≤ z``.

    >>> print(dx.ExponentialCone().prox([1.0, 2.0, 0.0]).round(6))
    [0. 1. 1.]
    """

    def _conic(self, x: Array, y: Array) -> Conic:
        return Conic.of(whole(exponential(1), y))

    def _project(self, v: Array) -> Array:
        known = jax.lax.stop_gradient(v)
        x, y, z = known
        inside = (y > 0) & (x <= y * jnp.log(z / y))
        polar = (x > 0) & (y <= x * (1 + jnp.log(-z / x)))
        flat = (x <= 0) & (y <= 0)
        # Where the curved surface plays no part, a point whose search ends at once stands in.
        curved = jnp.where(inside | polar | flat, jnp.array([1, 2, 0], v.dtype), v)
        surface = _on_surface(_ratio(jax.lax.stop_gradient(curved)), curved)[0]
        kept = inside | (flat & jnp.array([True, False, z > 0]))
        return jnp.where(kept, v, jnp.where(inside | polar | flat, 0, surface))


def exponential(count: int) -> Exponential:
    return Exponential(ExponentialCone(), count, 3)


class _Frame(NamedTuple):
    """Orthonormal directions at a ray of the surface, and how fast two of them turn with ρ."""

    ray: Array
    normal: Array
    tangent: Array
    ray_turn: Array
    normal_turn: Array

    @classmethod
    def at(cls, ratio: Array) -> Self:
        # Each vector is divided by its exponential where that is large, so that none overflows.
        positive = jnp.where(ratio > 0, ratio, 0)
        down, up = jnp.exp(-positive), jnp.exp(ratio - positive)
        ray = jnp.stack([ratio * down, down, up])
        normal = jnp.stack([up, (1 - ratio) * up, -down])
        ray_size, normal_size = jnp.sqrt(inner(ray, ray)), jnp.sqrt(inner(normal, normal))
        ray, normal = ray / ray_size, normal / normal_size
        ray_turn, normal_turn = down * normal_size / ray_size**2, up * ray_size / normal_size**2
        return cls(ray, normal, jnp.cross(ray, normal), ray_turn, normal_turn)


def _ratio(v: Array) -> Array:
    """The ρ at which v is a sum of the ray and the normal, both with positive weights."""
    x, y, _ = v
    bound = 1 / epsilon(v)  # beyond it the ray no longer moves
    low = jnp.clip(jnp.where(x > 0, 1 - y / x, -bound), -bound, bound)
    high = jnp.clip(jnp.where(y > 0, x / y, bound), -bound, bound)

    def sample(ratio: Array) -> Sample:
        frame = _Frame.at(ratio)
        slope = inner(v, frame.ray_turn * frame.ray + frame.normal_turn * frame.normal)
        products = v * frame.tangent
        return Sample(jnp.sum(products), slope, epsilon(v) * jnp.sum(jnp.abs(products)))

    return increasing_root(sample, low, high, jnp.clip(0, low, high))


@jax.custom_jvp
def _on_surface(ratio: Array, v: Array) -> tuple[Array, Array]:
    """The projection and its ρ, as functions of the v that ρ was found for."""
    ray = _Frame.at(ratio).ray
    return jnp.maximum(inner(v, ray), 0) * ray, ratio


@_on_surface.defjvp
def _on_surface_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    v, dv = primals[1], tangents[1]
    x, ratio = _on_surface(*primals)
    frame = _Frame.at(ratio)
    sway = frame.ray_turn * jnp.maximum(inner(v, frame.ray), 0)
    stiffness = sway + frame.normal_turn * jnp.maximum(inner(v, frame.normal), 0)
    across = inner(frame.tangent, dv)
    dx = inner(frame.ray, dv) * frame.ray + across * (divide(sway, stiffness) * frame.tangent)
    return (x, ratio), (dx, across * divide(-1, stiffness))
