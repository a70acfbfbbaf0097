"""Certificates for a program, checked entry by entry on the data as they were given."""

import jax
import jax.numpy as jnp
from jax import Array

from dykstax._base.arithmetic import divide, epsilon, inner, largest, matmul
from dykstax._faces import segments as graph
from dykstax._plan.objective import Objective, times
from dykstax._terms.bounds import Bounds

ROUNDINGS = 16  # that a contradiction or a slope must exceed
# Powers of the rounding: for a row of a certificate, and for a row of the Hessian along a ray.
ROW_POWER, STRAIGHT_POWER = 0.75, 0.6


def _allowance(like: Array) -> float:
    """The relative change of each coefficient that would make a certificate exact."""
    return epsilon(like) ** ROW_POWER


def contradiction(rows: Array, bounds: Bounds, d: Array, sizes: Array) -> Array:
    """The multipliers d, if ``Kᵀd = 0`` and ``support(d) < 0``; otherwise zeros.

    ``sizes`` are those of the rows' values.
    """
    limit = jnp.inf if bounds.most is None else jnp.where(d > 0, bounds.most, bounds.least)
    ends = graph.bound_at(bounds, d)
    d = jnp.where(jnp.isfinite(ends) & jnp.isinf(limit), d, 0)
    ends = jnp.where(d == 0, 0, ends)
    balanced = jnp.abs(matmul(d, rows)) <= _allowance(d) * matmul(jnp.abs(d), jnp.abs(rows))
    rounding = ROUNDINGS * epsilon(d) * inner(jnp.abs(d), jnp.abs(ends) + sizes)
    proved = jnp.all(balanced) & (inner(d, ends) < -rounding)
    return jnp.where(proved, d, 0)


def descent_ray(
    objective: Objective, hessian: Array, rows: Array, bounds: Bounds, move: Array, units: Array
) -> tuple[Array, Array, Array]:
    """The move at unit size, whether it proves a descent without end, and the rate of descent.

    That rate is zero unless the curvature along the ray is lost in rounding.
    """
    rounding, allowance, origin = epsilon(move), _allowance(move), jnp.zeros_like(move)
    ray = jnp.where(jnp.abs(move / units) > allowance * largest(move / units), move, 0)
    ray = divide(ray, largest(ray))

    image = matmul(rows, ray)
    outward = jnp.isfinite(graph.bound_at(bounds, image))
    outward &= jnp.abs(image) > allowance * matmul(jnp.abs(rows), jnp.abs(ray))
    rates = jnp.inf if bounds.most is None else jnp.where(image > 0, bounds.most, -bounds.least)
    penalty = jnp.sum(jnp.where(outward, rates * jnp.abs(image), 0))  # infinite for a hard row

    bending = jax.jvp(objective.gradient, (origin,), (ray,))[1]
    curvature = jnp.maximum(inner(ray, bending), 0)
    sizes = times(jnp.abs(hessian), jnp.abs(ray))
    possible = inner(jnp.abs(ray), sizes)
    straight = jnp.abs(bending) <= rounding**STRAIGHT_POWER * sizes
    slope = inner(objective.without_losses.gradient_at_origin(ray), ray) + penalty
    # A curvature that is lost in rounding may still hold up a slope of about its square root.
    margin = jnp.where(possible > 0, rounding**0.5, ROUNDINGS * rounding)
    falls = slope < -margin * (inner(objective.constant_forces(hessian), jnp.abs(ray)) + penalty)
    flat = jnp.all(straight) & (curvature <= 2 * rounding * possible)
    return ray, flat & falls, jnp.where(flat, -slope, 0)
