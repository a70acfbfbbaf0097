"""The linear system of the optimality conditions, and two ways to solve it.

With D the Jacobian of a block's prox, E = I − D and τ its step:

    W dx + Σ Kᵀ dy = a        E K dx − τ D dy = b

It is singular when the multipliers are not unique. ``dx`` is unique all the same. If b cannot be
met, as when one of two equal rows moves, it is met in the sense of least squares.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dykstax._base.arithmetic import divide, epsilon, inner, largest, select, subtract, zeros_like
from dykstax._base.batching import by_columns, where_needed
from dykstax._base.control import linearize, loop
from dykstax._linalg.cg import Operator, conjugate_residual
from dykstax._methods.hessian import Curvature, choose_factoring, curvature, hessian_solver
from dykstax._plan.blocks import is_box
from dykstax._plan.coupling import times
from dykstax._plan.plan import Plan
from dykstax._plan.problem import Duals

MOST_REFINEMENTS = 60

Pair = tuple[Array, Duals]


class System(NamedTuple):
    plan: Plan
    anchored: bool  # False for `minimize`, which has no term in W
    images: Duals  # K x
    duals: Duals
    steps: Sequence[Array]
    jacobians: Sequence[Operator]  # D

    def excess(self, index: int, v: Array) -> Array:
        """E v."""
        return v - self.jacobians[index](v)

    def norm(self, pair: Pair) -> Array:
        """The size of a right side, in units that do not depend on the scale of a row."""
        scaled = tuple(b / step for b, step in zip(pair[1], self.steps, strict=True))
        return jnp.sqrt(inner(pair[0], self.plan.inverse * pair[0]) + inner(pair[1], scaled))

    def product(self, dx: Array, dy: Duals) -> Pair:
        first = self.plan.force(dy) + (dx / self.plan.inverse if self.anchored else 0)
        rows = zip(self.plan.blocks, self.jacobians, self.steps, dy, strict=True)
        return first, tuple(b.map(dx) - D(b.map(dx) + step * own) for b, D, step, own in rows)


class Accuracy(NamedTuple):
    aim: Array
    accept: Array
    max_steps: Array


def solve_system(system: System, rhs: Pair, accuracy: Accuracy) -> tuple[Pair, Array]:
    """The solution, and whether it is accurate."""
    size = largest(rhs)  # at unit size no square underflows, and zero gives zero
    rhs = jax.tree.map(lambda leaf: divide(leaf, size), rhs)
    factoring, count = choose_factoring(system.plan), system.plan.centre.size
    if not system.anchored:
        solution, accurate = _by_refinement(system, rhs, accuracy)
    elif not factoring.exists:
        solution, accurate, flat = _by_krylov(system, rhs, accuracy)
        accurate |= flat & (largest(rhs[1]) > 0)  # only b can make the system inconsistent
    else:
        # Conjugate residuals would end in `count` steps were it not for bad conditioning.
        limit = jnp.minimum(accuracy.max_steps, min(2 * count + 10, 300))
        hasty = accuracy._replace(accept=accuracy.aim, max_steps=limit)
        solution, accurate, _ = _by_krylov(system, rhs, hasty)
        solution, accurate = where_needed(
            ~accurate & (size > 0) & (accuracy.max_steps > limit),
            lambda: _by_refinement(system, rhs, accuracy),
            (solution, accurate),
            count**2,
        )
    return jax.tree.map(lambda leaf: size * leaf, solution), accurate | (size == 0)


def _eliminator(system: System, index: int | None) -> Callable[[Array, Any], tuple[Array, Any]]:
    """The exact solution of the first equation together with that of one block."""
    plan = system.plan
    block = None if index is None else plan.blocks[index]

    def relax(a: Array, b: Any) -> tuple[Array, Any]:
        free = plan.inverse * a
        if index is None or block is None:
            return free, None
        if block.is_factored:
            dy = block.factored_step(block.map(free) - b)
            return free - plan.inverse * block.map.adjoint(dy), dy
        dx = system.jacobians[index](free) + b
        return dx, (free - dx) / plan.inverse

    return relax


def _by_krylov(system: System, rhs: Pair, accuracy: Accuracy) -> tuple[Pair, Array, Array]:
    """Solve ``E (Q E + τ D) w = E r`` for ``dy = E w − b/τ``, with rows scaled to unit length."""
    plan, form = system.plan, system.plan.coupling
    inside = plan.equality if form is not None or plan.lead is None else plan.lead
    others = [index for index in range(len(plan.blocks)) if index != inside]
    relax, (a, b) = _eliminator(system, inside), rhs
    own = None if inside is None else b[inside]
    roots = [jax.lax.rsqrt(system.steps[index]) for index in others]

    def force(values: Sequence[Array]) -> Array:
        found = dict(zip(others, values, strict=True))
        return plan.force(tuple(found.get(index) for index in range(len(plan.blocks))))

    def gram(values: Sequence[Array]) -> Sequence[Array]:
        if form is not None:
            return form.split(times(form.join(values), form.gram))
        move = relax(force(values), 0)[0]
        return [plan.blocks[index].map(move) for index in others]

    def excess(values: Sequence[Array]) -> list[Array]:
        return [system.excess(index, v) for index, v in zip(others, values, strict=True)]

    def scaled(values: Sequence[Array]) -> list[Array]:
        return [root * v for root, v in zip(roots, values, strict=True)]

    def operator(w: Sequence[Array]) -> list[Array]:
        active = excess(w)
        pushed = scaled(gram(scaled(active)))
        return excess([q + (v - e) for q, v, e in zip(pushed, w, active, strict=True)])

    dy = scaled(scaled([-b[index] for index in others]))
    solved, flat = jnp.asarray(True), jnp.asarray(False)
    if others:
        move = relax(a - force(dy), own)[0]
        reduced = excess(scaled([plan.blocks[index].map(move) - b[index] for index in others]))
        # What is left of the right side may be nothing but the rounding of what went in.
        noise = divide(4 * epsilon(a) * system.norm(rhs), jnp.sqrt(inner(reduced, reduced)))
        aim, accept = jnp.maximum(accuracy.aim, noise), jnp.maximum(accuracy.accept, noise)
        if form is not None and all(is_box(plan.blocks[index]) for index in others):
            root, factors = form.join(roots), list(form.gram)
            factors[0] = factors[0] * root[None]
            factors[-1] = root[:, None] * factors[-1]
            active = form.join(excess([jnp.ones_like(v) for v in reduced])) > 0.5
            w, residual, flat = by_columns(
                _on_boxes, (factors, accuracy.max_steps), (active, form.join(reduced), aim)
            )
            w = form.split(w)
        else:
            w, residual, flat = conjugate_residual(operator, reduced, aim, accuracy.max_steps)
        dy = [first + v for first, v in zip(dy, scaled(excess(w)), strict=True)]
        solved = residual <= accept
    dx, last = relax(a - force(dy), own)
    if inside is not None:
        dy.insert(inside, last)
    return (dx, tuple(dy)), solved, flat


def _on_boxes(shared: Any, columns: Any) -> tuple[Array, Array, Array]:
    """The same system when E only picks the active rows, for a batch in columns."""
    (gram, max_steps), (active, rhs, aim) = shared, columns
    w, residual, flat = conjugate_residual(
        lambda w: jnp.where(active, times(w, gram), 0),
        jnp.broadcast_arrays(rhs, active, aim[None])[0],
        aim[None],
        max_steps,
        lambda u, v: jnp.sum(u * v, axis=0, keepdims=True),
    )
    return w, residual[0], flat[0]


def _softened(system: System, index: int) -> tuple[Curvature, Operator]:
    """``E N / τ`` and ``N / τ`` for ``N = (D + εE)⁻¹``: the block's equation with a little give."""
    block, y, step = system.plan.blocks[index], system.duals[index], system.steps[index]
    power = 0.75 if system.anchored else 0.4
    if block.traits.separable:
        active = jnp.clip(system.excess(index, jnp.ones_like(y)), 0, 1)
        inverse = 1 / (step * (1 - active + epsilon(y) ** power * active))
        return curvature(block, lambda v: active * inverse * v, y), lambda v: inverse * v

    # The prox at step ετ has the Jacobian D N, at the point that gives the same p and y.
    give = epsilon(y) ** 0.35
    point = system.plan.prox(block, system.images[index] + step * y, step)
    _, jacobian = linearize(
        lambda u: system.plan.prox(block, u, give * step), point + give * step * y
    )
    stiff = curvature(block, lambda v: (v - jacobian(v)) / (give * step), y)
    return stiff, lambda v: v / step + (1 - give) * stiff.product(v)


