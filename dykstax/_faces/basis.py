"""The sure factor: a basis of the whole space, kept up by reflections.

Each of its vectors is either the dual vector of an active row, or one of an orthonormal basis of
the face that those rows leave free. Nothing is squared, so it resolves angles down to rounding.
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from dykstax._base.arithmetic import divide, epsilon, inner, matmul
from dykstax._base.control import batch_max, batched_alike, loop
from dykstax._base.indexing import take, top
from dykstax._faces import segments as graph
from dykstax._faces.frame import Frame
from dykstax._faces.pivoting import Column
from dykstax._terms.bounds import Bounds

FREE = -1
NORMAL_ROUNDINGS = 4  # in a unit normal, beside those of a sum over its entries


class Basis(NamedTuple):
    frame: Frame
    vectors: Array  # one in each slot
    owners: Array  # the row of each slot, or FREE
    slots: Array  # the slot of each row, or FREE
    age: Array  # in steps; a batch shares it

    @classmethod
    def holding(cls, frame: Frame, bounds: Bounds, segments: Array) -> tuple[Self, Array]:
        """The basis for these segments, and the same without the rows that depend on others."""
        (width, height), dtype = frame.normals.shape, frame.normals.dtype
        owners, slots = (jnp.full(size, FREE, jnp.int32) for size in (width, height))
        vectors, zero = jnp.eye(width, dtype=dtype), jnp.int32(0)
        empty = cls(frame, vectors, owners, slots, zero)
        active = graph.is_active(bounds, segments)

        def add_one(state: tuple[Array, Any]) -> tuple[Array, Any]:
            waiting, basis, no = state[0], empty.with_contents(state[1]), jnp.asarray(False)
            any_left, row = top(waiting)
            column = basis.column(row, no)
            basis = basis.exchanged(row, no, column, (any_left > 0) & column.independent)
            return jnp.where(jnp.arange(height) == row, 0, waiting), basis.contents

        start = batched_alike((frame.padded(active.astype(dtype)), empty.contents), frame.lengths)
        basis = empty.with_contents(loop(lambda s: batch_max(s[0]) > 0, add_one, start)[1])
        return basis, jnp.where(active & (frame.unpadded(basis.slots) == FREE), 0, segments)

    @property
    def contents(self) -> tuple[Array, ...]:
        return self.vectors, self.owners, self.slots

    def with_contents(self, contents: tuple[Array, ...]) -> Self:
        return self._replace(vectors=contents[0], owners=contents[1], slots=contents[2])

    @property
    def has_room(self) -> Array:
        """Rounding gathers with the steps, so after enough of them the basis is built anew."""
        return self.age < 4 * len(self.owners) + len(self.slots) + 20

    def noise(self, shares: Array) -> Array:
        """The rounding in a normal that is left when these shares of others are taken from it."""
        roundings = NORMAL_ROUNDINGS + len(self.owners) ** 0.5
        return roundings * epsilon(shares) * (1 + jnp.sum(jnp.abs(shares), axis=0))

    def by_row(self, values: Array) -> Array:
        """From one value for each slot to one for each row, which is zero unless it is active."""
        return jnp.where(self.slots == FREE, 0, take(values, jnp.maximum(self.slots, 0)))

    def by_slot(self, values: Array) -> Array:
        return jnp.where(self.owners == FREE, 0, take(values, jnp.maximum(self.owners, 0)))

    def _dual_vector(self, slot: Array) -> Array:
        """Refined once. It is to become a free direction, whose error would feed all later ones."""
        vector, own = take(self.vectors, slot), jnp.arange(len(self.owners)) == slot
        errors = self.by_slot(self.frame.image(vector)) - own
        errors = jnp.where(self.owners == FREE, matmul(self.vectors, vector), errors)
        return vector - matmul(errors, self.vectors)

    def column(self, row: Array, active: Array) -> Column:
        slot, free = jnp.maximum(take(self.slots, row), 0), self.owners == FREE
        vector = jnp.where(active, self._dual_vector(slot), self.frame.normal(row))
        coordinates = matmul(self.vectors, vector)
        direction = jnp.where(active, vector, matmul(free * coordinates, self.vectors))
        square, shares = inner(direction, direction), self.by_row(coordinates)
        noise = self.noise(shares)
        independent = active | (square > noise**2)
        # A share that is only rounding would let a dependent row push out one that takes no part.
        lengths = self.by_row(jnp.sqrt(jnp.sum(self.vectors * self.vectors, axis=1)))
        shares = jnp.where(independent | (jnp.abs(shares) > noise * lengths), shares, 0)
        sign = jnp.where(active, -1, 1).astype(square.dtype)
        others = jnp.where(independent, self.frame.image(direction), 0)
        rates = jnp.where(self.slots == FREE, others, sign * shares)
        pivot = jnp.where(independent, sign * square, 0)
        return Column(rates, pivot, independent, (coordinates, direction))

    def exchanged(self, row: Array, active: Array, column: Column, really: Array) -> Self:
        (coordinates, direction), free = column.scratch, self.owners == FREE
        square = jnp.where(really, jnp.abs(column.pivot), 1)
        length, largest = jnp.sqrt(square), top(jnp.where(free, jnp.abs(coordinates), 0))[1]
        slot = jnp.where(active, jnp.maximum(take(self.slots, row), 0), largest)
        own, lead = really & (jnp.arange(len(free)) == slot), take(coordinates, slot)
        # A row enters by the reflection that turns the direction into the vector of its slot.
        mirror = direction + jnp.where(lead < 0, -length, length) * take(self.vectors, slot)
        mirror = jnp.where(active, 0, divide(mirror, length * (length + jnp.abs(lead))))
        change = jnp.where(free[:, None], mirror[None], direction[None] / square)
        vectors = self.vectors - jnp.where(really, coordinates, 0)[:, None] * change
        replacement = direction / jnp.where(active, length, square)
        its_row = really & (jnp.arange(len(self.slots)) == row)
        return self._replace(
            vectors=jnp.where(own[:, None], replacement[None], vectors),
            owners=jnp.where(own, jnp.where(active, FREE, row), self.owners),
            slots=jnp.where(its_row, jnp.where(active, FREE, slot), self.slots),
            age=self.age + 1,
        )

    def solve(self, force: Array, excess: Array) -> tuple[Array, Array]:
        along = jnp.where(self.owners == FREE, matmul(self.vectors, force), -self.by_slot(excess))
        dw = matmul(along, self.vectors)
        return dw, self.by_row(matmul(self.vectors, force - dw))
