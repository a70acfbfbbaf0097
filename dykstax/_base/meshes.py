"""One boundary for meshes with explicit axes: inside it, the compiler places every array.

With explicit axes each reshape, contraction and loop would have to name the sharding of its result,
and under ``vmap`` a loop's constants would need a mesh that the caller may never have set.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import AbstractMesh, AxisType, PartitionSpec, reshard, use_abstract_mesh

from dykstax._base.control import varying_alike
from dykstax._base.inputs import PyTree, is_floating

Entry = TypeVar("Entry", bound=Callable[..., Any])


def partitioned(point: Callable[..., PyTree]) -> Callable[[Entry], Entry]:
    """Run a traced function with all explicit axes automatic. With no mesh it adds nothing.

    ``point`` picks x from the arguments. Results that are shaped like x are sharded like it.
    Static arguments must be passed by keyword.
    """

    def decorate(function: Entry) -> Entry:
        @functools.wraps(function)
        @jax.numpy_dtype_promotion("standard")  # masks multiply floats, whatever the caller allows
        def on_mesh(*arguments: Any, **static: Any) -> PyTree:
            # Inside `shard_map`, a shared parameter's gradient is then summed here, and not within
            # a loop that each device leaves in its own time.
            arguments = varying_alike(arguments)
            mesh = mesh_of(arguments)
            if not mesh.explicit_axes:
                return function(*arguments, **static)
            automatic = mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))
            with use_abstract_mesh(mesh):
                arguments = jax.tree.map(_on_the_mesh, arguments)
            with use_abstract_mesh(automatic):
                results = function(*reshard(arguments, PartitionSpec()), **static)
            with use_abstract_mesh(mesh):
                return _sharded_like(point(*arguments), results)

        return cast(Entry, on_mesh)

    return decorate


def explicit_mesh() -> AbstractMesh:
    mesh = jax.sharding.get_abstract_mesh()
    return mesh.update_axis_types(dict.fromkeys(mesh.auto_axes, AxisType.Explicit))


def with_explicit_axes(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """The way back out: run a function on explicit axes, with its arguments replicated."""

    def crossing(*arguments: PyTree) -> PyTree:
        with use_abstract_mesh(explicit_mesh()):
            results = function(*reshard(arguments, PartitionSpec()))
        return reshard(results, PartitionSpec())

    return crossing


def mesh_of(tree: PyTree) -> AbstractMesh:
    """The mesh that is set, or else the one that the arrays lie on."""
    meshes = [jax.sharding.get_abstract_mesh()]
    meshes += [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree)]
    return next((mesh for mesh in meshes if not mesh.empty), meshes[0])


def _on_the_mesh(leaf: Array) -> Array:
    """``reshard`` would do, but its transpose cannot take a sharded batch back to no mesh."""
    placed = not jax.typeof(leaf).sharding.mesh.empty
    return leaf if placed or not is_floating(leaf) else jnp.where(True, leaf, leaf)


def _sharded_like(x: PyTree, results: PyTree) -> PyTree:
    kinds = [jax.typeof(leaf) for leaf in jax.tree.leaves(x)]
    structure: Any = jax.tree.structure(x)

    def is_like_x(tree: PyTree) -> bool:
        return structure == jax.tree.structure(tree)

    def placed(leaf: Any, models: list[Any]) -> Any:
        for model in models:
            stacked = leaf.ndim - model.ndim  # multipliers may have further axes in front
            if model.ndim and stacked >= 0 and leaf.shape[stacked:] == model.shape:
                return reshard(leaf, PartitionSpec(*[None] * stacked, *model.sharding.spec))
        return reshard(leaf, PartitionSpec())

    def place(tree: PyTree) -> PyTree:
        if not is_like_x(tree):
            return placed(tree, kinds)
        pairs = zip(jax.tree.leaves(tree), kinds, strict=True)
        return structure.unflatten(placed(leaf, [kind]) for leaf, kind in pairs)

    return jax.tree.map(place, results, is_leaf=is_like_x)
