"""Dense factorizations."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from dykstax._base.arithmetic import divide, epsilon, has_nan, matmul
from dykstax._base.control import if_any

COLUMNS_AT_ONCE = 64


def cholesky(matrix: Array) -> Array:
    return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)


def inverse_root(matrix: Array) -> Array:
    """T with ``T matrix Tᵀ = I``, for a positive definite matrix."""
    identity = jnp.eye(matrix.shape[0], dtype=matrix.dtype)
    return solve_triangular(cholesky(matrix), identity, lower=True)


def orthonormalizer(rows: Array) -> tuple[Array, Array]:
    """T and ``T rows``, whose own rows are orthonormal or zero and span the same space.

    The rows must be of length one or zero. Cholesky is ten times faster than the singular value
    decomposition, which takes over when they are redundant or nearly so.
    """
    height, width = rows.shape
    rounding = epsilon(rows)

    def rank_revealing() -> tuple[Array, Array]:
        finite = jnp.where(jnp.isfinite(rows), rows, 0)  # LAPACK may hang on the others
        left, values, right = jnp.linalg.svd(finite, full_matrices=False)
        kept = values > 4 * max(height, width) ** 0.5 * rounding * values[0]
        return (kept * divide(1, values))[:, None] * left.T, kept[:, None] * right

    if height > width:
        return rank_revealing()
    transform = inverse_root(matmul(rows, rows.T))
    # The rounding of the Gram matrix reaches the result magnified by the square of the transform.
    magnification = jnp.sum(transform * transform, axis=1)
    sound = ~has_nan(magnification) & (jnp.max(magnification) <= rounding**-0.2)
    return if_any(~sound, rank_revealing, (transform, matmul(transform, rows)))


def symmetric_matrix(operator: Callable[[Array], Array], like: Array) -> Array:
    """The matrix of a symmetric operator on arrays like this one, built a few columns at a time."""
    places = jnp.arange(like.size)
    width = min(like.size, COLUMNS_AT_ONCE)

    def column(index: Array) -> Array:
        return operator((places == index).astype(like.dtype).reshape(like.shape)).ravel()

    chunks = jnp.arange(-(-like.size // width) * width).reshape(-1, width)
    return jax.lax.map(jax.vmap(column), chunks).reshape(-1, like.size)[: like.size]
