"""Evidence that a user's smooth function is not convex. Finding none proves nothing."""

import jax
import jax.numpy as jnp
from jax import Array

from dykstax._base.arithmetic import epsilon, inner
from dykstax._base.control import linearize
from dykstax._linalg.cg import Operator
from dykstax._linalg.probing import has_negative_curvature, rescaled_diagonal
from dykstax._plan.blocks import Block
from dykstax._plan.plan import Plan

NOISE_POWER = 0.4  # of the rounding: a user's function may lose many digits and still be convex


def looks_convex(plan: Plan, x: Array) -> Array:
    """Judged at the start, at x, and at the mirror image of x."""
    points = jnp.stack([plan.centre, x, -x])
    faults = [_is_concave_somewhere(block, points) for block in plan.blocks if block.traits.opaque]
    return ~jnp.any(jnp.stack(faults)) if faults else jnp.asarray(True)


def _is_concave_somewhere(block: Block, points: Array) -> Array:
    """Every comparison is false for a NaN, and so for a point outside the domain."""
    images = jax.vmap(block.map)(points)

    def at(image: Array) -> Array:
        gradient, hessian = linearize(block.atom._gradient, image)
        here, values = block.atom._value(image), jax.vmap(block.atom._value)(images)
        rises = jax.vmap(lambda other: inner(gradient, other - image))(images)
        noise = epsilon(image) ** NOISE_POWER * (jnp.abs(values) + jnp.abs(here) + jnp.abs(rises))
        below_a_tangent = jnp.any(values < here + rises - noise)
        return below_a_tangent | has_negative_curvature(hessian, _local_diagonal(block, hessian))

    return jnp.any(jax.lax.map(at, images))


def _local_diagonal(block: Block, hessian: Operator) -> Array:
    """Not below that of the start, so that the rounding of a flat stretch counts for nothing."""
    return jnp.maximum(rescaled_diagonal(hessian, block.curvature), block.curvature)
