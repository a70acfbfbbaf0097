"""Total variation along one axis, with a direct prox."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jax import Array

from dykstax._base.arithmetic import nan_where
from dykstax._base.node import static
from dykstax._terms.kernels.taut_string import Runs, contacts
from dykstax._terms.ranges import finite_not_negative
from dykstax._terms.term import Term, Traits, Violation


class ChainVariation(Term):
    """The function ``scale·Σ|x[i + 1] − x[i]|`` along one axis, summed over the others."""

    scale: Array
    axis: int = static()
    _traits = Traits(finite=True, costly=True, bounded_below=True)

    def _violations(self) -> Iterator[Violation]:
        return finite_not_negative("scale", self.scale)

    def _prox(self, v: Array, step: Array) -> Array:
        chains = jnp.moveaxis(v, self.axis, -1)
        denoise = _denoised
        for _ in range(v.ndim - 1):
            denoise = jax.vmap(denoise, (0, None))
        return jnp.moveaxis(denoise(chains, step * self.scale), -1, self.axis)

    def _value(self, x: Array) -> Array:
        return self.scale * jnp.sum(jnp.abs(jnp.diff(x, axis=self.axis)))


def _denoised(v: Array, width: Array) -> Array:
    touches = contacts(v, width)
    runs = Runs.of(touches != 0)
    slope = (touches[runs.stop] - touches[runs.start]).astype(v.dtype) / runs.lengths(v)
    return nan_where(~jnp.isfinite(v).all(), runs.means(v) + width * slope)
