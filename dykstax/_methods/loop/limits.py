"""What Newton steps cost, and so how long sweeps are worth waiting for."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from dykstax._linalg.matrices import Dense
from dykstax._methods.loop.driver import MOST_PATIENCES
from dykstax._plan.blocks import Block
from dykstax._plan.hessian import choose_factoring
from dykstax._plan.plan import Plan

MOST_WORK = 6e11  # floating-point operations or their equal: about a minute on one slow core
DEFAULT_SWEEPS = 10_000
PATIENCES_PER_RUN = MOST_PATIENCES + 1  # the last is for Newton steps
USUAL_PATIENCE = DEFAULT_SWEEPS // PATIENCES_PER_RUN
MOST_PATIENCE = 20_000
MOST_NEWTON_STEPS = 2000
MOST_IDLE_STEPS = 200  # without a better point
LEAST_WORK = 40  # typical steps, however costly they are
PRODUCTS_PER_STEP = 6.0  # beside those of its linear system
UNFACTORED_PRODUCTS = 100  # in a typical step without a factor
# A run of Newton steps in sweeps: where proxes dominate both, and where a factor does.
COSTLY_PATIENCE, FACTORED_PATIENCES = 200, (500, 1000)
# The work for each entry of a dense matrix, for a number in any other pass, and in a costly prox.
DENSE_WORK, PASS_WORK, COSTLY_WORK = 8, 60, 1000


def _product_work(block: Block) -> float:
    per_entry = DENSE_WORK if isinstance(block.map, Dense) else PASS_WORK
    per_number = COSTLY_WORK if block.traits.costly else PASS_WORK
    numbers = block.map.in_size + block.map.out_size
    return per_entry * block.map.stored_entries + per_number * numbers


def product_work(plan: Plan) -> float:
    """Roughly what one product with the Hessian costs, in the units of `MOST_WORK`."""
    return sum(map(_product_work, plan.blocks))


def patience_of(plan: Plan) -> int:
    """About what a run of Newton steps costs, in sweeps."""
    if plan.costly:
        return COSTLY_PATIENCE
    if choose_factoring(plan).exists:
        least, most = FACTORED_PATIENCES
        return max(least, min(plan.centre.size, most))
    if plan.coupling is not None:  # so few rows that conjugate gradients end soon
        return USUAL_PATIENCE
    # Other unfactored steps take hundreds of products each, and a product costs about a sweep.
    return int(max(USUAL_PATIENCE, min(MOST_WORK / product_work(plan), MOST_PATIENCE)))


def patience_within(plan: Plan, max_sweeps: Any) -> Any:
    """The same, cut down so that a limit on the sweeps leaves room for Newton steps."""
    patience = patience_of(plan)
    if patience <= USUAL_PATIENCE:
        return patience
    return jnp.clip(max_sweeps // PATIENCES_PER_RUN, USUAL_PATIENCE, patience)


def default_sweeps(plan: Plan) -> int:
    """The limit for the automatic method."""
    return max(DEFAULT_SWEEPS, PATIENCES_PER_RUN * patience_of(plan))


class Effort(NamedTuple):
    """What a run of Newton steps has spent."""

    work: Array
    idle_steps: Array

    @classmethod
    def none(cls, like: Array) -> Self:
        return cls(jnp.zeros_like(like, shape=()), jnp.int32(0))

    def after(self, plan: Plan, products: Array, gained: Array) -> Self:
        work = choose_factoring(plan).factor_work + _solve_work(plan) * (
            products + PRODUCTS_PER_STEP
        )
        return type(self)(self.work + work, jnp.where(gained, 0, self.idle_steps + 1))

    def is_spent(self, plan: Plan, steps: Array) -> Array:
        step_work = choose_factoring(plan).factor_work or UNFACTORED_PRODUCTS * _solve_work(plan)
        tired = (self.idle_steps >= MOST_IDLE_STEPS) | (steps >= MOST_NEWTON_STEPS)
        return tired | (self.work >= max(MOST_WORK, LEAST_WORK * step_work))


def _solve_work(plan: Plan) -> float:
    return choose_factoring(plan).solve_work + product_work(plan)
