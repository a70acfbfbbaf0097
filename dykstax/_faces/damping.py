"""The diagonal E that makes a singular Hessian a metric."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from dykstax._base.arithmetic import epsilon, largest
from dykstax._faces.scales import Scales
from dykstax._plan.objective import diagonal_of, plus_diagonal

SHARE_POWER = 0.25  # of the rounding: the first share, and what each slow round cuts it by
RIDGE_GROWTH = 16  # after a factorization that failed


class Damping(NamedTuple):
    """E, as a share of the Hessian's diagonal plus the stiffness that holds the forces at x."""

    share: Array
    least_ridge: Array  # below this share of the diagonal, rounding would make the sum indefinite

    @classmethod
    def first(cls, like: Array) -> Self:
        one, rounding = jnp.ones_like(like, shape=()), epsilon(like)
        return cls(rounding**SHARE_POWER * one, 2 * like.size**0.5 * rounding * one)

    def metric(self, hessian: Array, forces: Array, x: Array, scales: Scales) -> Array:
        diagonal, units = diagonal_of(hessian), scales.yardstick.units
        size = jnp.maximum(largest(x / units), scales.size)
        stiffness = largest(forces * units) / size
        stiffness = jnp.where(stiffness > 0, stiffness, largest(diagonal * units**2))
        stiffness = jnp.where(stiffness > 0, stiffness, 1)
        ridge = jnp.maximum(self.share**2, self.least_ridge) * jnp.abs(diagonal)
        return plus_diagonal(hessian, ridge + self.share * stiffness / units**2)

    def adapted(self, slow: Array, indefinite: Array) -> Self:
        rounding = epsilon(self.share)
        lower = jnp.maximum(rounding**SHARE_POWER * self.share, rounding**3)
        ridge = jnp.where(indefinite, RIDGE_GROWTH * self.least_ridge, self.least_ridge)
        return self._replace(share=jnp.where(slow, lower, self.share), least_ridge=ridge)
