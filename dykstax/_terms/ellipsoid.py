"""The projection onto an ellipsoid."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from dykstax._base.arithmetic import divide, epsilon, inner, largest, nan_where
from dykstax._base.control import loop, varying_alike
from dykstax._base.inputs import PyTree
from dykstax._base.parameters import as_parameter
from dykstax._linalg.symmetric import Form
from dykstax._terms.cones import second_order
from dykstax._terms.conic import ABSENT, Conic, Rows
from dykstax._terms.quadratics import OfForm
from dykstax._terms.ranges import finite
from dykstax._terms.term import Term, Traits, Violation

# Newton's method takes under ten steps unless the axes span many orders of magnitude.
MAX_STEPS = 200


class Ellipsoid(OfForm):
    """The set ``(x − center)ᵀP(x − center) ≤ 1``, for a dense or sparse semidefinite ``P``.

    >>> print(dx.Ellipsoid([[0.25, 0.0], [0.0, 1.0]]).prox([5.0, 0.0]).round(4))
    [2. 0.]
    """

    center: Array
    _elementwise = ("center",)

    def __init__(self, P: Any, center: PyTree = 0.0) -> None:
        self._store(
            P=Form.of(P, self._label("P")), center=as_parameter(center, self._label("center"))
        )

    @property
    def _traits(self) -> Traits:
        return Traits(set=True, conic=self.P.has_root, costly=not self.P.is_diagonal)

    def _violations(self) -> Iterator[Violation]:
        yield from super()._violations()
        yield from finite("center", self.center)

    def _equilibrated(self) -> tuple[Array, Term]:
        factors, P = self.P.at_unit_diagonal()
        return factors, self._replace(P=P, center=factors * self.center)

    def _conic(self, x: Array, y: Array) -> Conic:
        """A zero row comes last, for a frame mixes that one and would round a tiny row off."""
        root, entries = self.P.root(), np.arange(x.size)
        columns = entries[:, None] if self.P.is_diagonal else np.tile(entries, (x.size, 1))
        image = jnp.sum(root * (x - self.center).ravel()[columns], axis=1)
        rows = Rows.of(
            second_order(x.size + 2),
            np.pad(columns, [(0, 2), (0, 0)], constant_values=ABSENT),
            jnp.pad(root, [(0, 2), (0, 0)]),
            np.arange(x.size + 2) > x.size,
            inner(y, x - self.center) * jnp.append(image, jnp.array([0, -1], x.dtype)),
        )
        return Conic.of(rows).shifted(jnp.broadcast_to(self.center, x.shape))

    def _prox(self, v: Array, step: Array) -> Array:
        P, offset = varying_alike((self.P.factored(), v - self.center))
        found = _multiplier(*stop_gradient(P).simplest(stop_gradient(offset)))
        inside = found == 0

        def defect(multiplier: Array) -> Array:
            z = P.resolvent(offset, multiplier)
            return jnp.where(inside, multiplier, inner(z, P(z)) - 1)

        multiplier = jax.lax.custom_root(
            defect, found, lambda _, root: root, lambda slope, y: y / slope(jnp.ones_like(found))
        )
        return jnp.where(inside, v, self.center + P.resolvent(offset, multiplier))


def _multiplier(
    offset: Array, product: Callable[[Array], Array], resolvent: Callable[[Array, Array], Array]
) -> Array:
    """The μ ≥ 0 at which ``z = (I + μP)⁻¹ offset`` has ``zᵀP z = 1``, or zero inside.

    ``(zᵀP z)^(−½)`` is concave and nearly linear in μ, so Newton's method climbs it from zero.
    """

    def climb(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, multiplier, _ = state
        z = resolvent(offset, multiplier)
        size = largest(z)
        normal = product(divide(z, size))
        energy = jnp.maximum(inner(divide(z, size), normal), 0)
        excess = size * jnp.sqrt(energy) - 1
        change = excess * divide(energy, inner(normal, resolvent(normal, multiplier)))
        return count + 1, multiplier + jnp.maximum(change, 0), excess

    def running(state: tuple[Array, Array, Array]) -> Array:
        # Convergence is quadratic, and one more step has been taken since the excess was measured.
        return (state[0] < MAX_STEPS) & (state[2] > epsilon(offset) ** 0.75)

    zero = jnp.zeros_like(offset, shape=())
    count, multiplier, _ = loop(running, climb, (jnp.int32(0), zero, zero + 1))
    return nan_where(~(count < MAX_STEPS), multiplier)
