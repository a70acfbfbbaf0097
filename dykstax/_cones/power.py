"""The power cone ``|z| ≤ p = x^α·y^β`` with ``β = 1 − α``.

Its barrier is Chares's, ``−log(p² − z²) − β·log x − α·log y``.
"""

import jax
import jax.numpy as jnp
from jax import Array

from dykstax._base.control import repeat
from dykstax._cones.cone import LEAST_MARGIN
from dykstax._cones.triples import Root, TripleCone, stacked, unstacked

NEWTON_STEPS = 6  # on an equation whose slope stays below one, and near a half for most powers
MOST_MARGIN = 40.0  # of a dual point, beyond which its third entry is lost in rounding


class Power(TripleCone):
    @property
    def _powers(self) -> tuple[Array, Array]:
        return self.set.alpha, 1 - self.set.alpha

    def _mean(self, x: Array, y: Array) -> Array:
        alpha, beta = self._powers
        return jnp.exp(alpha * jnp.log(x) + beta * jnp.log(y))

    def _dual_mean(self, z: Array) -> Array:
        alpha, beta = self._powers
        return self._mean(z[:, 0] / alpha, z[:, 1] / beta)

    def _margin(self, s: Array) -> tuple[Array, Array]:
        """``p² − z²``, and p². The floor leaves the derivatives as they are."""
        x, y, z = unstacked(s)
        mean = self._mean(x, y)
        margin = (mean - z) * (mean + z)
        lift = jax.lax.stop_gradient(jnp.maximum(LEAST_MARGIN * mean**2 - margin, 0))
        return margin + lift, mean**2

    def axis(self) -> Array:
        return jnp.array([1.0, 1.0, 0.0])[None, :, None]

    def shortfall(self, points: Array) -> Array:
        x, y, z = unstacked(points)
        return jnp.where(self.holds(points), 0, jnp.abs(z) - jnp.minimum(x, y))[:, None]

    def leeway(self, miss: Array) -> Array:
        return miss ** jnp.minimum(*self._powers)[:, None]

    def holds(self, s: Array) -> Array:
        return self._mean(s[:, 0], s[:, 1]) > jnp.abs(s[:, 2])

    def dual_holds(self, z: Array) -> Array:
        return self._dual_mean(z) > jnp.abs(z[:, 2])

    def centring(self, s: Array) -> Array:
        (x, y, z), (alpha, beta), (margin, square) = unstacked(s), self._powers, self._margin(s)
        pull = 2 * square / margin
        return stacked((alpha * pull + beta) / x, (beta * pull + alpha) / y, -2 * z / margin)

    def root(self, s: Array) -> Root:
        """In ``u = dx/x`` and ``v = dy/y`` the Hessian is a square with dz in it, and

        ``bend·(u − v)² + swell·(αu + βv)² + βu² + αv²``.
        """
        (x, y, z), (alpha, beta), (margin, square) = unstacked(s), self._powers, self._margin(s)
        both = square + z**2
        length, tilt = jnp.sqrt(2 * both) / margin, -2 * square * z / both
        normal = length[:, None] * stacked(tilt * alpha / x, tilt * beta / y, jnp.ones_like(z))
        bend, swell = 2 * alpha * beta * square / margin, 2 * square / both
        first, mixed = bend + swell * alpha**2 + beta, swell * alpha * beta - bend
        determinant = bend * (1 + swell) + swell * (alpha**3 + beta**3) + alpha * beta
        pivot = jnp.sqrt(first)
        pivots = pivot / x, jnp.sqrt(determinant / first) / y, mixed / (pivot * y)
        return Root.of(normal, (2, 0, 1), pivots)

    def dual_centring(self, z: Array) -> Array:
        """With ``r = p²/z² − 1``, it solves ``α·log(1 + Ar) + β·log(1 + Br) − ½log(1 + r) = m``.

        There m is the logarithm of the dual margin, ``A = (1 + α)/2α`` and ``B = (1 + β)/2β``.
        """
        (a, b, c), (alpha, beta) = unstacked(z), self._powers
        goal = jnp.clip(jnp.log(self._dual_mean(z) / jnp.abs(c)), LEAST_MARGIN, MOST_MARGIN)
        A, B = (1 + alpha) / (2 * alpha), (1 + beta) / (2 * beta)

        def improved(level: Array) -> Array:
            r = jnp.expm1(level)
            value = alpha * jnp.log1p(A * r) + beta * jnp.log1p(B * r) - level / 2
            slope = (1 + r) * (alpha * A / (1 + A * r) + beta * B / (1 + B * r)) - 0.5
            return level - (value - goal) / slope

        share = 1 / jnp.expm1(repeat(NEWTON_STEPS, improved, goal))
        x, y = 2 * alpha * (share + A) / a, 2 * beta * (share + B) / b
        return stacked(x, y, jnp.where(goal < MOST_MARGIN, -2 * share / c, 0))
