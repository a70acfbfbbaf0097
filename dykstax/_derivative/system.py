"""The linear system of the optimality conditions.

With D the Jacobian of a block's prox, E = I − D and τ its step:

    W dx + Σ Kᵀ dy = a        E K dx − τ D dy = b

It is singular when the multipliers are not unique. ``dx`` is unique all the same. If b cannot be
met, as when one of two equal rows moves, it is met in the sense of least squares.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dykstax._base.arithmetic import inner
from dykstax._linalg.cg import Operator
from dykstax._plan.plan import Plan
from dykstax._plan.problem import Duals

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
    """Relative residuals, and the most steps."""

    aim: Array
    accept: Array
    accept_if_settled: Array  # with nothing to factor, once dx has stopped changing
    max_steps: Array
