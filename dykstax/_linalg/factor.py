"""Dense matrices that are built from factorizations or from products."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from dykstax._base.arithmetic import divide, epsilon, has_nan, matmul
from dykstax._base.control import if_any
from dykstax._linalg.lapack import cholesky, cholesky_solve, solve_lower, svd

COLUMNS_AT_ONCE = 64
GRAM_POWER = -0.2  # of the rounding: the most that Cholesky's route may magnify it by


def inverse_root(matrix: Array) -> Array:
    """T with ``T matrix Tᵀ = I``, for a positive definite matrix."""
    identity = jnp.eye(matrix.shape[0], dtype=matrix.dtype)
    return solve_lower(cholesky(matrix), identity)


@jax.custom_jvp
def log_determinant(matrix: Array, factor: Array) -> Array:
    """Of a symmetric matrix, given with its frozen Cholesky factor."""
    return 2 * jnp.sum(jnp.log(jnp.diagonal(factor)))


@log_determinant.defjvp
def _log_determinant_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    matrix, factor = primals
    frozen = jax.lax.stop_gradient(factor)
    estimate = cholesky_solve(frozen, jnp.eye(len(matrix), dtype=matrix.dtype))
    return log_determinant(*primals), jnp.sum(_inverse(matrix, estimate) * tangents[0])


@jax.custom_jvp
def _inverse(matrix: Array, known: Array) -> Array:
    return known


@_inverse.defjvp
def _inverse_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    inverse = _inverse(*primals)
    return inverse, -matmul(inverse, matmul(tangents[0], inverse))


def orthonormalizer(rows: Array) -> tuple[Array, Array]:
    """T and ``T rows``, whose own rows are orthonormal or zero and span the same space.

    The rows must be of length one or zero. Cholesky is ten times faster than a factorization that
    reveals the rank, which takes over when they are redundant or nearly so.
    """
    height, width = rows.shape
    rounding = epsilon(rows)

    def rank_revealing() -> tuple[Array, Array]:
        finite = jnp.where(jnp.isfinite(rows), rows, 0)  # LAPACK may hang on the others
        return jax.lax.platform_dependent(finite, cpu=_by_singular_values, default=by_pivoting)

    if height > width:
        return rank_revealing()
    transform = inverse_root(matmul(rows, rows.T))
    # The rounding of the Gram matrix reaches the result magnified by the square of the transform.
    magnification = jnp.sum(transform * transform, axis=1)
    sound = ~has_nan(magnification) & (jnp.max(magnification) <= rounding**GRAM_POWER)
    return if_any(~sound, rank_revealing, (transform, matmul(transform, rows)))


def _rank_threshold(rows: Array) -> float:
    return 4 * max(rows.shape) ** 0.5 * epsilon(rows)


def _by_singular_values(rows: Array) -> tuple[Array, Array]:
    left, values, right = svd(rows)
    kept = values > _rank_threshold(rows) * values[0]
    return (kept * divide(1, values))[:, None] * left.T, kept[:, None] * right


def by_pivoting(rows: Array) -> tuple[Array, Array]:
    """Gram and Schmidt, longest row first. A GPU would take a batch through SVD one by one.

    With ``rows = L D Q`` the entries of L are at most one, so its Gram matrix is well conditioned.
    """
    rank, least = min(rows.shape), 4 * _rank_threshold(rows)

    def step(state: tuple[Array, Array], index: Array) -> tuple[tuple[Array, Array], Array]:
        rest, basis = state
        squares = jnp.sum(rest * rest, axis=1)
        longest = rest[jnp.argmax(squares)]
        longest -= matmul(matmul(basis, longest), basis)
        length = jnp.sqrt(jnp.sum(longest * longest))
        length = jnp.where(length > least, length, 0)
        unit = divide(longest, length)
        basis = jnp.where(jnp.arange(rank)[:, None] == index, unit[None], basis)
        return (rest - matmul(rest, unit)[:, None] * unit[None], basis), length

    start = rows, jnp.zeros_like(rows, shape=(rank, rows.shape[1]))
    (_, basis), lengths = jax.lax.scan(step, start, jnp.arange(rank))
    shares = divide(matmul(basis, rows.T), lengths[:, None])
    factor = cholesky(matmul(shares, shares.T) + jnp.diag(lengths == 0))
    return divide(cholesky_solve(factor, shares), lengths[:, None]), basis


def symmetric_matrix(operator: Callable[[Array], Array], like: Array) -> Array:
    """The matrix of a symmetric operator on arrays like this one, built a few columns at a time."""
    places = jnp.arange(like.size)
    width = min(like.size, COLUMNS_AT_ONCE)

    def column(index: Array) -> Array:
        return operator((places == index).astype(like.dtype).reshape(like.shape)).ravel()

    chunks = jnp.arange(-(-like.size // width) * width).reshape(-1, width)
    return jax.lax.map(jax.vmap(column), chunks).reshape(-1, like.size)[: like.size]
