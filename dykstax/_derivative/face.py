"""The symmetric system of a program's derivative, on the face of its answer.

    P dx + Kᵀ dy = a        K dx = b, on the rows that hold x

The factor of exact SHQP serves if P is definite and it holds just those rows. Otherwise that of
the interior-point method does.
"""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from dykstax._base.arithmetic import divide, epsilon, largest, select
from dykstax._base.batching import where_needed
from dykstax._base.control import batch_max, batched_alike, loop
from dykstax._base.node import Node
from dykstax._cones.product import Pairing
from dykstax._derivative.factored import Curved, by_factor
from dykstax._derivative.system import Accuracy
from dykstax._faces import segments as graph
from dykstax._faces.tableau import Attempt
from dykstax._plan.objective import times
from dykstax._plan.program import Program

MOST_REFINEMENTS = 60
LEAST_GAIN = 0.7  # a refinement that leaves more of the residual is the last
TOUCHING_POWER = 0.8  # of the rounding: a row this near to x touches it


class FaceSystem(Node):
    program: Program
    attempt: Attempt | None
    x: Array
    segments: Array
    held: Array  # the active rows, and those that touch x and may have to share their work
    curved: Curved | None

    @classmethod
    def of(
        cls,
        program: Program,
        x: Array,
        y: Array,
        segments: Array,
        pairing: Pairing | None,
        attempt: Attempt | None,
        rows_move: bool,
    ) -> Self:
        """An equality holds x even if the method had no need of it."""
        bounds = program.bounds
        pinned = (bounds.lower == bounds.upper) & (segments == graph.INSIDE)
        if bounds.most is not None:
            pinned &= (bounds.least < 0) & (bounds.most > 0)
        segments = jnp.where(pinned | (segments == graph.PINNED), jnp.where(y < 0, -1, 1), segments)
        if rows_move:
            image, idle = program.image(x), segments == graph.INSIDE
            near = epsilon(x) ** TOUCHING_POWER * program.image_sizes(x)
            sides = jnp.select(
                [image >= bounds.upper - near, image <= bounds.lower + near], [1, -1]
            )
            beyond = (image > bounds.upper + near) | (image < bounds.lower - near)
            if bounds.most is not None:  # a side that costs nothing now has a slope in its cost
                free = idle & beyond & (jnp.where(sides > 0, bounds.most, bounds.least) == 0)
                segments = jnp.where(free, graph.BEYOND * sides, segments)
            spare = idle & (sides != 0) & ~beyond & (near > 0)
            segments = jnp.where(spare, sides, segments)
        held = graph.is_active(bounds, segments)
        curved = pairing and Curved(pairing, y[: len(pairing.slack)])
        held = held.at[: len(curved.y)].set(True) if curved else held
        return cls(program, attempt, x, segments, held, curved)


@jax.jit  # both directions of the derivative, and each pass of `vmap`, then share one trace
def solve_on_face(system: FaceSystem, rhs: Array, accuracy: Accuracy) -> tuple[Array, Array]:
    """dx and dy as one array, and whether they are accurate."""
    size = largest(rhs)  # at unit size no square underflows, and zero gives zero
    rhs = divide(rhs, size)

    def factored() -> tuple[Array, Array]:
        return by_factor(system.program, system.held, None, system.curved, rhs, accuracy)

    if system.attempt is None:
        solution, accurate = factored()
    else:
        quick = _by_tableau(system, system.attempt, rhs, accuracy)
        needed = ~quick[1] & (size > 0)
        solution, accurate = where_needed(needed, factored, quick, system.program.footprint)
    return jnp.where(size == 0, 0, size * solution), accurate | (size == 0)


def _refined(
    system: FaceSystem, attempt: Attempt, rhs: Array, accuracy: Accuracy
) -> tuple[Array, Array]:
    """Iterative refinement, and the relative residual that it reaches, in the metric."""
    program, (a, b) = system.program, jnp.split(rhs, [system.x.size])
    frame, held = attempt.tableau.frame, system.held

    def measured(first: Array, second: Array) -> tuple[Array, Array, Array]:
        force, excess = frame.metric.whiten(first), frame.unit_values(jnp.where(held, second, 0))
        return force, -excess, largest((force, excess))

    def refine(state: tuple) -> tuple:
        count, dx, dy, force, excess, error, running = state
        dw, change = attempt.tableau.solve(frame.padded(held), force, excess)
        dx, dy = dx + frame.metric.to_x(dw), dy + frame.multipliers(change)
        left = measured(a - times(attempt.hessian, dx) - program.force(dy), b - program.image(dx))
        going_on = (left[2] > accuracy.aim * whole) & (left[2] < LEAST_GAIN * error)
        return count + 1, *select(running, (dx, dy, *left, going_on), state[1:])

    force, excess, whole = measured(a, b)
    limit = jnp.minimum(MOST_REFINEMENTS, accuracy.max_steps)
    first = (
        jnp.int32(0),
        *batched_alike((0 * a, 0 * b, force, excess, whole + jnp.inf, whole > 0), rhs),
    )
    _, dx, dy, _, _, error, _ = loop(lambda s: batch_max(s[-1] & (s[0] < limit)), refine, first)
    return jnp.append(dx, dy), jnp.where(whole == 0, 0, error / whole)


def _by_tableau(
    system: FaceSystem, attempt: Attempt, rhs: Array, accuracy: Accuracy
) -> tuple[Array, Array]:
    tableau, held = attempt.tableau, system.held
    same = jnp.all(graph.is_active(system.program.bounds, attempt.segments) == held)
    fits = same & tableau.frame.metric.is_definite
    solution, error = _refined(system, attempt, jnp.where(fits, rhs, 0), accuracy)
    return solution, fits & (error <= accuracy.stalled)
