"""The symmetric system of a program's derivative, on the face of its answer.

    P dx + Kᵀ dy = a        K dx = b, on the rows that hold x

The factor of the forward solve serves if P is definite and it holds just those rows. Otherwise
an orthogonal basis does, and a b that cannot be met is met in the sense of least squares.
"""

import functools
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from dykstax._base.arithmetic import divide, epsilon, largest, matmul, select
from dykstax._base.batching import where_needed
from dykstax._base.control import batch_max, batched_alike, loop
from dykstax._base.node import Node, static
from dykstax._derivative.system import Accuracy
from dykstax._faces import segments as graph
from dykstax._faces.basis import FREE, Basis
from dykstax._faces.damping import Damping
from dykstax._faces.frame import Frame, Solver
from dykstax._faces.scales import Scales
from dykstax._faces.tableau import Attempt
from dykstax._linalg.lapack import cholesky, cholesky_solve
from dykstax._plan.objective import diagonal_of, times
from dykstax._plan.program import Program

MOST_REFINEMENTS = 60
LEAST_GAIN = 0.7  # a refinement that leaves more of the residual is the last
TOUCHING_POWER = 0.8  # of the rounding: a row this near to x touches it
MOST_METRICS = 6  # each with less damping than the last


class FaceSystem(Node):
    program: Program
    hessian: Array
    attempt: Attempt | None
    x: Array
    segments: Array
    held: Array  # the active rows, and those that may have to share their work
    spare: Array  # the latter: they touch x, with a multiplier of zero
    rows_move: bool = static()

    @classmethod
    def of(
        cls,
        program: Program,
        x: Array,
        y: Array,
        segments: Array,
        hessian: Array,
        attempt: Attempt | None,
        rows_move: bool,
    ) -> Self:
        """An equality holds x even if the method had no need of it."""
        bounds = program.bounds
        pinned = (bounds.lower == bounds.upper) & (segments == graph.INSIDE)
        if bounds.most is not None:
            pinned &= (bounds.least < 0) & (bounds.most > 0)
        segments = jnp.where(pinned | (segments == graph.PINNED), jnp.where(y < 0, -1, 1), segments)
        spare = jnp.zeros_like(pinned)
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
        return cls(program, hessian, attempt, x, segments, held, spare, rows_move)


@jax.jit  # both directions of the derivative, and each pass of `vmap`, then share one trace
def solve_on_face(system: FaceSystem, rhs: Array, accuracy: Accuracy) -> tuple[Array, Array]:
    """dx and dy as one array, and whether they are accurate."""
    size = largest(rhs)  # at unit size no square underflows, and zero gives zero
    rhs = divide(rhs, size)
    solution, accurate = jnp.zeros_like(rhs), size == 0
    if system.attempt is not None:
        solution, accurate = _by_tableau(system, system.attempt, rhs, accuracy)
    solution, accurate = where_needed(
        ~accurate & (size > 0),
        lambda: _by_basis(system._replace(attempt=None), rhs, accuracy),
        (jnp.where(size == 0, 0, solution), accurate | (size == 0)),
        system.program.footprint,
    )
    return size * solution, accurate


def _refined(
    system: FaceSystem, frame: Frame, solve: Solver, rhs: Array, held: Array, accuracy: Accuracy
) -> tuple[Array, Array]:
    """Iterative refinement, and the relative residual that it reaches, in the metric."""
    program, (a, b) = system.program, jnp.split(rhs, [system.x.size])

    def measured(first: Array, second: Array) -> tuple[Array, Array, Array]:
        force, excess = frame.metric.whiten(first), frame.unit_values(jnp.where(held, second, 0))
        return force, -excess, largest((force, excess))

    def refine(state: tuple) -> tuple:
        count, dx, dy, force, excess, error, running = state
        dw, change = solve(force, excess)
        dx, dy = dx + frame.metric.to_x(dw), dy + frame.multipliers(change)
        left = measured(a - times(system.hessian, dx) - program.force(dy), b - program.image(dx))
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
    solve = functools.partial(tableau.solve, tableau.frame.padded(held))
    solution, error = _refined(
        system, tableau.frame, solve, jnp.where(fits, rhs, 0), held, accuracy
    )
    return solution, fits & (error <= accuracy.stalled)


def _by_basis(system: FaceSystem, rhs: Array, accuracy: Accuracy) -> tuple[Array, Array]:
    program, hessian, x = system.program, system.hessian, system.x
    rows, slope = program.rows(x.dtype), program.objective.gradient_at_origin(x)
    scales = Scales.of(rows, program.bounds, diagonal_of(hessian), slope, x)
    forces = program.objective.constant_forces(hessian) + times(jnp.abs(hessian), jnp.abs(x))
    needed = jnp.where(system.spare, 0, system.segments)

    def in_one_metric(state: tuple) -> tuple:
        count, damping, best, least = state
        frame = Frame.of(damping.metric(hessian, forces, x, scales), rows)
        basis, kept = Basis.holding(frame, program.bounds, needed)
        active = graph.is_active(program.bounds, kept)
        share, spread = _sharing(basis, system.held & ~active, system.rows_move)
        a, b = jnp.split(rhs, [x.size])
        solution, error = _refined(
            system, frame, basis.solve, jnp.append(a, share(b)), active, accuracy
        )
        dx, dy = jnp.split(solution, [x.size])
        broken = jnp.isnan(error)
        best, least = select(error < least, (jnp.append(dx, spread(dy)), error), (best, least))
        return count + 1, damping.adapted(~broken, broken), best, least

    def running(state: tuple) -> Array:
        return (state[0] < MOST_METRICS) & ~(state[-1] <= accuracy.stalled)

    first = (jnp.int32(0), Damping.first(x), 0 * rhs, jnp.full_like(accuracy.aim, jnp.inf))
    *_, solution, error = loop(running, in_one_metric, batched_alike(first, rhs))
    return solution, error <= accuracy.accept


def _sharing(basis: Basis, others: Array, rows_move: bool) -> tuple[Callable[..., Array], ...]:
    """The least-squares b for the active rows, given one for the others too; and its transpose.

    Of the others, only those count that depend on the active rows.
    """
    if not rows_move:
        return (lambda same: same,) * 2
    frame, free = basis.frame, basis.owners == FREE
    coordinates = matmul(basis.vectors, frame.normals)
    shares = ~free[:, None] * coordinates
    dependent = jnp.sum(free[:, None] * coordinates**2, axis=0) <= basis.noise(shares) ** 2
    shares *= ((frame.padded(others) & dependent) | (basis.slots != FREE))[None]
    factor = cholesky(matmul(shares, shares.T) + jnp.diag(free))

    def share(b: Array) -> Array:
        unit = cholesky_solve(factor, matmul(shares, frame.unit_values(b)))
        return frame.unpadded(basis.by_row(unit)) * frame.lengths

    def spread(dy: Array) -> Array:
        unit = cholesky_solve(factor, basis.by_slot(frame.unit_multipliers(dy)))
        return frame.multipliers(matmul(unit, shares))

    return share, spread
