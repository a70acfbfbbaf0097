"""Loops and branches that behave well under ``vmap`` and ``shard_map``."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from dykstax._base.arithmetic import select
from dykstax._base.closure import Closure
from dykstax._base.inputs import PyTree

State = TypeVar("State")


@custom_vmap
def batch_max(value: Array) -> Array:
    """The value itself, or under ``vmap`` the largest of the batch, no longer batched.

    A loop whose predicate passes through here keeps its counters unbatched, and a branch on it
    stays a branch, where ``vmap`` would run both sides.
    """
    return value


@batch_max.def_vmap
def _batch_max_rule(size: int, batched: Any, value: Array) -> tuple[Array, bool]:
    reduced = jnp.max(value, axis=0, initial=0) if batched[0] else value
    return batch_max(reduced.astype(value.dtype)), False


def varying_alike(tree: State, *others: PyTree) -> State:
    """Inside ``shard_map``, type every leaf as varying over all axes that any leaf varies over."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    flags = [jnp.zeros_like(a, bool, shape=()) for a in jax.tree.leaves((tree, others))]
    return select(functools.reduce(jnp.logical_or, flags, False), tree, tree)


def _typed_like(tree: State, model: State) -> State:
    cast = jax.tree.map(lambda a, b: jnp.asarray(a, jnp.result_type(b)), tree, model)
    return varying_alike(cast, model)


def loop(running: Callable[[State], Any], step: Callable[[State], State], start: State) -> State:
    """``lax.while_loop``, with the types of the state held to those of its start."""
    start = varying_alike(start)
    return jax.lax.while_loop(running, lambda state: _typed_like(step(state), start), start)


def repeat(count: Any, step: Callable[[State], State], start: State) -> State:
    """Apply ``step`` a number of times that may be traced."""
    return loop(lambda c: c[0] < count, lambda c: (c[0] + 1, step(c[1])), (jnp.int32(0), start))[1]


def if_any(needed: Array, compute: Callable[[], State], otherwise: State) -> State:
    """``compute()`` where it is needed. A batch runs it whole, or not at all."""
    otherwise = varying_alike(otherwise, needed)

    def chosen() -> State:
        return select(needed, _typed_like(compute(), otherwise), otherwise)

    return jax.lax.cond(batch_max(needed), chosen, lambda: otherwise)


def where_needed(
    needed: Array, compute: Callable[[], State], otherwise: State, footprint: int
) -> State:
    """``compute()`` where it is needed. A batch runs it for those members only, a few at a time.

    One hard member then costs the time and the memory of a few, not of the whole batch.
    ``footprint`` is about how many numbers one member's computation holds.
    """
    otherwise = varying_alike(otherwise, needed)
    closure, _ = Closure.of(lambda: _typed_like(compute(), otherwise))

    @custom_vmap
    def branch(needed: Array, closure: Closure, otherwise: State) -> State:
        return jax.lax.cond(needed, closure, lambda: otherwise)

    @branch.def_vmap
    def in_lanes(size: int, batched: Any, needed: Array, closure: Closure, otherwise: State) -> Any:
        def widened(is_batched: bool, leaf: Array) -> Array:
            return leaf if is_batched else jnp.broadcast_to(leaf, (size, *leaf.shape))

        needed, result = jax.tree.map(widened, (batched[0], batched[2]), (needed, otherwise))
        if size:
            result = _serve(needed, closure, batched[1], result, _lanes(size, footprint))
        return result, jax.tree.map(lambda _: True, result)

    return branch(needed, closure, otherwise)


def _lanes(size: int, footprint: int) -> int:
    """How many members run side by side. A CPU gains from that only on tiny problems."""
    efficient = 2**13 if jax.default_backend() == "cpu" else 2**24
    wanted = max(efficient // footprint, size // 256)
    return max(1, min(wanted, size // 4, 2**25 // footprint))


def _serve(needed: Array, closure: Closure, batched: Closure, result: State, lanes: int) -> State:
    """In each round, every lane computes the first of its members that still waits.

    Members are picked by masks and sums, not by indexing, so that a sharded batch is never
    gathered on one device.
    """
    size = needed.shape[0]
    depth = -(-size // lanes)

    def folded(leaf: Array) -> Array:
        padding = [(0, lanes * depth - size)] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, padding).reshape(lanes, depth, *leaf.shape[1:])

    def unfolded(leaf: Array) -> Array:
        return leaf.reshape(lanes * depth, *leaf.shape[2:])[:size]

    def one_round(state: tuple[Array, State]) -> tuple[Array, State]:
        waiting, result = folded(state[0]), state[1]
        places = jnp.arange(depth)[None]
        turn = places == jnp.min(jnp.where(waiting, places, depth), axis=1, keepdims=True) % depth

        def picked(is_batched: bool, leaf: Array) -> Array:
            if not is_batched:
                return leaf
            own = jnp.where(_aligned(turn, leaf.ndim + 1), folded(leaf), jnp.zeros((), leaf.dtype))
            own = jnp.any(own, axis=1) if leaf.dtype == bool else jnp.sum(own, 1, leaf.dtype)
            return own[0] if lanes == 1 else own

        members = jax.tree.map(picked, batched, closure)
        if lanes == 1 or not any(jax.tree.leaves(batched)):
            computed = jax.tree.map(lambda leaf: leaf[None], members())
        else:
            axes = tuple(0 if is_batched else None for is_batched in batched.constants)
            computed = jax.vmap(lambda c: closure._replace(constants=c)(), (axes,))(
                members.constants
            )
        served = unfolded(turn & waiting)

        def written(new: Array, old: Array) -> Array:
            spread = unfolded(jnp.broadcast_to(new[:, None], (lanes, depth, *new.shape[1:])))
            return jnp.where(_aligned(served, old.ndim), spread, old)

        return state[0] & ~served, jax.tree.map(written, computed, result)

    return loop(lambda state: jnp.any(state[0]), one_round, (needed, result))[1]


def _aligned(mask: Array, rank: int) -> Array:
    return mask.reshape(mask.shape + (1,) * (rank - mask.ndim))
