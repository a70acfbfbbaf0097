"""Functions of the largest entries.

Each is the support function of a set, so its prox takes away the projection onto that set.
"""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jax import Array

from dykstax._base.arithmetic import divide, epsilon, inner, largest
from dykstax._base.inputs import Numbers, as_scalar
from dykstax._terms.ranges import finite_not_negative, not_negative
from dykstax._terms.sections import capped_simplex
from dykstax._terms.simplices import L1Ball
from dykstax._terms.term import Term, Traits, Violation


class LinfNorm(Term):
    """The function ``scale·max|x|``.

    >>> print(dx.LinfNorm(2.0).prox([3.0, -2.0, 0.5]))
    [ 1.5 -1.5  0.5]
    """

    scale: Array
    _traits = Traits(finite=True, bounded_below=True)

    def __init__(self, scale: Numbers = 1.0) -> None:
        self._store(scale=as_scalar(scale, self._label("scale")))

    def _violations(self) -> Iterator[Violation]:
        return finite_not_negative("scale", self.scale)

    def _prox(self, v: Array, step: Array) -> Array:
        return v - L1Ball._of(radius=step * self.scale)._prox(v, step)

    def _value(self, x: Array) -> Array:
        return self.scale * largest(x)


class SumLargest(Term):
    """``scale`` times the sum of the ``k`` largest entries, or of all if there are fewer.

    A fractional ``k`` counts that fraction of the next entry, as conditional value at risk does.

    >>> print(dx.SumLargest(2).prox([5.0, 3.0, 0.0]).round(6))
    [4. 2. 0.]
    """

    k: Array
    scale: Array
    _traits = Traits(finite=True)

    def __init__(self, k: Numbers, scale: Numbers = 1.0) -> None:
        self._store(k=as_scalar(k, self._label("k")), scale=as_scalar(scale, self._label("scale")))

    def _violations(self) -> Iterator[Violation]:
        yield from not_negative("k", self.k)
        yield from finite_not_negative("scale", self.scale)

    def _prox(self, v: Array, step: Array) -> Array:
        cap = step * self.scale
        # A cap of zero would hide which entries are largest, and the derivative in the scale
        # with it. Project with a cap that is negligible but positive, and take the surplus back.
        floor = epsilon(v) ** 2 * largest(v)
        surplus = jax.lax.stop_gradient(jnp.maximum(floor - cap, 0))
        k = jnp.where(self.k > v.size, v.size, self.k)
        cut = capped_simplex(k * (cap + surplus), cap + surplus).project(v)
        return v - (cut - jax.lax.stop_gradient(cut * divide(surplus, cap + surplus)))

    def _value(self, x: Array) -> Array:
        shares = jnp.clip(self.k - jnp.arange(x.size, dtype=x.dtype), 0, 1)
        return self.scale * inner(shares, jnp.sort(x.ravel())[::-1])
