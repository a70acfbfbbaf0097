"""Douglas–Rachford steps on the dual in Gram form: one small product and the proxes per sweep.

The state is ``u = p + step·y``, from which one prox gives both p and y.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from dykstax._base.arithmetic import largest, matmul
from dykstax._base.batching import by_columns
from dykstax._base.control import repeat
from dykstax._methods.driver import Reading, Stepper
from dykstax._methods.iterate import Goal, Iterate, Proof, Run, assess, maximum
from dykstax._plan.blocks import bounds, is_box
from dykstax._plan.coupling import Coupling, as_step, times
from dykstax._plan.plan import Plan

RELAXATION = 1.9  # anything below 2 converges
STRIDE = 8
MARGIN = 1.02  # the residual in Gram form differs by rounding from the one that decides


def coupled(plan: Plan, goal: Goal, run: Run, form: Coupling) -> Stepper:
    blocks = [plan.blocks[index] for index in form.indices]
    steps = [as_step(b, step) for b, step in zip(blocks, form.split(form.step), strict=True)]
    lengths = form.join([block.length for block in blocks])
    image = form.join([block.map(plan.centre) for block in blocks])  # at zero multipliers
    equality: Any = None if plan.equality is None else plan.blocks[plan.equality]
    if form.transfer is not None:
        level = plan.prox(equality, equality.map(plan.centre), equality.squares)
        excess = matmul((equality.map(plan.centre) - level).ravel(), equality.whitener.T)
        image -= matmul(excess, form.transfer.T)
    # ‖x‖∞ ≥ ‖x‖₂ / √n, and no row of K x is longer than ‖x‖₂ times its own length. This bound from
    # below saves the product that would give x.
    origin = jnp.zeros_like(plan.centre)
    least = [
        largest(
            plan.prox(block, jnp.zeros(block.map.out_shape, origin.dtype), block.squares)
            / block.length
        )
        for block in plan.blocks
        if is_box(block)
    ]
    size = maximum([largest(plan.centre), goal.floor] + [s / origin.size**0.5 for s in least])

    def prox(u: Array) -> Array:
        rows = zip(blocks, form.split(u), steps, strict=True)
        return form.join([plan.prox(block, own, step) for block, own, step in rows])

    ends = None
    if all(map(is_box, blocks)):
        ends = [form.join(side) for side in zip(*map(bounds, blocks), strict=True)]

    def advance(u: Array, count: Array, _: Array) -> tuple[Array, Reading]:
        shared, vectors = (form.resolvent, form.gram, count), (u, image, 1 / form.step, 1 / lengths)
        if ends is None:
            u, distance = _sweeps(prox, shared, vectors)
        else:
            u, distance = by_columns(_sweeps_on_boxes, shared, (vectors, ends))
        return u, Reading(jnp.where(distance == 0, 0, MARGIN * distance / size))

    def result(u: Array) -> tuple[Iterate, Proof]:
        point = prox(u)
        y = (u - point) / form.step
        duals, points = form.split(y), form.split(point)
        if form.transfer is not None and plan.equality is not None:
            own = matmul(excess - matmul(y, form.transfer), equality.whitener)
            duals.insert(plan.equality, own.reshape(level.shape))
            points.insert(plan.equality, level)
        x = plan.primal(tuple(duals))
        return assess(plan, goal, x, tuple(duals), tuple(points)), run.proof

    y = form.join([run.iterate.duals[index] for index in form.indices])
    return Stepper(
        image - times(y, form.gram) + form.step * y,
        advance,
        result,
        STRIDE,
        None if goal.warm else 3 * STRIDE,
    )


def _sweeps(prox: Callable[[Array], Array], shared: Any, vectors: Any) -> tuple[Array, Array]:
    """The state after some sweeps, and the largest distance from x to a prox point there."""
    (resolvent, gram, count), (u, image, stiffness, shortness) = shared, vectors

    def sweep(u: Array) -> Array:
        point = prox(u)
        return u + RELAXATION * (image - point - times(u - 2 * point + image, resolvent))

    u = repeat(count, sweep, u)
    point = prox(u)
    excess = (image - times((u - point) * stiffness, gram) - point) * shortness
    return u, jnp.max(jnp.where(excess < 0, -excess, excess), axis=0)


def _sweeps_on_boxes(shared: Any, columns: Any) -> tuple[Array, Array]:
    (u, *rest), (lower, upper) = columns
    u = jnp.broadcast_arrays(u, *rest, lower, upper)[0]
    return _sweeps(lambda u: jnp.clip(u, lower, upper), shared, (u, *rest))
