"""Reductions and products with the numerical care that the whole library relies on."""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from dykstax._base.inputs import PyTree


def matmul(a: Array, b: Array) -> Array:
    """``a @ b`` at full precision: a GPU's default float32 product is good to 1e-3 only."""
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def total(values: Any, start: Any = 0.0) -> Any:
    """The sum of an iterable of arrays, without an addition of zero unless it is empty."""
    values = list(values)
    return functools.reduce(operator.add, values) if values else start


def inner(a: PyTree, b: PyTree) -> Array:
    """The sum of the products of all entries."""
    pairs = zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True)
    return total(jnp.sum(u * v) for u, v in pairs)


def largest(tree: PyTree) -> Array:
    """The largest magnitude of any entry, or zero if there is none."""
    sizes = [jnp.max(jnp.abs(leaf), initial=0.0) for leaf in jax.tree.leaves(tree)]
    return functools.reduce(jnp.maximum, sizes) if sizes else jnp.asarray(0.0)


def has_nan(array: Array) -> Array:
    """A sum of floats is much quicker to run and to compile than a reduction of booleans."""
    return jnp.isnan(jnp.sum(jnp.abs(jax.lax.stop_gradient(array))))


def divide(numerator: Any, denominator: Any, otherwise: Any = 0.0) -> Array:
    """A quotient that is ``otherwise`` at a zero denominator, with a finite derivative there."""
    zero = denominator == 0
    return jnp.where(zero, otherwise, numerator / jnp.where(zero, 1, denominator))


def nan_where(condition: Any, value: Any) -> Array:
    """With ``jax_debug_nans`` no NaN is made unless it is asked for, not even as a constant."""
    if not jax.debug_nans.value:
        return jnp.where(condition, jnp.nan, value)
    unit = jnp.where(condition, 0, 1).astype(jnp.result_type(value))
    return jnp.where(condition, unit / unit, value)


def epsilon(array: Any) -> float:
    return float(jnp.finfo(array.dtype).eps)


def far_away(like: Any) -> float:
    """A number beyond any data, whose square is still finite."""
    return float(jnp.finfo(like.dtype).max) ** 0.4


def select(condition: Any, if_true: PyTree, if_false: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def add_scaled(a: PyTree, factor: Any, b: PyTree) -> PyTree:
    """``a + factor * b``."""
    return jax.tree.map(lambda u, v: u + factor * v, a, b)


def subtract(a: PyTree, b: PyTree) -> PyTree:
    return jax.tree.map(operator.sub, a, b)


def zeros_like(tree: PyTree) -> PyTree:
    return jax.tree.map(jnp.zeros_like, tree)
