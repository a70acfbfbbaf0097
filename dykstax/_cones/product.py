"""All cones of a program. They hold its first rows, and their arrays have the axes (row, lane)."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from dykstax._base.node import Node
from dykstax._cones.cone import Cone, Scaling
from dykstax._kkt.blocks import Blocks
from dykstax._kkt.matrices import Frame, Pair


class Frames(NamedTuple):
    blocks: Blocks
    each: Sequence[Frame]

    def into(self, rows: Array) -> Array:
        return self.blocks.mapped([frame.into for frame in self.each], rows)

    def back(self, rows: Array) -> Array:
        return self.blocks.mapped([frame.back for frame in self.each], rows)


class Pairing(NamedTuple):
    """The cones' slack at an answer, and the step that it was paired with the multipliers by."""

    slack: Array
    step: Array


class Face(NamedTuple):
    """A complementary pair, and how it can move: by ``ds = compliance·dy`` in the frames."""

    slack: Array
    y: Array
    frames: Frames
    compliance: Array


class Scalings(NamedTuple):
    """See `Scaling`."""

    blocks: Blocks
    each: Sequence[Scaling]

    @property
    def frames(self) -> Frames:
        return Frames(self.blocks, [own.frame for own in self.each])

    @property
    def compliance(self) -> Array:
        return self.blocks.joined([own.compliance for own in self.each])

    def centring(self) -> Array:
        return self.blocks.joined([own.centring() for own in self.each])

    def correction(self, ds: Array, dz: Array) -> Array:
        return self.blocks.mapped([own.correction for own in self.each], ds, dz)

    def fall(self, ds: Array, dz: Array, least: Array) -> Array:
        for own, *steps in zip(self.each, self.blocks.cut(ds), self.blocks.cut(dz), strict=True):
            least = own.fall(steps[0], steps[1], least)
        return least


class Cones(Node):
    """The constraint that the rows' values, plus ``offset``, lie in the cones."""

    families: tuple[Cone, ...]
    offset: Array

    @property
    def blocks(self) -> Blocks:
        return Blocks(
            tuple((own.count, own.size) for own in self.families),
            tuple(own.is_long for own in self.families),
        )

    @property
    def height(self) -> int:
        return self.blocks.height

    @property
    def degree(self) -> int:
        return sum(own.count * own.degree for own in self.families)

    def _each(self, function: Callable[..., Any], *rows: Array) -> list[Any]:
        return list(map(function, self.families, *map(self.blocks.cut, rows)))

    def image(self, rows: Array) -> Array:
        """What must lie in the cones, from the values of all rows."""
        return rows[: self.height] + self.offset

    def axis(self) -> Array:
        return self.blocks.joined([own.axis() for own in self.families])

    def nearest(self, rows: Array) -> Array:
        """The projection, without lanes. It differentiates."""
        points = self._each(lambda cone, own: cone.nearest(own[..., 0]), rows[:, None])
        return jnp.concatenate([own.ravel() for own in points])

    def shortfall(self, rows: Array) -> Array:
        return self.blocks.joined(self._each(lambda cone, own: cone.shortfall(own), rows))

    def leeway(self, misses: Array) -> Array:
        return self.blocks.mapped([own.leeway for own in self.families], misses)

    def centred(self, rows: Array, distance: Array, mu: Array) -> tuple[Array, Array]:
        """A slack that is moved ``distance`` along the axis, and its central multiplier."""
        slack = self.blocks.mapped([own.inside for own in self.families], rows)
        slack += distance * self.axis()
        return slack, -mu * self.blocks.mapped([own.centring for own in self.families], slack)

    def scalings(self, slack: Array, y: Array) -> Scalings:
        return Scalings(self.blocks, self._each(lambda cone, s, z: cone.scaling(s, z), slack, -y))

    def face(self, image: Array, y: Array, step: Array) -> Face:
        """The complementary pair that is nearest, once y is multiplied by the step."""
        point = image + step * y
        found = self._each(lambda cone, own: cone.projection(own), point)
        slack = self.blocks.joined([own.point for own in found])
        frames = Frames(self.blocks, [own.frame for own in found])
        compliance = step * self.blocks.joined([own.compliance for own in found])
        return Face(slack, (point - slack) / step, frames, compliance)

    def step(self, image: Array, sizes: Pair) -> Array:
        """The factor that makes the multipliers of each cone about as large as its slack."""
        return jnp.maximum(self.blocks.largest(jnp.abs(image)), sizes.x) / sizes.y
