"""Whether a matrix is positive semidefinite, as far as its rounding lets one tell."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jax import Array

from dykstax._base.arithmetic import divide, epsilon, inner, largest
from dykstax._base.control import repeat
from dykstax._base.lengths import length_of
from dykstax._linalg.lapack import cholesky
from dykstax._linalg.maps import LinearMap, noise
from dykstax._linalg.matrices import Sparse, SparseMatrix

# A sparse matrix with up to this many entries, zeros counted, is factored as a dense one.
DENSE_ENTRIES = 2**20

# Beyond this many rows the fill of a sparse factor may exhaust the memory.
FACTORED_ROWS = 5000

LANCZOS_STEPS = 60


def stays_sparse(matrix: LinearMap) -> bool:
    return isinstance(matrix, Sparse) and matrix.in_size * matrix.out_size > DENSE_ENTRIES


def _allowance(diagonal: Any, size: Any, rounding: float) -> Any:
    """What may be added to the diagonal: the rounding of each row, and that of the whole."""
    return rounding**0.6 * abs(diagonal) + 16 * rounding * size + (size == 0)


def is_indefinite_on_host(matrix: np.ndarray | SparseMatrix, rounding: float) -> bool:
    """For the symmetric part of a known matrix. One that is not finite gives False."""
    if isinstance(matrix, SparseMatrix):
        entries = np.asarray(matrix.values, float), (matrix.rows, matrix.columns)
        square = scipy.sparse.csc_array(entries, shape=matrix.shape)
    else:
        square = matrix.astype(float)
    sums = abs(square).sum(axis=0) / 2 + abs(square).sum(axis=1) / 2
    if not np.isfinite(sums).all():
        return False
    square, diagonal = square / 2 + square.T / 2, square.diagonal()
    shift = _allowance(diagonal, sums.max(initial=0), rounding)
    if np.all(2 * diagonal + shift >= sums):  # diagonally dominant
        return False
    try:
        if isinstance(square, np.ndarray):
            np.linalg.cholesky(square + np.diag(shift))
            return False
        if matrix.shape[0] > FACTORED_ROWS:
            return bool(np.any(diagonal < -shift))  # a solve goes on to search by Lanczos
        shifted = scipy.sparse.csc_array(square + scipy.sparse.diags_array(shift))
        factor = scipy.sparse.linalg.splu(
            shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
        )
    except (np.linalg.LinAlgError, RuntimeError):
        return True
    return bool(np.any(factor.U.diagonal() <= 0) or np.any(factor.perm_r != factor.perm_c))


def is_indefinite(matrix: LinearMap, diagonal: Array, rounding: float) -> Array:
    """For a symmetric map. If it is large and sparse, a faint negative eigenvalue may be missed."""
    rounding = max(rounding, epsilon(diagonal))
    if stays_sparse(matrix):
        shift = _allowance(diagonal, largest(diagonal), rounding)
        scaling = jax.lax.rsqrt(jnp.abs(diagonal) + shift)
        found = _has_negative_curvature(lambda x: scaling * matrix(scaling * x), scaling, rounding)
        return found | jnp.any(diagonal < -shift)
    return is_indefinite_matrix(matrix.matrix(diagonal.dtype), rounding)


def is_indefinite_matrix(dense: Array, rounding: float) -> Array:
    diagonal, rounding = jnp.diagonal(dense), max(rounding, epsilon(dense))
    size = largest(jnp.sum(jnp.abs(dense), axis=1))
    shifted = dense + jnp.diag(_allowance(diagonal, size, rounding))
    return jnp.any(jnp.isnan(cholesky(jnp.where(jnp.isfinite(size), shifted, 0))))


def _has_negative_curvature(product: Any, like: Array, rounding: float) -> Array:
    """Whether the Lanczos matrix of an operator with a unit diagonal has a negative pivot."""

    def step(state: tuple) -> tuple:
        vector, previous, coupling, pivot, found = state
        image = product(vector) - coupling * previous
        curvature = inner(vector, image)
        pivot = curvature + rounding**0.4 - divide(coupling**2, pivot)
        image -= curvature * vector
        length = length_of(image)
        return divide(image, length), vector, length, pivot, found | (pivot < 0)

    first, zero = noise(0, like), jnp.zeros_like(like, shape=())
    start = (first / length_of(first), 0 * first, zero, zero, zero < 0)
    return repeat(LANCZOS_STEPS, step, start)[-1]
