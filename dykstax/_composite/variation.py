"""Total variation on a grid."""

from collections.abc import Iterator, Sequence

import jax.numpy as jnp
from jax import Array

from dykstax._base.inputs import Numbers, as_array, as_axes, as_flag
from dykstax._base.layout import Layout
from dykstax._base.node import static
from dykstax._composite.composite import Composite
from dykstax._linalg.stencil import Differences
from dykstax._terms.chain import ChainVariation
from dykstax._terms.penalties import L1Norm
from dykstax._terms.pixels import PixelNorms
from dykstax._terms.ranges import finite_not_negative
from dykstax._terms.term import Part, Term, Traits, Violation


class TotalVariation(Composite):
    """The function ``Σ scale·‖∇x‖``, of forward differences along ``axes``, none across the edge.

    The norm at a pixel is Euclidean if ``isotropic``, and otherwise the sum of magnitudes. ``axes``
    defaults to all. ``scale`` broadcasts to x, and weighs the differences that start at each pixel.
    Along one axis and with a scalar scale the prox is direct; otherwise it is a solve.

    >>> print(dx.TotalVariation(1.0).prox([0.0, 0.0, 4.0, 4.0]).round(4))
    [0.5 0.5 3.5 3.5]
    """

    scale: Array
    axes: tuple[int, ...] | None = static()
    isotropic: bool = static()
    _traits = Traits(finite=True, costly=True)

    def __init__(
        self,
        scale: Numbers = 1.0,
        axes: int | Sequence[int] | None = None,
        isotropic: bool = False,
    ) -> None:
        self._store(
            scale=as_array(scale, self._label("scale")),
            axes=None if axes is None else as_axes(axes, self._label("axes")),
            isotropic=as_flag(isotropic, self._label("isotropic")),
        )

    def _violations(self) -> Iterator[Violation]:
        return finite_not_negative("scale", self.scale)

    def _bind(self, layout: Layout) -> Term:
        wanted = tuple(range(len(layout.shape))) if self.axes is None else self.axes
        axes = layout.require_axes(wanted, self._label("axes"))
        axes = tuple(axis for axis in axes if layout.shape[axis] > 1)
        scale = layout.spread(self.scale, self._label("scale"))
        if not axes:  # zero, unless the scale is out of range
            return L1Norm._of(scale=jnp.where(scale < 0, scale, 0 * scale))
        if len(axes) == 1 and not scale.ndim:
            return ChainVariation._of(scale=scale, axis=axes[0])
        return self._replace(scale=scale, axes=axes)

    def _parts(self, layout: Layout) -> tuple[Part, ...]:
        differences = Differences.of(layout.shape, self.axes or ())
        if self.isotropic:
            return (Part(differences, PixelNorms(self.scale)),)
        scale = self.scale[None] if self.scale.ndim else self.scale
        return (Part(differences, L1Norm._of(scale=scale)),)
