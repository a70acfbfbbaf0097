"""The implicit rule for a program, whose active rows are known.

∇f(x) + Kᵀy = 0        K x = bound, on the active rows
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from dykstax._base.arithmetic import inner, nan_where, select
from dykstax._base.control import linear_solve
from dykstax._derivative.face import FaceSystem, solve_on_face
from dykstax._derivative.implicit import partial_jvp, without_nan
from dykstax._derivative.system import Accuracy
from dykstax._faces import segments as graph
from dykstax._faces.tableau import Attempt
from dykstax._plan.program import Program


class Point(NamedTuple):
    """What differentiates."""

    x: Array
    y: Array
    value: Array


class Solved(NamedTuple):
    """What a method found, and what the derivative needs to know about it. All constant."""

    point: Point
    segments: Array
    attempt: Attempt | None
    usable: Array  # False where the derivative is zero by definition
    converged: Array
    accuracy: Accuracy


@jax.custom_jvp
def implicit_point(program: Program, solved: Solved) -> Point:
    """``solved.point``, as a function of the program."""
    return solved.point


@jax.numpy_dtype_promotion("standard")
def _rule(primals: Any, tangents: Any) -> tuple[Point, Point]:
    program, solved = primals
    point, usable = implicit_point(program, solved), solved.usable
    # A failed member's NaN must not reach a sum over the batch, even multiplied by zero.
    x, y = (jnp.where(usable, own, 0) for own in (point.x, point.y))
    moving = jax.tree.leaves((tangents[0].maps, tangents[0].bounds))
    system = FaceSystem.of(
        *jax.lax.stop_gradient((program, x, y)),
        jnp.where(usable, solved.segments, 0),
        solved.attempt,
        rows_move=not all(isinstance(leaf, SymbolicZero) for leaf in moving),
    )
    program, segments, held = jax.tree.map(without_nan, program), system.segments, system.held

    def conditions(program: Program) -> tuple[Array, Array, Array]:
        """With the multipliers that no condition holds, and the Lagrangian."""
        fixed = graph.fixed_multiplier(program.bounds, jnp.where(held, 0, segments))
        own, gaps = (
            jnp.where(held, y, fixed),
            program.image(x) - graph.bound_at(program.bounds, segments),
        )
        gradient = program.objective.gradient(x) + program.force(own)
        value = program.objective.value(x) + inner(own, gaps)
        return jnp.append(gradient, jnp.where(held, gaps, 0)), fixed, value

    def product(joined: Array) -> Array:
        dx, dy = jnp.split(joined, [x.size])
        bending = jax.jvp(program.objective.gradient, (x,), (dx,))[1]
        first = bending + program.force(jnp.where(held, dy, 0))
        return jnp.append(first, jnp.where(held, program.image(dx), 0))

    def solve(_: Any, rhs: Array) -> Array:
        solution, accurate = solve_on_face(system, jnp.where(usable, rhs, 0), solved.accuracy)
        return jnp.where(usable, nan_where(solved.converged & ~accurate, solution), 0)

    change, fixed_change, value_change = partial_jvp(conditions, program, tangents[0])
    dx, dy = jnp.split(linear_solve(product, jnp.where(usable, -change, 0), solve, solve), [x.size])
    moved = Point(dx, jnp.where(held, dy, fixed_change), value_change)
    return point, select(usable, moved, jax.tree.map(jnp.zeros_like, point))


implicit_point.defjvp(_rule, symbolic_zeros=True)
