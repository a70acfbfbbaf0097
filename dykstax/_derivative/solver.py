"""Choose how the derivative's system is solved."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from dykstax._base.arithmetic import divide, largest
from dykstax._base.batching import where_needed
from dykstax._derivative.reduced import by_krylov, by_reflections
from dykstax._derivative.refinement import by_refinement
from dykstax._derivative.support import on_support
from dykstax._derivative.system import Accuracy, Pair, System
from dykstax._plan.hessian import choose_factoring
from dykstax._plan.plan import has_direct_prox

FACTOR_STEPS = 20  # a budget of no more steps than this does not pay for a factorization
SPARE_STEPS = 10  # for rounding, beyond two for each variable
MOST_QUICK_STEPS = 300  # a system that needs more is badly conditioned, and is better factored

Solver = Callable[[Pair, bool], tuple[Pair, Array]]


def solver_for(system: System, accuracy: Accuracy) -> Solver:
    """From a right side to the solution, and whether it is accurate.

    The second argument says that the system is transposed, and so b lies in the range of E.
    """
    # Both directions of the derivative share one trace of these.
    refined = jax.jit(lambda rhs: by_refinement(system, rhs, accuracy))
    supported = jax.jit(lambda rhs: on_support(system, rhs, accuracy))

    def at_unit_size(rhs: Pair, needed: Array, transposed: bool) -> tuple[Pair, Array]:
        if system.smooth and has_direct_prox(system.whole.blocks):
            return supported(rhs)
        if system.smooth or not system.anchored:
            return refined(rhs)
        if not choose_factoring(system.plan).exists:
            return by_krylov(system, rhs, accuracy, transposed, last_resort=True)
        quick = _quickly(system, rhs, accuracy, transposed)
        needed &= ~quick[1] & (accuracy.max_steps > FACTOR_STEPS)
        return where_needed(needed, lambda: refined(rhs), quick, system.plan.centre.size**2)

    def solve(rhs: Pair, transposed: bool) -> tuple[Pair, Array]:
        size = largest(rhs)  # at unit size no square underflows, and zero gives zero
        unit = jax.tree.map(lambda leaf: divide(leaf, size), rhs)
        solution, accurate = at_unit_size(unit, size > 0, transposed)
        return jax.tree.map(lambda leaf: size * leaf, solution), accurate | (size == 0)

    return solve


def _quickly(system: System, rhs: Pair, accuracy: Accuracy, transposed: bool) -> tuple[Pair, Array]:
    """A first attempt, which a factorization can follow."""
    if system.plan.has_box_form:
        return by_reflections(system, rhs, accuracy, transposed)
    # Conjugate residuals would end in as many steps as there are variables, but for rounding.
    limit = min(2 * system.plan.centre.size + SPARE_STEPS, MOST_QUICK_STEPS)
    hasty = accuracy._replace(accept=accuracy.aim, max_steps=jnp.minimum(accuracy.max_steps, limit))
    return by_krylov(system, rhs, hasty, transposed, last_resort=False)
