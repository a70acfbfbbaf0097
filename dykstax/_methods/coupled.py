"""Douglas–Rachford steps on the dual in Gram form: one small product and the proxes per sweep.

The state is ``u = p + step·y``, from which one prox gives both p and y.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from dykstax._base.arithmetic import divide, largest, matmul
from dykstax._base.control import repeat
from dykstax._methods.driver import Reading, Stepper
from dykstax._methods.iterate import Goal, Iterate, Run, assess
from dykstax._plan.coupling import Coupling, as_step, times
from dykstax._plan.plan import Plan
from dykstax._plan.problem import Duals

RELAXATION = 1.9  # anything below 2 converges
STRIDE = 8
MARGIN = 1.1  # the residual in Gram form differs by rounding from the one that decides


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
    size = jnp.maximum(largest(plan.centre), goal.floor)

    def prox(u: Array) -> Array:
        rows = zip(blocks, form.split(u), steps, strict=True)
        return form.join([plan.prox(block, own, step) for block, own, step in rows])

    def sweep(u: Array) -> Array:
        point = prox(u)
        return u + RELAXATION * (image - point - times(u - 2 * point + image, form.resolvent))

    def advance(u: Array, count: Array, _: Array) -> tuple[Array, Reading]:
        u = repeat(count, sweep, u)
        point = prox(u)
        reached = image - times((u - point) / form.step, form.gram)
        # A row's image bounds ‖x‖∞ from below, which saves the product that would give x.
        least = jnp.maximum(size, largest(reached * divide(1, form.reach)))
        distance = largest((reached - point) * (1 / lengths))
        return u, Reading(jnp.where(distance == 0, 0, MARGIN * distance / least))

    def result(u: Array) -> tuple[Iterate, Duals]:
        point = prox(u)
        y = (u - point) / form.step
        duals, points = form.split(y), form.split(point)
        if form.transfer is not None and plan.equality is not None:
            own = matmul(excess - matmul(y, form.transfer), equality.whitener)
            duals.insert(plan.equality, own.reshape(level.shape))
            points.insert(plan.equality, level)
        x = plan.primal(tuple(duals))
        return assess(plan, goal, x, tuple(duals), tuple(points)), run.certificate

    y = form.join([run.iterate.duals[index] for index in form.indices])
    return Stepper(image - times(y, form.gram) + form.step * y, advance, result, STRIDE)
