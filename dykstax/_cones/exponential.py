"""The exponential cone, with the barrier ``−log ψ − log y − log z`` for ``ψ = y·log(z/y) − x``."""

import jax
import jax.numpy as jnp
from jax import Array

from dykstax._base.control import repeat
from dykstax._cones.cone import LEAST_MARGIN
from dykstax._cones.triples import Root, TripleCone, stacked, unstacked

NEWTON_STEPS = 4  # from half the root or more, on an equation whose slope stays between 1 and 2


def _margin(s: Array) -> tuple[Array, Array]:
    """ψ, and the logarithm in it. The floor leaves the derivatives as they are."""
    x, y, z = unstacked(s)
    logarithm = jnp.log(z / y)
    margin = y * logarithm - x
    floor = LEAST_MARGIN * (jnp.abs(x) + y)
    return margin + jax.lax.stop_gradient(jnp.maximum(floor - margin, 0)), logarithm


def _dual_margin(z: Array) -> Array:
    a, b, c = unstacked(z)
    return 1 - b / a + jnp.log(-c / a)


class Exponential(TripleCone):
    def axis(self) -> Array:
        return jnp.array([-1.0, 1.0, 1.0])[None, :, None]

    def shortfall(self, points: Array) -> Array:
        x, y, z = unstacked(points)
        # With y ≥ 0 and z ≥ y/2 the term y·log(z/y) is above −2·max(y − z, 0).
        enough = jnp.maximum(jnp.maximum(-y, y - 2 * z), x + 2 * jnp.maximum(y - z, 0))
        return jnp.where(self.holds(points), 0, jnp.maximum(enough, 0))[:, None]

    def holds(self, s: Array) -> Array:
        x, y, z = unstacked(s)
        return (y > 0) & (y * jnp.log(z / y) > x)

    def dual_holds(self, z: Array) -> Array:
        return (z[:, 0] < 0) & (_dual_margin(z) > 0)

    def centring(self, s: Array) -> Array:
        (_, y, z), (margin, logarithm) = unstacked(s), _margin(s)
        return stacked(-1 / margin, (logarithm - 1) / margin + 1 / y, (y / margin + 1) / z)

    def root(self, s: Array) -> Root:
        """Beside ``∇ψ∇ψᵀ/ψ²`` it holds ``y/ψ·(dy/y − dz/z)² + (dy/y)² + (dz/z)²``."""
        (_, y, z), (margin, logarithm) = unstacked(s), _margin(s)
        normal, bend = stacked(-1 / margin, (logarithm - 1) / margin, y / (z * margin)), y / margin
        pivot = jnp.sqrt(1 + bend)
        rest = jnp.sqrt(1 + 2 * bend) / pivot
        return Root.of(normal, (0, 1, 2), (pivot / y, rest / z, -bend / (pivot * z)))

    def dual_centring(self, z: Array) -> Array:
        """Its ``ω = ψ/y`` solves ``ω + log(1 + ω) = dual margin``."""
        (a, _, c), goal = unstacked(z), jnp.maximum(_dual_margin(z), LEAST_MARGIN)

        def improved(ratio: Array) -> Array:
            return ratio - (ratio + jnp.log1p(ratio) - goal) * (1 + ratio) / (2 + ratio)

        margin, ratio = -1 / a, repeat(NEWTON_STEPS, improved, goal / 2)
        y, height = margin / ratio, (1 + 1 / ratio) / c
        return stacked(y * jnp.log(height / y) - margin, y, height)
