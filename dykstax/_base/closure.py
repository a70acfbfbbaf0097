"""A user's function as a pytree, so that the values inside it can be batched and differentiated."""

import inspect
from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np

from dykstax._base.inputs import PyTree
from dykstax._base.node import Node, static


class _ByIdentity:
    """Makes any object fit for a tree's structure, which must hash and compare."""

    def __init__(self, value: Any) -> None:
        self.value = value
        # Each access to a method makes a new object.
        parts = (value.__self__, value.__func__) if inspect.ismethod(value) else (value,)
        self.identity = tuple(map(id, parts))

    def __hash__(self) -> int:
        return hash(self.identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and self.identity == other.identity

    def __repr__(self) -> str:
        return getattr(self.value, "__name__", type(self.value).__name__)


class Function(Node):
    """A callable. If it is a pytree, as a ``jax.tree_util.Partial`` is, its numbers are leaves."""

    numbers: tuple[Any, ...]
    others: tuple[_ByIdentity | None, ...] = static()
    structure: Any = static()

    @classmethod
    def of(cls, function: Callable[..., Any]) -> Self:
        leaves, structure = jax.tree.flatten(function)
        numeric = [isinstance(leaf, jax.Array | np.ndarray | float) for leaf in leaves]
        pairs = list(zip(leaves, numeric, strict=True))
        others = tuple(None if is_number else _ByIdentity(leaf) for leaf, is_number in pairs)
        return cls(tuple(leaf for leaf, is_number in pairs if is_number), others, structure)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        numbers = iter(self.numbers)
        leaves = [next(numbers) if other is None else other.value for other in self.others]
        return self.structure.unflatten(leaves)(*arguments, **keywords)


class Closure(Node):
    """A function traced at fixed shapes, with every value that it closes over as a leaf.

    ``jax.closure_convert`` lifts only what is being differentiated at the moment. A custom
    derivative or batching rule needs batched and integer values lifted too.
    """

    constants: tuple[Any, ...]
    program: _ByIdentity = static()
    output: Any = static()

    @classmethod
    def of(cls, function: Callable[..., Any], *examples: PyTree) -> tuple[Self, PyTree]:
        """The closure, and the shapes of its result."""
        traced, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*examples)
        structure = jax.tree.structure(shapes)
        return cls(tuple(traced.consts), _ByIdentity(traced.jaxpr), structure), shapes

    def __call__(self, *arguments: PyTree) -> PyTree:
        leaves = jax.tree.leaves(arguments)
        return self.output.unflatten(
            jax.core.eval_jaxpr(self.program.value, list(self.constants), *leaves)
        )
