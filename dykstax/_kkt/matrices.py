"""What a back end offers: products with the matrices of a system, and a solver for it."""

from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple, Protocol, Self

from jax import Array

from dykstax._base.node import Node
from dykstax._kkt.blocks import Blocks


class Pair(NamedTuple):
    """One array for the variables and one for the rows."""

    x: Array
    y: Array


class Products(NamedTuple):
    bending: Array  # P x
    force: Array  # Cᵀy
    image: Array  # C x


Solver = Callable[[Pair], Pair]


class Frame(Protocol):
    """An orthogonal matrix for each block of a family, as a pytree.

    Its leaves and its vectors have the axes (block, entry, lane).
    """

    def into(self, v: Array) -> Array: ...

    def back(self, v: Array) -> Array: ...


class Matrices(Node):
    """The rows C, and the symmetric P without its diagonal."""

    most_refinements: ClassVar[int] = 1000  # of one solve, whatever the caller would allow

    @property
    def height(self) -> int:
        raise NotImplementedError

    @property
    def is_coupled(self) -> bool:
        """Whether P has entries off its diagonal."""
        raise NotImplementedError

    def prepared(self) -> Self:
        """As they enter, all arrays have the lanes last. A back end may want another layout."""
        return self

    def products(self, point: Pair) -> Products:
        raise NotImplementedError

    def mapped(
        self, of_couplings: Callable[[Array], Array], of_rows: Callable[[Array], Array]
    ) -> Self:
        """With a function applied to every entry of P, and one to those of C. Zeros stay zeros."""
        raise NotImplementedError

    def scaled(self, units: Pair) -> Self:
        """``units.x · P · units.x`` and ``units.y · C · units.x``."""
        raise NotImplementedError

    def turned(self, blocks: Blocks, frames: Sequence[Frame]) -> "Matrices":
        """With the rows of each block taken into its frame. It serves products and a factor."""
        raise NotImplementedError

    def factor(self, diagonal: Array, compliance: Array) -> Solver:
        """For ``[[P + diagonal, Cᵀ], [C, −compliance]]``, where both diagonals are positive."""
        raise NotImplementedError
