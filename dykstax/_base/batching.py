"""Rules for ``vmap`` that lay a batch out better than the default does."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from dykstax._base.arithmetic import select
from dykstax._base.closure import Closure
from dykstax._base.control import State, batch_max, loop, typed_like, varying_alike
from dykstax._base.inputs import PyTree
from dykstax._base.meshes import mesh_of

FEWEST_COLUMNS = 16
IN_BOUNDS = "promise_in_bounds"


def by_columns(function: Callable[[Any, Any], Any], shared: PyTree, vectors: PyTree) -> PyTree:
    """``function(shared, vectors)``, for a function that also takes matrices of column vectors.

    Under ``vmap`` it gets the whole batch at once, with a single column for a vector that all
    members share. Products with a shared matrix then fill the vector registers whatever its size.
    Every result must have a last axis for the columns.
    """

    def on_columns(shared: PyTree, vectors: PyTree) -> PyTree:
        columns = jax.tree.map(lambda leaf: jnp.asarray(leaf)[..., None], vectors)
        return jax.tree.map(lambda leaf: leaf[..., 0], function(shared, columns))

    @jax.numpy_dtype_promotion("standard")  # this runs in the caller's context, not the solver's
    def rule(size: int, batched: Any, shared: PyTree, vectors: PyTree) -> Any:
        if any(jax.tree.leaves(batched[0])) or size < FEWEST_COLUMNS:
            axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
            result = jax.vmap(on_columns, axes)(shared, vectors)
        else:
            columns = jax.tree.map(
                lambda flag, leaf: leaf.T if flag else jnp.asarray(leaf)[..., None],
                batched[1],
                vectors,
            )
            result = jax.tree.map(
                lambda leaf: jnp.broadcast_to(leaf.T, (size, *leaf.shape[:-1])),
                function(shared, columns),
            )
        return result, jax.tree.map(lambda _: True, result)

    custom = custom_vmap(on_columns)
    custom.def_vmap(rule)
    return custom(shared, vectors)


def _widened(is_batched: bool, leaf: Array, size: int) -> Array:
    return leaf if is_batched else jnp.broadcast_to(leaf, (size, *jnp.shape(leaf)))


def where_needed(
    needed: Array, compute: Callable[[], State], otherwise: State, footprint: int
) -> State:
    """``compute()`` where it is needed. A batch runs it for those members only, a few at a time.

    One hard member then costs the time and the memory of a few, not of the whole batch.
    ``footprint`` is about how many numbers one member's computation holds.
    """
    otherwise = varying_alike(otherwise, needed)
    closure, _ = Closure.of(lambda: typed_like(compute(), otherwise))

    @custom_vmap
    def branch(needed: Array, closure: Closure, otherwise: State) -> State:
        return jax.lax.cond(needed, closure, lambda: otherwise)

    @branch.def_vmap
    def in_lanes(size: int, batched: Any, needed: Array, closure: Closure, otherwise: State) -> Any:
        needed, result = jax.tree.map(
            lambda flag, leaf: _widened(flag, leaf, size),
            (batched[0], batched[2]),
            (needed, otherwise),
        )
        if size:
            # XLA moves the work on shared data out of a loop, and would do it when nobody waits.
            serve = functools.partial(_serve, needed, closure, batched[1], _lanes(size, footprint))
            result = jax.lax.cond(batch_max(needed), serve, lambda same: same, result)
        return result, jax.tree.map(lambda _: True, result)

    return branch(needed, closure, otherwise)


def _lanes(size: int, footprint: int) -> int:
    """How many members run side by side. A CPU gains from that only on tiny problems."""
    efficient = 2**13 if jax.default_backend() == "cpu" else 2**24
    wanted = max(efficient // footprint, size // 256)
    return max(1, min(wanted, size // 4, 2**25 // footprint))


def _serve(needed: Array, closure: Closure, batched: Closure, lanes: int, result: State) -> State:
    """In each round, every lane computes the first of its members that still waits.

    A lane indexes only its own members, so that a sharded batch is never gathered on one device.
    """
    size, mesh = needed.shape[0], mesh_of(needed)
    # On a mesh every device gets lanes of its own, so that no member has to travel.
    shards = math.gcd(size, math.prod(mesh.shape[axis] for axis in mesh.auto_axes))
    lanes = -(-lanes // shards) * shards
    depth = -(-size // lanes)
    front, side = (shards,) * (shards > 1), (lanes,) * (lanes > 1)
    held, room = size // shards, lanes * depth // shards

    def folded(leaf: Array) -> Array:
        padding = [(0, 0)] * len(front) + [(0, room - held)] + [(0, 0)] * (leaf.ndim - 1)
        padded = jnp.pad(leaf.reshape(*front, held, *leaf.shape[1:]), padding)
        return padded.reshape(*side, depth, *leaf.shape[1:])

    def unfolded(leaf: Array) -> Array:
        own = leaf.shape[len(side) + 1 :]
        padded = leaf.reshape(*front, room, *own)
        return (padded[:, :held] if front else padded[:held]).reshape(size, *own)

    def one_turn(constants: tuple[Any, ...], waiting: Array, result: State) -> tuple[Array, State]:
        turn = jnp.min(jnp.where(waiting, jnp.arange(depth, dtype=jnp.int32), depth - 1))
        own = tuple(
            _entry(c, turn) if flag else c for flag, c in zip(flags, constants, strict=True)
        )
        new = closure._replace(constants=own)()
        if side:  # a lane in which nobody waits has computed its last member in vain
            new = select(
                _entry(waiting, turn), new, jax.tree.map(lambda a: _entry(a, turn), result)
            )
        return jax.tree.map(
            lambda old, value: _with_entry(old, turn, value), (waiting, result), (False, new)
        )

    flags = batched.constants
    constants = tuple(folded(c) if f else c for f, c in zip(flags, closure.constants, strict=True))
    axes = (tuple(0 if flag else None for flag in flags), 0, 0)
    one_round = jax.vmap(one_turn, axes) if side else one_turn
    start = jax.tree.map(folded, (needed, result))
    end = loop(lambda state: batch_max(state[0]), lambda state: one_round(constants, *state), start)
    return jax.tree.map(unfolded, end[1])


# A dynamic slice would make XLA gather a batch whose sharding it alone knows. These do not.
def _entry(array: Array, index: Array) -> Array:
    rest = tuple(range(array.ndim - 1))
    numbers = jax.lax.GatherDimensionNumbers(rest, (0,), (0,))
    return jax.lax.gather(array, index[None], numbers, (1, *array.shape[1:]), mode=IN_BOUNDS)


def _with_entry(array: Array, index: Array, value: Any) -> Array:
    numbers = jax.lax.ScatterDimensionNumbers(tuple(range(array.ndim - 1)), (0,), (0,))
    return jax.lax.scatter(array, index[None], jnp.asarray(value), numbers, mode=IN_BOUNDS)
