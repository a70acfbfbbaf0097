"""The base of terms that are given by their parts."""

import jax.numpy as jnp
from jax import Array

from dykstax._base.arithmetic import divide, largest, total
from dykstax._base.layout import Layout
from dykstax._terms.term import Part, Term, indicator


class Composite(Term):
    """A term that defines `_parts`. Its value is their sum, and its prox a solve over them."""

    def _own_parts(self, x: Array) -> tuple[Part, ...]:
        return self._parts(Layout.array(x.shape, x.dtype))

    def _prox(self, v: Array, step: Array) -> Array:
        from dykstax._solve import prox_of_parts

        return prox_of_parts(self._own_parts(v), v, step)

    def _value(self, x: Array) -> Array:
        return total((_part_value(part, x) for part in self._own_parts(x)), jnp.zeros((), x.dtype))


def _part_value(part: Part, x: Array) -> Array:
    image = part.map(x)
    if not part.atom._traits.set:
        return part.atom._value(image)
    # Measured in the units of x, so that membership does not depend on the scale of a row.
    lengths = jnp.sqrt(part.map.row_squares(jnp.ones_like(x)))
    if not part.atom._traits.separable:
        lengths = largest(lengths)
    excess = image - part.atom._prox(image, jnp.ones((), x.dtype))
    return indicator(largest(divide(excess, lengths, jnp.where(excess == 0, 0, jnp.inf))), x)
