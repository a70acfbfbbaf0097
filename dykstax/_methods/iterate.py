"""What every method produces, and the one test that decides whether it is the answer."""

import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from dykstax._base.arithmetic import divide, epsilon, inner, largest, total, zeros_like
from dykstax._base.node import Node, static
from dykstax._plan.plan import Plan
from dykstax._plan.problem import Duals

GAP_FACTOR = 10  # the duality gap may be this many times `tol`, relative to ‖x0‖² + ‖x‖²
ROUNDING = 8  # units in the last place that a sum of products is allowed


class Goal(Node):
    """When to stop."""

    tol: Array
    max_sweeps: Array
    floor: Array  # the least size of x that residuals are measured against
    may_give_up: bool = static(default=True)  # whether a stalled run may end before `max_sweeps`
    progress: bool = static(default=False)


class Iterate(NamedTuple):
    """A point x, and for each block a prox point p and a multiplier y in ∂atom(p)."""

    x: Array
    duals: Duals
    points: Duals
    size: Array
    residual: Array
    error: Array  # the residual, or the relative duality gap if that is larger
    penalty: Array  # Σ atom(p)
    dual_value: Array
    noise: Array  # how much of `dual_value` may be rounding


class Run(NamedTuple):
    """Where a method ended."""

    iterate: Iterate
    sweeps: Array
    certificate: Duals  # zero unless the terms are proved to have no common point

    @property
    def infeasible(self) -> Array:
        return largest(self.certificate) > 0

    def unfinished(self, goal: Goal) -> Array:
        return (self.iterate.error > goal.tol) & ~self.infeasible & (self.sweeps < goal.max_sweeps)


def unstarted(plan: Plan, duals: Duals, sweeps: Any = 0) -> Run:
    x = plan.primal(duals)
    zero = jnp.zeros_like(x, shape=())
    far = zero + jnp.inf
    iterate = Iterate(x, duals, zeros_like(duals), largest(x), far, far, zero, -far, zero)
    return Run(iterate, jnp.asarray(sweeps, jnp.int32), zeros_like(duals))


def maximum(values: Iterable[Array]) -> Array:
    return functools.reduce(jnp.maximum, values)


def rounding_share(tol: Array) -> Array:
    """The share of a number that, as a size, lets its rounding errors pass at this tolerance."""
    return jnp.minimum(4 * epsilon(tol) / tol, 0.05)


def assess(
    plan: Plan, goal: Goal, x: Array, duals: Duals, points: Duals, gradient: Array | None = None
) -> Iterate:
    """Measure a point. ``gradient`` is ``W (x − centre) + Σ Kᵀy``, if that is not zero."""
    rounding = ROUNDING * epsilon(x)
    rows = [(b, y, p, b.map(x) - p) for b, y, p in zip(plan.blocks, duals, points, strict=True)]

    # Where x0 and x both vanish, the functions' pull on x is the only scale of the problem.
    pulls = [largest(y * (b.squares / b.length)) for b, y, _, _ in rows if not b.traits.set]
    floors = [goal.floor] + [rounding_share(goal.tol) * pull for pull in pulls]
    size = maximum([largest(plan.centre), largest(x), *floors])
    distance = maximum(largest(r / b.length) for b, _, _, r in rows)

    offset = x - plan.centre
    penalty = total((b.atom._value(p) for b, _, p, _ in rows if not b.traits.set), 0 * size)
    proximity = inner(offset, offset / plan.inverse) / 2
    dual_value = proximity + plan.strength * penalty + total(inner(y, r) for _, y, _, r in rows)
    if gradient is not None:
        squares = total(b.map.column_squares(y * y) for b, y, _, _ in rows)
        excess = jnp.maximum(jnp.abs(gradient) - rounding * jnp.sqrt(squares), 0)
        distance = jnp.maximum(distance, largest(excess * plan.inverse))
        dual_value -= inner(gradient, gradient * plan.inverse) / 2
    residual = jnp.where(distance == 0, 0, distance / size)

    # With huge multipliers a small residual can hide a wrong answer. The duality gap shows it.
    unit = divide(1, size)
    load = total(jnp.sum(jnp.abs(y) * b.length) for b, y, _, _ in rows)
    slack = total(
        jnp.sum(jnp.abs(y * (unit * r))) if b.traits.separable else jnp.abs(inner(y, unit * r))
        for b, y, _, r in rows
        if not b.traits.finite
    )
    energy = jnp.sum((jnp.square(unit * plan.centre) + jnp.square(unit * x)) / plan.inverse)
    energy = jnp.maximum(energy, jnp.min(1 / plan.inverse))
    error = jnp.maximum(residual, unit * (slack - rounding * load) / (GAP_FACTOR * energy))
    noise = rounding * (proximity + plan.strength * jnp.abs(penalty) + load * size)
    return Iterate(x, duals, points, size, residual, error, penalty, dual_value, noise)
