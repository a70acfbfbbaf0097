"""The boundary of code that runs in float64, with the members of a batch along its last axis.

``jax.enable_x64`` holds inside ``jit``, but the rules of ``vmap`` run outside its scope and would
truncate. So the function gets a rule of its own, and only the caller's dtype crosses the boundary.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from dykstax._base.chunks import map_chunks, shard_count
from dykstax._base.control import varying_alike, widened
from dykstax._base.inputs import PyTree, is_floating

MOST_LANES = 16  # on a CPU, where more fill no wider registers and only leave the cache,
FEW_NUMBERS = 2**18  # unless a whole batch is so small that it stays there
CPU_NUMBERS, MOST_NUMBERS = 2**24, 2**27  # in all lanes together, on a CPU and elsewhere

OnLanes = Callable[[PyTree, float], PyTree]


def in_float64_lanes(function: OnLanes, arguments: PyTree, dtype: Any, footprint: int) -> PyTree:
    """``function(arguments, rounding of dtype)``, with its floating results in ``dtype``.

    The function gets a last axis on every leaf, of length one where all members share the leaf, and
    returns one on every leaf. One member holds about ``footprint`` numbers. It has no derivative.
    """
    leaves, structure = jax.tree.flatten(varying_alike(jax.tree.map(jnp.asarray, arguments)))

    def on_lanes(flags: tuple[bool, ...], size: int, leaves: Any) -> PyTree:
        # The rules of `vmap` run in the caller's context. With these they find the same trace.
        with (
            jax.numpy_dtype_promotion("standard"),
            jax.numpy_rank_promotion("allow"),
            jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()),
        ):
            return _on_lanes(function, structure, jnp.dtype(dtype), flags, size, leaves)

    @custom_vmap
    def single(*leaves: Array) -> PyTree:
        return jax.tree.map(lambda leaf: leaf[0], on_lanes((False,) * len(leaves), 1, leaves))

    def in_chunks(flags: tuple[bool, ...], size: int, leaves: Any) -> PyTree:
        one_chunk = custom_vmap(single.fun)
        one_chunk.def_vmap(functools.partial(_rule, on_lanes))
        shards = shard_count(size, leaves, unseen=True)

        def chunked(lanes: int) -> Callable[[], PyTree]:
            return lambda: map_chunks(one_chunk, flags, leaves, max(lanes, 1), shards)

        few, many = min(CPU_NUMBERS // footprint, MOST_LANES), MOST_NUMBERS // footprint
        if isinstance(size, int) and size <= max(few, FEW_NUMBERS // footprint) * shards:
            return chunked(size)()
        return jax.lax.platform_dependent(cpu=chunked(few), default=chunked(many))

    single.def_vmap(functools.partial(_rule, in_chunks))
    return single(*leaves)


def _rule(on_batch: Callable[..., PyTree], size: int, batched: Any, *leaves: Array) -> Any:
    """``on_batch(flags, size, leaves)``. Each further ``vmap`` joins its axis to the batch."""
    flags = tuple(batched)
    whole = custom_vmap(lambda *leaves: on_batch(flags, size, leaves))

    @whole.def_vmap
    def joining(outer: int, outer_flags: Any, *leaves: Array) -> Any:
        def joined(is_outer: bool, is_inner: bool, leaf: Array) -> Array:
            if not (is_outer or is_inner):
                return leaf
            leaf = widened(is_outer, leaf, outer)
            leaf = (
                leaf
                if is_inner
                else jnp.broadcast_to(leaf[:, None], (outer, size, *leaf.shape[1:]))
            )
            return leaf.reshape(outer * size, *leaf.shape[2:])

        either = [a or b for a, b in zip(outer_flags, flags, strict=True)]
        flat, marks = _rule(
            on_batch, outer * size, either, *map(joined, outer_flags, flags, leaves)
        )
        return jax.tree.map(lambda leaf: leaf.reshape(outer, size, *leaf.shape[1:]), flat), marks

    result = whole(*leaves)
    return result, jax.tree.map(lambda _: True, result)


@functools.partial(jax.jit, static_argnums=range(5))
def _on_lanes(
    function: OnLanes, structure: Any, dtype: Any, flags: tuple[bool, ...], size: int, leaves: Any
) -> PyTree:
    """The batch is the first axis of the flagged leaves, and of every result."""

    def entering(is_batched: bool, leaf: Array) -> Array:
        leaf = jnp.moveaxis(leaf, 0, -1) if is_batched else leaf[..., None]
        return leaf.astype(jnp.float64) if is_floating(leaf) else leaf

    def leaving(leaf: Array) -> Array:
        leaf = jnp.moveaxis(jnp.broadcast_to(leaf, (*leaf.shape[:-1], size)), -1, 0)
        return leaf.astype(dtype) if is_floating(leaf) else leaf

    with jax.enable_x64(True):
        arguments = structure.unflatten(map(entering, flags, leaves))
        return jax.tree.map(leaving, function(arguments, float(jnp.finfo(dtype).eps)))
