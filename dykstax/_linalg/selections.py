"""Linear maps that pick distinct entries of an array."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from dykstax._base.node import static
from dykstax._linalg.maps import LinearMap


class _Selection(LinearMap):
    @property
    def is_selection(self) -> bool:
        return True


class Segments(_Selection):
    """Runs of a vector, joined: some leaves of a packed pytree."""

    runs: tuple[tuple[int, int], ...] = static()

    def __call__(self, x: Array) -> Array:
        pieces = [x[start:stop] for start, stop in self.runs] or [x[:0]]
        return jnp.concatenate(pieces).reshape(self.out_shape)


class Window(_Selection):
    """Basic indexing. A slice is held as (start, stop, step): before Python 3.12 it has no hash."""

    index: tuple[Any, ...] = static()

    def __call__(self, x: Array) -> Array:
        return x[tuple(slice(*item) if isinstance(item, tuple) else item for item in self.index)]


class Gather(_Selection):
    """The entries at distinct positions of the flattened array."""

    positions: Array

    def __call__(self, x: Array) -> Array:
        return jnp.ravel(x).at[self.positions].get(mode="clip", unique_indices=True)
