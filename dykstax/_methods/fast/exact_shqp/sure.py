"""Any program: Algorithm 4.1 in the metric of the Hessian, each step of it by exact SHQP.

A step minimizes ``f(x) + ½ (x − centre)ᵀE (x − centre)`` for a small diagonal E, and then moves the
centre to x. It is posed as a correction to the centre, from the data as they were given. So the
same loop gives a singular Hessian or a linear program its metric, and refines any answer.
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from dykstax._base.arithmetic import epsilon, has_nan, inner, largest, matmul, select, zeros_like
from dykstax._base.control import batched_alike, loop
from dykstax._faces import segments as graph
from dykstax._faces.basis import FREE, Basis
from dykstax._faces.damping import Damping
from dykstax._faces.frame import Frame, exactness, relative
from dykstax._faces.pivoting import FINISHED, Face, Task
from dykstax._faces.scales import Scales, without_empty_rows
from dykstax._methods.fast.exact_shqp.dual_ascent import CONTRADICTED, Ascent, ascend
from dykstax._methods.fast.exact_shqp.outcome import Outcome, Proofs, Start
from dykstax._methods.fast.exact_shqp.proofs import contradiction, descent_ray
from dykstax._plan.objective import diagonal_of, times
from dykstax._plan.program import Program
from dykstax._solution import Status
from dykstax._terms.bounds import Bounds

MOST_ROUNDS = 100
CONTRACTION = 0.25  # a move that shrinks by less than this calls for a longer step
ROUNDINGS = 2  # of the forces, that may be left unbalanced
HINT_ROUNDINGS = 32  # of the forces: such a slope is no rounding
UNDECIDED = -1  # in place of a status


class _Setting(NamedTuple):
    """A program as the rounds see it. To test feasibility alone, the objective is switched off."""

    program: Program
    hessian: Array
    rows: Array
    bounds: Bounds
    scales: Scales
    start: Start
    weight: Array  # of the objective: one or zero

    @property
    def may_be_unbounded(self) -> bool:
        return self.program.objective.weights is None

    def feasibility(self, alone: Array) -> Self:
        bounds = self.bounds
        if bounds.most is not None:
            lower = jnp.where(alone & jnp.isfinite(bounds.least), -jnp.inf, bounds.lower)
            upper = jnp.where(alone & jnp.isfinite(bounds.most), jnp.inf, bounds.upper)
            bounds = bounds._replace(lower=lower, upper=upper)
        weight = jnp.where(alone, 0, self.weight)
        return self._replace(hessian=weight * self.hessian, bounds=bounds, weight=weight)

    def gradient(self, x: Array, y: Array) -> Array:
        return self.weight * self.program.objective.gradient(x) + matmul(y, self.rows)

    def forces(self, x: Array, y: Array) -> Array:
        """The size of what adds up to each entry of the gradient."""
        size = jnp.abs(x) + epsilon(x) * self.scales.yardstick.of_entries(x)
        constant = self.weight * self.program.objective.constant_forces(self.hessian)
        return (
            constant + times(jnp.abs(self.hessian), size) + matmul(jnp.abs(y), jnp.abs(self.rows))
        )


class _State(NamedTuple):
    at: Outcome  # x is the centre
    proofs: Proofs  # once there is a ray, all that is left is to find a feasible point
    damping: Damping
    rounds: Array
    hinted: Array  # whether a move has hinted at a ray, so that no point counts as a minimizer
    lenient: Array  # whether the last round ended on a contradiction that it could not prove


class _Pace(NamedTuple):
    move: Array
    slow: Array
    fresh: Array  # whether the basis is good for another round


def solve_surely(program: Program, hessian: Array, start: Start) -> tuple[Outcome, Proofs]:
    rows = program.rows(hessian.dtype)
    bounds, origin = without_empty_rows(rows, program.bounds), jnp.zeros_like(start.x)
    slope = program.objective.gradient_at_origin(origin)
    scales = Scales.of(rows, bounds, diagonal_of(hessian), slope, start.x)
    one, y = jnp.ones_like(start.tol), jnp.zeros_like(bounds.lower)
    setting = _Setting(program, hessian, rows, bounds, scales, start, one)

    guess = y if start.segments is None else start.segments
    segments = jnp.where(jnp.isfinite(graph.bound_at(bounds, guess)), guess, 0)
    broken = has_nan(0 * rows) | has_nan(0 * hessian) | has_nan(0 * slope)
    status = jnp.where(broken, Status.INVALID, UNDECIDED).astype(jnp.int32)
    at = Outcome(start.x, y, segments, status, start.steps, jnp.inf * one)
    first = _State(at, Proofs(y, origin), Damping.first(origin), jnp.int32(0), one == 0, one == 0)
    advance = _watching_for_a_ray if setting.may_be_unbounded else _in_one_metric
    end = loop(_is_open, lambda now: advance(setting, now), batched_alike(first, at))

    undecided = (end.at.status == UNDECIDED) | (end.hinted & (end.at.status == Status.CONVERGED))
    status = jnp.where(undecided, Status.MAX_SWEEPS, end.at.status)
    ray = jnp.where(status == Status.UNBOUNDED, end.proofs.ray, 0)
    return end.at._replace(status=status.astype(jnp.int32)), end.proofs._replace(ray=ray)


def _is_open(now: _State) -> Array:
    return (now.at.status == UNDECIDED) & (now.rounds < MOST_ROUNDS)


def _watching_for_a_ray(setting: _Setting, now: _State) -> _State:
    """Far out along a ray any violation looks small, so feasibility is tested from the origin."""
    had_ray = largest(now.proofs.ray) > 0
    new = _in_one_metric(setting.feasibility(had_ray), now)
    x, y, segments = zeros_like((now.at.x, now.at.y, now.at.segments))
    origin = new.at._replace(x=x, y=y, segments=segments)
    restarted = new._replace(at=origin, damping=Damping.first(x))
    return select((largest(new.proofs.ray) > 0) & ~had_ray, restarted, new)


def _in_one_metric(setting: _Setting, now: _State) -> _State:
    """Factor, and take rounds for as long as they make good progress."""
    at = now.at
    forces = setting.forces(at.x, graph.fixed_multiplier(setting.bounds, at.segments))
    hessian = now.damping.metric(setting.hessian, forces, at.x, setting.scales)
    frame = Frame.of(hessian, setting.rows)
    indefinite = has_nan(frame.metric.spread)
    basis, segments = Basis.holding(frame, setting.bounds, at.segments)
    now = now._replace(at=select(indefinite, at, at._replace(segments=segments)))

    def running(state: tuple[_State, Any, _Pace]) -> Array:
        return _is_open(state[0]) & state[2].fresh & ~state[2].slow

    pace = _Pace(jnp.full_like(at.residual, jnp.inf), jnp.asarray(False), ~indefinite)

    def one_round(state: tuple[_State, Any, _Pace]) -> tuple[_State, Any, _Pace]:
        now, changed, pace = _round(setting, state[0], basis.with_contents(state[1]), state[2])
        return now, changed.contents, pace

    now, _, pace = loop(running, one_round, batched_alike((now, basis.contents, pace), at.x))
    return now._replace(damping=now.damping.adapted(pace.slow, indefinite), rounds=now.rounds + 1)


def _round(
    setting: _Setting, now: _State, basis: Basis, pace: _Pace
) -> tuple[_State, Basis, _Pace]:
    """One proximal step, and the verdict on its result."""
    at, tol, yardstick = now.at, setting.start.tol, setting.scales.yardstick
    ascent, x, y = _proximal_step(setting, at, basis, now.lenient)
    face, basis = ascent.face, ascent.basis
    segments, finished = basis.frame.unpadded(face.segments), face.row == FINISHED
    y, balanced = _balance(setting, basis, segments, x, y)
    sizes, move = yardstick.of_rows(x), relative(x - at.x, yardstick.of_entries(x))
    residual = relative(graph.violations(setting.bounds, segments, matmul(setting.rows, x)), sizes)
    steps = face.steps - at.steps

    # Forces that balance to rounding may still leave digits to gain, for as long as moves shrink.
    shrinking = move < CONTRACTION * pace.move
    solved = finished & balanced & (residual <= tol) & ((move <= tol) | ~shrinking)
    normals = contradiction(
        setting.rows, setting.bounds, basis.frame.multipliers(ascent.witness), sizes
    )
    ray, hinted = _ray_along(setting, at.x, x, y)
    on_one_face = finished & (steps == 0)
    found_ray, hinted = on_one_face & (largest(ray) > 0), now.hinted | (on_one_face & hinted)
    status = jnp.select(
        [
            largest(normals) > 0,
            solved & ~found_ray,
            (face.steps >= setting.start.max_steps) & ~(residual <= tol),
        ],
        [
            Status.INFEASIBLE,
            jnp.where(setting.weight > 0, Status.CONVERGED, Status.UNBOUNDED),
            Status.MAX_SWEEPS,
        ],
        UNDECIDED,
    )
    centre = jnp.where(finished | (status != UNDECIDED), x, at.x)
    new = Outcome(centre, y, segments, status, face.steps, residual)
    proofs = Proofs(normals, jnp.where(found_ray, ray, now.proofs.ray))
    fresh = finished & ~found_ray & (2 * steps <= x.size)
    pace = _Pace(move, finished & ~shrinking & ~balanced, fresh)
    lenient = face.row == CONTRADICTED
    return _State(new, proofs, now.damping, now.rounds + 1, hinted, lenient), basis, pace


def _ray_along(setting: _Setting, centre: Array, x: Array, y: Array) -> tuple[Array, Array]:
    """The move if it proves that there is no lower bound, or zero; and whether it hints at that."""
    if not setting.may_be_unbounded:
        return jnp.zeros_like(x), jnp.asarray(False)
    objective, units = setting.program.objective, setting.scales.yardstick.units
    ray, proved, rate = descent_ray(
        objective, setting.hessian, setting.rows, setting.bounds, x - centre, units
    )
    allowed = setting.start.tol * objective.constant_forces(setting.hessian)
    allowed += HINT_ROUNDINGS * epsilon(x) * setting.forces(centre, y)
    live = setting.weight > 0
    return jnp.where(proved & live, ray, 0), live & (rate > inner(allowed, jnp.abs(ray)))


def _proximal_step(
    setting: _Setting, at: Outcome, basis: Basis, lenient: Array
) -> tuple[Ascent, Array, Array]:
    frame, bounds, start = basis.frame, setting.bounds, setting.start
    image = matmul(setting.rows, at.x)

    def on_face(basis: Basis, segments: Array, y: Array) -> tuple[Array, Array]:
        active = graph.is_active(bounds, segments)
        y = jnp.where(active, y, graph.fixed_multiplier(bounds, segments))
        excess = jnp.where(active, image - graph.bound_at(bounds, segments), 0)
        dx, dy = frame.correction(basis.solve, setting.gradient(at.x, y), excess)
        return at.x + dx, y + dy

    x, y = on_face(basis, at.segments, at.y)
    sizes = setting.scales.yardstick.of_rows(jnp.maximum(jnp.abs(x), jnp.abs(at.x)))
    slack, unit_bounds = frame.unit_values(sizes), frame.unit_bounds(bounds)
    task = Task(unit_bounds, exactness(start.tol) / 4 * slack, start.max_steps)
    allowances = jnp.where(lenient, jnp.finfo(x.dtype).max ** 0.5, start.tol / 4 * slack)
    values, segments = frame.unit_values(matmul(setting.rows, x)), frame.padded(at.segments)
    levels = jnp.where(graph.is_active(unit_bounds, segments), frame.unit_multipliers(y), values)
    face = Face(levels, segments, at.steps, at.steps)
    ascent = ascend(task, face, basis, allowances)
    y = frame.multipliers(ascent.face.multipliers(unit_bounds))
    return ascent, *on_face(ascent.basis, frame.unpadded(ascent.face.segments), y)


def _balance(
    setting: _Setting, basis: Basis, segments: Array, x: Array, y: Array
) -> tuple[Array, Array]:
    """The multipliers at x without the proximal term, and whether the forces then balance.

    Along each vector of the basis, the force is held against the rounding of that very force.
    """
    frame, root = basis.frame, basis.frame.metric.root
    directions = basis.vectors * root[None] if root.ndim == 1 else matmul(basis.vectors, root)
    net = matmul(directions, setting.gradient(x, y))
    noise = jnp.sqrt(jnp.sum(jnp.square(directions * setting.forces(x, y)[None]), axis=1))
    y -= frame.multipliers(basis.by_row(net))
    kept = graph.admissible(setting.bounds, segments, y)
    unbalanced = jnp.where(
        basis.owners == FREE, net, basis.by_slot(frame.unit_multipliers(y - kept))
    )
    return kept, jnp.all(jnp.abs(unbalanced) <= ROUNDINGS * epsilon(x) * noise)
