"""The sparse back end: one factor of the whole system, for a pattern that is known."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from dykstax._base.node import static
from dykstax._kkt.lanewise import joined
from dykstax._kkt.ldl import Analysis, analyse
from dykstax._kkt.matrices import Matrices, Pair, Products, Solver
from dykstax._kkt.tape import Product, memory_of, rows_at
from dykstax._linalg.matrices import Pattern


@dataclasses.dataclass(frozen=True)
class Structure:
    """The lower triangle of a system without its diagonal: first P's entries, and then C's."""

    pattern: Pattern
    width: int
    height: int
    coupled: int  # the number of P's entries

    @property
    def analysis(self) -> Analysis | None:
        return analyse(self.pattern, self.width + self.height)


@functools.lru_cache(maxsize=16)
def _product(structure: Structure) -> Product:
    """From x and y, to ``P x``, ``Cᵀy`` and ``C x``, each joined."""
    rows, columns, width = structure.pattern.rows, structure.pattern.columns, structure.width
    entries, size = np.arange(len(rows)), width + structure.height
    shifts = width * (entries >= structure.coupled)
    targets = np.append(rows + shifts, columns + shifts)
    return Product.of((width + size, size), targets, np.append(columns, rows), np.tile(entries, 2))


class SparseMatrices(Matrices):
    values: Array
    structure: Structure = static()

    @property
    def height(self) -> int:
        return self.structure.height

    @property
    def is_coupled(self) -> bool:
        return self.structure.coupled > 0

    def products(self, point: Pair) -> Products:
        width = self.structure.width
        parts = _product(self.structure)(memory_of([self.values]), list(point), [width, 2 * width])
        return Products(*parts)

    def mapped(
        self, of_couplings: Callable[[Array], Array], of_rows: Callable[[Array], Array]
    ) -> Self:
        couplings, rows = jnp.split(self.values, [self.structure.coupled])
        return self._replace(values=joined([of_couplings(couplings), of_rows(rows)]))

    def scaled(self, units: Pair) -> Self:
        factors, pattern = joined(list(units)), self.structure.pattern
        values = rows_at(factors, pattern.rows) * self.values * rows_at(factors, pattern.columns)
        return self._replace(values=values)

    def factor(self, diagonal: Array, compliance: Array) -> Solver:
        analysis = self.structure.analysis
        assert analysis is not None
        factor = analysis.factor(joined([diagonal, -compliance]), self.values)
        return lambda rhs: Pair(*analysis.solve(factor, list(rhs)))