def _by_refinement(system: System, rhs: Pair, accuracy: Accuracy) -> tuple[Pair, Array]:
    """Iterative refinement, with the factored Newton matrix of a softened system."""
    plan, rounding = system.plan, epsilon(rhs[0])
    softened = [_softened(system, index) for index in range(len(plan.blocks))]
    base = (1 if system.anchored else rounding**0.45) / plan.inverse
    solve = hessian_solver(plan, base, [stiff for stiff, _ in softened])
    most_products = 25 if choose_factoring(plan).exists else 1000
    whole = system.norm(rhs)

    def refine(state: tuple) -> tuple:
        count, solution, rhs, residual, error, dropped, _ = state
        pulls = tuple(inverse(b) for (_, inverse), b in zip(softened, residual[1], strict=True))
        dx = solve(residual[0] + plan.force(pulls), rounding**0.5, most_products).x
        rows = zip(plan.blocks, softened, pulls, strict=True)
        dy = tuple(stiff.product(block.map(dx)) - pull for block, (stiff, _), pull in rows)
        solution = jax.tree.map(jnp.add, solution, (dx, dy))
        residual = subtract(rhs, system.product(*solution))
        terms = (solution[0] / plan.inverse, tuple(map(jnp.multiply, system.steps, solution[1])))
        noise = 4 * rounding * system.norm(terms)
        new_error = divide(jnp.maximum(system.norm(residual) - noise, 0), whole)
        unmet = divide(system.norm((0 * dx, residual[1])), whole)
        stalled = ~(new_error < 0.98 * error)
        going_on = (count + 1, solution, rhs, residual, new_error, dropped)
        # Drop the part of b that no dx can meet, and start again, for dy has run off along it.
        drop = (unmet > 0.98 * error) & (unmet > accuracy.accept) & ~dropped & (largest(rhs[1]) > 0)
        reachable = (rhs[0], subtract(rhs[1], residual[1]))
        again = (count + 1, zeros_like(solution), reachable, reachable, error + jnp.inf, drop)
        running = drop | ((new_error > accuracy.aim) & ~stalled)
        limit = jnp.minimum(MOST_REFINEMENTS, accuracy.max_steps)
        return *select(drop, again, going_on), running & (count + 1 < limit)

    no = jnp.asarray(False)
    start = (jnp.int32(0), zeros_like(rhs), rhs, rhs, whole + jnp.inf, no, ~no)
    _, solution, _, _, error, _, _ = loop(lambda state: state[-1], refine, start)
    return solution, error <= accuracy.accept
