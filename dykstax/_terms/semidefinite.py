"""Terms of the eigenvalues of a symmetric matrix."""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from dykstax._base.inputs import Numbers, as_scalar
from dykstax._base.layout import Layout
from dykstax._linalg.spectral import (
    Eigen,
    Response,
    Sampled,
    distance_from,
    matrix_function,
    symmetric_part,
    variation,
)
from dykstax._terms.term import Term, Traits, Violation


class _OfEigenvalues(Term):
    """A term whose domain holds symmetric matrices only, so that its prox drops the skew part."""

    def _bind(self, layout: Layout) -> Term:
        layout.require_matrix(self._label("x"), square=True)
        return self

    def _prox(self, v: Array, step: Array) -> Array:
        matrix = symmetric_part(v)
        return symmetric_part(self._symmetric_prox(matrix, Eigen.of(matrix), step))

    def _symmetric_prox(self, matrix: Array, eigen: Eigen, step: Array) -> Array:
        raise NotImplementedError


def _nearly_diagonal(eigen: Eigen, unit: Array, matrix: Array) -> Array:
    return (jnp.diag(eigen.values) + eigen.into_basis(variation(matrix))) / unit


def _floor_model(eigen: Eigen, unit: Array, matrix: Array, floor: Array) -> Array:
    diagonal = _nearly_diagonal(eigen, unit, matrix)
    return unit / 2 * eigen.from_basis(distance_from(diagonal, floor / unit))


class PSDCone(_OfEigenvalues):
    """The set of symmetric matrices whose eigenvalues are at least ``floor``.

    >>> print(dx.PSDCone().prox([[1.0, 3.0], [3.0, 1.0]]).round(4))
    [[2. 2.]
     [2. 2.]]
    """

    floor: Array
    _traits = Traits(set=True, costly=True)

    def __init__(self, floor: Numbers = 0.0) -> None:
        self._store(floor=as_scalar(floor, self._label("floor")))

    def _violations(self) -> Iterator[Violation]:
        yield Violation("floor", "below inf", self.floor == np.inf)

    def _symmetric_prox(self, matrix: Array, eigen: Eigen, step: Array) -> Array:
        floor, values = stop_gradient(self.floor), eigen.values
        kept = values >= floor
        response = Response.piecewise_linear(values, jnp.maximum(values, floor), kept, ~kept)
        return matrix_function(_floor_model, Sampled(eigen, response), matrix, self.floor)
