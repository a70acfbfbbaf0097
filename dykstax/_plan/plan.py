"""Everything that is worked out once, before the first sweep.

Nothing here reads x0 or the terms' bounds, so under ``vmap`` it stays outside the batch unless the
matrices or the weights differ between members.
"""

import jax
import jax.numpy as jnp
from jax import Array

from dykstax._base.arithmetic import total
from dykstax._base.node import Node
from dykstax._linalg.maps import Identity
from dykstax._plan.blocks import Block, is_box, make_block
from dykstax._plan.coupling import Coupling, couple
from dykstax._plan.problem import Duals, Problem


class Plan(Node):
    """Minimize ``½ Σ (x − centre)² / inverse + strength · Σ blocks``."""

    centre: Array
    inverse: Array
    strength: Array
    blocks: tuple[Block, ...]
    coupling: Coupling | None = None

    @property
    def equality(self) -> int | None:
        """The block of factored equalities."""
        return next((i for i, b in enumerate(self.blocks) if b.whitener is not None), None)

    @property
    def lead(self) -> int | None:
        """The block on all of x that is best taken inside the steps of the others."""
        whole = [i for i, b in enumerate(self.blocks) if b.exact and isinstance(b.map, Identity)]
        return max(whole, key=lambda i: self.blocks[i].traits.costly, default=None)

    @property
    def costly(self) -> bool:
        return any(block.traits.costly for block in self.blocks)

    @property
    def has_box_form(self) -> bool:
        """Whether there is a Gram form, and all its rows lie between two bounds."""
        form = self.coupling
        return form is not None and all(is_box(self.blocks[index]) for index in form.indices)

    @property
    def may_be_infeasible(self) -> bool:
        limited = [block for block in self.blocks if not block.traits.finite]
        return len(limited) > 1 or not all(block.map.is_selection for block in limited)

    def zero_duals(self) -> Duals:
        def zeros(block: Block) -> Array:
            return jnp.zeros_like(jax.lax.stop_gradient(block.map(self.centre)))

        return tuple(zeros(block) for block in self.blocks)

    def prox(self, block: Block, u: Array, step: Array) -> Array:
        return block.atom._prox(u, step if block.traits.set else step * self.strength)

    def force(self, duals: Duals) -> Array:
        """Σ Kᵀy. A multiplier of None counts as zero."""
        pairs = zip(self.blocks, duals, strict=True)
        forces = (block.map.adjoint(y) for block, y in pairs if y is not None)
        return total(forces, jnp.zeros_like(self.centre))

    def primal(self, duals: Duals) -> Array:
        return self.centre - self.inverse * self.force(duals)


def make_plan(problem: Problem, coupled: bool) -> Plan:
    problem = jax.lax.stop_gradient(problem)
    inverse = 1 / problem.weights
    blocks = tuple(make_block(part, inverse) for part in problem.parts)
    plan = Plan(problem.centre, inverse, jnp.ones((), inverse.dtype), blocks)
    return plan._replace(coupling=couple(blocks, plan.equality, inverse)) if coupled else plan
