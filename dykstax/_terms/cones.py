"""The second-order cone, and what the cones of three entries share."""

import jax
import jax.numpy as jnp
from jax import Array

from dykstax._base.arithmetic import divide, largest, nan_where
from dykstax._base.layout import Layout
from dykstax._base.lengths import length_of, resized
from dykstax._cones.second_order import SecondOrder
from dykstax._terms.conic import Conic, whole
from dykstax._terms.kernels.quadratic_root import barrier_prox
from dykstax._terms.term import Term, Traits


class SecondOrderCone(Term):
    """The set ``‖x[:-1]‖ ≤ x[-1]``.

    >>> print(dx.SecondOrderCone().prox([3.0, 4.0, 1.0]).round(6))
    [1.8 2.4 3. ]
    """

    _traits = Traits(set=True, conic=True, barrier=True)

    def _conic(self, x: Array, y: Array) -> Conic:
        return Conic.of(whole(second_order(x.size) if x.size > 1 else None, y))

    def _barrier_prox(self, v: Array, weight: Array) -> Array:
        """The barrier is ``−log(t² − ‖x‖²)``, a sum over the cone's two eigenvalues ``t ± ‖x‖``."""
        base, height = v.ravel()[:-1], v.ravel()[-1]
        spectrum = height + length_of(base) * jnp.array([1, -1], v.dtype)
        values = barrier_prox(spectrum, jnp.full_like(spectrum, 2) * weight)
        share = jnp.sum(values) / jnp.sum(2 * values - spectrum)
        return jnp.append(share * base, jnp.sum(values) / 2).reshape(v.shape)

    def _prox(self, v: Array, step: Array) -> Array:
        base, height = v.ravel()[:-1], v.ravel()[-1]
        radius = length_of(base)
        middle = radius / 2 + height / 2
        surface = jnp.append(resized(base, middle), middle).reshape(v.shape)
        return jnp.where(radius <= height, v, jnp.where(radius <= -height, 0, surface))


def second_order(size: int) -> SecondOrder:
    return SecondOrder(SecondOrderCone(), 1, size)


class TripleCone(Term):
    """A cone in three dimensions."""

    _traits = Traits(set=True, conic=True)

    def _bind(self, layout: Layout) -> Term:
        if layout.size != 3:
            raise ValueError(
                f"{self._label('x')} must have three entries, got shape {layout.shape}; "
                "use Along for a cone on each row"
            )
        return self

    def _project(self, v: Array) -> Array:
        """The projection of a vector that is zero, or whose largest entry is about one."""
        raise NotImplementedError

    def _prox(self, v: Array, step: Array) -> Array:
        # Scaling by a power of two is exact, so a point of the cone comes back as it was.
        size = jnp.ldexp(jnp.ones((), v.dtype), jnp.frexp(jax.lax.stop_gradient(largest(v)))[1] - 1)
        x = size * self._project(divide(v.ravel(), size)).reshape(v.shape)
        return nan_where(~jnp.isfinite(v).all(), x)
